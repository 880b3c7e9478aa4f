"""Correlation matrices from CSV: with or without labels, whole or one triangle."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from deepbsde_tf._backend import Array
from deepbsde_tf.errors import InputError, within
from deepbsde_tf.inputs.cells import Row, Sheet, is_number

_BLANK = ("", "-", "nan", "na")


def read_correlation(
    path: Path, names: Sequence[str] | None, notes: list[str]
) -> tuple[Array, list[str] | None]:
    """The matrix, in the order of `names` if it has labels, and the labels that order it."""
    with within(f"{path}: "):
        sheet = Sheet(path, notes)
        header, labels, body = _layout(_labels_first(_without_margins(sheet.rows)))
        if header and labels and header != labels:
            order = _positions(labels, header, "the header has no column for the row")
        else:
            order = list(range(len(body)))
        matrix = _complete(_values(sheet, body)[:, order], body)
        labels = labels or header
        counted = any(labels == [str(first + i) for i in range(len(body))] for first in (0, 1))
        if labels is None or (counted and not set(labels) >= set(names or ["?"])):
            return matrix, None
        wanted = _positions(names or labels, labels, "has no row for the asset")
        return matrix[np.ix_(wanted, wanted)], [labels[index] for index in wanted]


def _is_text(cell: str) -> bool:
    return cell.lower() not in _BLANK and not is_number(cell)


def _without_margins(rows: list[Row]) -> list[Row]:
    """Drop titles above the matrix and empty columns to its left."""
    while len(rows) > 1 and all(map(_is_text, filter(None, rows[0].cells))):
        # Text is the header only if it is as wide as the matrix that follows.
        filled = len([cell for cell in rows[0].cells if cell])
        if filled >= len(rows) - 1 and any(map(is_number, rows[1].cells)):
            break
        if filled > 2 and any(map(is_number, rows[1].cells[:3])) and rows[1].cells[0]:
            break  # a header that does not fit is an error, not a title
        rows = rows[1:]
    margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
    return [Row(row.number, row.cells[margin:]) for row in rows]


def _labels_first(rows: list[Row]) -> list[Row]:
    """Of the columns that hold only text, move the first to the left and drop the rest."""
    below = zip(*(row.cells for row in rows[1:]), strict=False)
    text = [index for index, column in enumerate(below) if all(map(_is_text, column))]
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
            matrix[index, start : start + len(row.cells)] = [
                np.nan if cell.lower() in _BLANK else sheet.number(cell) for cell in row.cells
            ]
    return matrix


def _complete(matrix: Array, body: list[Row]) -> Array:
    """Mirror a triangle, and name the row of any entry that a correlation cannot have."""
    blank = np.isnan(matrix)
    full = np.where(blank, matrix.T, matrix)
    if blank.diagonal().all():
        np.fill_diagonal(full, 1.0)
    faults = {
        "is empty, and so is its mirror": np.isnan(full),
        "is not between -1 and 1; mark a percentage with %": np.abs(full) > 1 + 1e-8,
        "is on the diagonal and must be 1": np.diag(np.abs(full.diagonal() - 1) > 1e-8),
        "differs from its mirror; to give one triangle, leave the other empty": (
            np.abs(full - full.T) > 1e-8
        ),
    }
    for cause, where in faults.items():
        for row, column in np.argwhere(where):
            raise InputError(f"row {body[row].number}: value {column + 1} {cause}")
    return full


def _key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _positions(wanted: Sequence[str], labels: list[str], complaint: str) -> list[int]:
    places: dict[str, int] = {}
    for index, label in enumerate(labels):
        if places.setdefault(_key(label), index) != index:
            raise InputError(f"the label {label!r} stands twice")
    for name in wanted:
        if _key(name) not in places:
            raise InputError(f"{complaint} {name!r} (the labels are {labels!r:.99})")
    return [places[_key(name)] for name in wanted]
