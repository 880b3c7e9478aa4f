"""Correlation matrices from a table: with or without labels, whole or one triangle."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError, within
from deepbsde_tf.core.limits import MAX_ASSETS
from deepbsde_tf.core.parameters import name_key, positions
from deepbsde_tf.desk.markets.correlation import NOISE
from deepbsde_tf.desk.readers.tabular.cells import PLAIN, is_blank, is_number
from deepbsde_tf.desk.readers.tabular.sheets import Row, Sheet
from deepbsde_tf.desk.readers.tabular.tables import in_unit

_LARGEST = 5 * MAX_ASSETS  # rows: a universe from which a trade takes some
_PLAIN_ROW = re.compile(rf"(?:(?>{PLAIN.pattern} ))*+")


@dataclass
class Matrix:
    """A file's entries as they stand, with NaN for blanks."""

    path: Path
    values: Array
    rows: list[int]  # the line of each
    labels: list[str] | None

    def knows(self, names: Sequence[str]) -> bool:
        return set(map(name_key, names)) <= set(map(name_key, self.labels or ()))

    def among(self, names: Sequence[str] | None) -> Array:
        """The whole matrix of these assets, matched by label if there are both."""
        with within(f"{self.path}: "):
            chosen = list(range(len(self.values)))
            if self.labels is not None:
                chosen = positions(names or self.labels, self.labels, "has no row for the asset")
            return self._completed(chosen)

    def _completed(self, chosen: list[int]) -> Array:
        """Mirror a triangle, and name the row of any entry that a correlation cannot have."""
        matrix = self.values[np.ix_(chosen, chosen)]
        full = np.where(np.isnan(matrix), matrix.T, matrix)
        if np.isnan(full.diagonal()).all():
            np.fill_diagonal(full, 1.0)
        off_unit = np.abs(full.diagonal() - 1) > NOISE
        covariance = off_unit.all() and full.diagonal().min() > 0 and full[0, 0] != 100
        faults = {
            "is on the diagonal and must be 1. This looks like a covariance matrix; give the "
            "correlations, as pandas' corr() does": np.diag(off_unit) & covariance,
            "is empty, and so is its mirror; fill in this pair's correlation": np.isnan(full),
            'is not between -1 and 1; mark a percentage with %, or state unit = "percent"': np.abs(
                full
            )
            > 1 + NOISE,
            "is on the diagonal and must be 1": np.diag(off_unit),
            "differs from its mirror; to give one triangle, leave the other empty": (
                np.abs(full - full.T) > NOISE
            ),
        }
        cause = next((cause for cause, where in faults.items() if where.any()), None)
        if cause is not None:
            row, column = (chosen[index] for index in np.argwhere(faults[cause])[0])
            pair = f" ({self.labels[row]} and {self.labels[column]})" if self.labels else ""
            raise InputError(f"row {self.rows[row]}: value {column + 1}{pair} {cause}")
        return full


def read_matrix(sheet: Sheet, names: Sequence[str]) -> Matrix:
    """`names` are any that the assets may go by; they tell labels from remarks and from counts."""
    path, known, layout = sheet.path, set(map(name_key, names)), sheet.layout
    with within(f"{path}: "):
        if others := [*layout.constants, *["columns"] * bool(layout.columns), *layout.units]:
            raise InputError(f"{others[0]}: a matrix takes header, one unit and missing alone")
        if layout.patterns or layout.translations or layout.rows or layout.ignore:
            raise InputError("a matrix takes no rows, ignore, pattern or values; its labels choose")
        rows = _without_margins(_without_row_index(sheet.rows[layout.header == 0 :]))
        rows = _labels_first(sheet.without_footer(rows, rows[0].cells))
        if len(rows) > _LARGEST:
            raise InputError(f"has more rows than the limit of {_LARGEST:,}")
        header, labels, body = _layout(rows)
        header = header or _commented_header(sheet, len(body), known)
        order = list(range(len(body)))
        if header and labels and header != labels:
            order = positions(labels, header, "the header has no column for the row")
        labels = labels or header
        counted = any(labels == [str(first + i) for i in range(len(body))] for first in (0, 1))
        if counted and not known & set(labels or ()):
            labels = None
        values = _values(sheet, body)[:, order]
        if layout.unit is not None and not any("%" in "".join(row.cells) for row in body):
            values *= in_unit(1.0, layout.unit)
        return Matrix(path, values, [row.number for row in body], labels)


def _commented_header(sheet: Sheet, size: int, known: set[str]) -> list[str] | None:
    """The labels in a comment above the matrix, unless that is only a remark of as many words."""
    if sheet.last_comment is None:
        return None
    cells = [cell for cell in sheet.last_comment.cells if cell]
    cells = re.split(r"[\s,;]+", cells[0]) if len(cells) == 1 else cells
    named = known & set(map(name_key, cells))
    if named and len(cells) >= size:
        return cells[-size:]
    return cells if len(cells) == size and not known and sheet.delimiter != " " else None


def _is_text(cell: str) -> bool:
    """NA is a ticker too, so it is blank only among the values."""
    return (cell == "NA" or not is_blank(cell)) and not is_number(cell)


def _without_row_index(rows: list[Row]) -> list[Row]:
    """After reset_index(), pandas writes a count before the labels."""
    counted = [row.cells[0] for row in rows] == ["", *map(str, range(len(rows) - 1))]
    if counted and all(len(row.cells) > 2 and _is_text(row.cells[1]) for row in rows):
        return [Row(row.number, row.cells[1:]) for row in rows]
    return rows


def _without_margins(rows: list[Row]) -> list[Row]:
    """Drop titles above the matrix and empty columns to its left."""
    while len(rows) > 1 and all(map(_is_text, filter(None, rows[0].cells))):
        # Text is the header only if it is as wide as the matrix that follows, or labels it.
        filled = [cell for cell in rows[0].cells if cell]
        numbers = any(map(is_number, rows[1].cells))
        if len(filled) > 1 and next(filter(None, rows[1].cells)) in filled:
            break
        if numbers and len(filled) >= sum(any(map(is_number, row.cells)) for row in rows[1:]):
            break
        if len(filled) > 2 and any(map(is_number, rows[1].cells[:3])) and rows[1].cells[0]:
            break  # a header that does not fit is an error, not a title
        rows = rows[1:]
    margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
    return [Row(row.number, row.cells[margin:]) for row in rows] if margin else rows


def _labels_first(rows: list[Row]) -> list[Row]:
    """Of the columns that hold only text, move the first to the left and drop the rest."""
    below = zip(*(row.cells for row in rows[1:]), strict=False)
    text = [
        index
        for index, column in enumerate(below)
        if all(map(_is_text, column)) and set(column) != {"NA"}
    ]
    if text in ([], [0]):
        return rows

    def arranged(cells: list[str]) -> list[str]:
        label = cells[text[0]] if text[0] < len(cells) else ""
        return [label, *(cell for index, cell in enumerate(cells) if index not in text)]

    return [Row(row.number, arranged(row.cells)) for row in rows]


def _layout(rows: list[Row]) -> tuple[list[str] | None, list[str] | None, list[Row]]:
    """(column labels, row labels, rows of values)."""
    first = rows[0].cells
    # Labels may be numbers, but a matrix has 1 as its first value and nothing beyond 1.
    labelled = _is_text(first[0])
    values = first[labelled:]
    digits = [cell.isdigit() for cell in values]
    square = len(first) == len(rows) and re.fullmatch(r"1([.,]0*)?", first[0])
    has_header = (
        len(rows) > 1
        and not square
        and (
            not first[0]
            or any(map(_is_text, values))
            or (all(digits) and len(values) in (len(rows) - 1, len(rows)) and values[0] != "1")
            or (
                all(digits) and len(values) == len(rows) - 1 and len(set(values)) == len(values) > 1
            )
        )
    )
    body = rows[has_header:]
    size = len(body)
    has_labels = all(_is_text(row.cells[0]) for row in body) or (
        all(row.cells[0] for row in body) and max(len(row.cells) for row in body) == size + 1
        and all(_is_text(row.cells[0]) or row.cells[0].isdigit() for row in body)
    )  # fmt: skip
    if has_header and len(first) not in (size, size + 1):
        raise InputError(f"row {rows[0].number}: has {len(first)} labels for {size} rows")
    if has_header and not first[-size]:
        raise InputError(f"row {rows[0].number}: has {size - 1} labels for {size} rows")
    header = first[-size:] if has_header else None
    labels = [row.cells[0] for row in body] if has_labels else None
    return header, labels, [Row(row.number, row.cells[has_labels:]) for row in body]


def _values(sheet: Sheet, body: list[Row]) -> Array:
    """The numbers as they stand, with NaN for blanks."""
    size = len(body)
    matrix = np.full((size, size), np.nan)
    packed_upper = [len(row.cells) for row in body] == list(range(size, 0, -1))
    for index, row in enumerate(body):
        with within(f"row {row.number}: "):
            if len(row.cells) > size:
                raise InputError(f"has {len(row.cells)} values, but the matrix has {size} rows")
            start = index * packed_upper
            if _PLAIN_ROW.fullmatch(" ".join([*row.cells, ""])) and " " not in "".join(row.cells):
                numbers = list(map(float, row.cells))
            else:
                numbers = [np.nan if is_blank(cell) else sheet.number(cell) for cell in row.cells]
            matrix[index, start : start + len(numbers)] = numbers
    return matrix
