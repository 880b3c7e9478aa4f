"""A CSV file or a sheet of a workbook, as rows of cells. Every table is read through here."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.limits import MAX_ASSETS, MAX_TABLE_ROWS
from deepbsde_tf.core.parameters import name_key
from deepbsde_tf.core.text import read_text
from deepbsde_tf.desk.readers.tabular import workbooks
from deepbsde_tf.desk.readers.tabular.cells import (
    DECIMAL_COMMA,
    PLAIN,
    is_error,
    is_number,
    readings,
)
from deepbsde_tf.desk.readers.tabular.day_order import year_first
from deepbsde_tf.desk.readers.tabular.layouts import Layout, places_of

HEADER_SEARCH = 50  # rows
_MAX_COLUMNS = 20 * MAX_ASSETS
_PADDING = " \t\n\x0b\x0c\xa0\u2007\u2009\u202f\u3000\u200b\ufeff"


@dataclass(frozen=True)
class Row:
    number: int  # the line in the file
    cells: list[str]


class Sheet:
    """The rows that hold something, trimmed, without comment lines.

    `last_comment` is the comment just above the first row, where NumPy writes its header. If the
    `layout` tells the header, that is the first row, and any before it are `above`.
    """

    def __init__(
        self,
        path: Path,
        notes: list[str],
        date_order: str | None = None,
        layout: Layout | None = None,
    ) -> None:
        self.path, self.layout = path, layout or Layout(stated={"table": path.name})
        self.name, self.notes, self.delimiter = path.name, notes, ""
        if workbooks.is_workbook(path):
            records: Iterable[tuple[int, list[str]]] = workbooks.records(path)
        else:
            records = self._records(read_text(path, self.layout.encoding))
        self.rows: list[Row] = []
        self.last_comment: Row | None = None
        self.written_widths: dict[int, int] = {}  # By row, with any empty cells at its end.
        self._typed: set[str] = set()
        for number, record in records:
            if self.delimiter:
                self.written_widths[number] = len(record)
            else:
                self._typed.update(cell for cell in record if isinstance(cell, workbooks.Typed))
            if len(record) > _MAX_COLUMNS:
                raise InputError(f"row {number}: has more than {_MAX_COLUMNS:,} columns")
            if len(self.rows) > MAX_TABLE_ROWS or number > 10 * MAX_TABLE_ROWS:
                raise InputError(f"has more rows than the limit of {MAX_TABLE_ROWS:,}")
            cells = [cell.strip(_PADDING) for cell in record]
            if missing := self.layout.missing:
                cells = ["" if cell.casefold() in missing else cell for cell in cells]
            self._add(number, cells)
        if not self.rows:
            raise InputError("is empty")
        self.width = max(len(row.cells) for row in self.rows)
        self.above: list[Row] = []
        self.has_stated_header = self.layout.header is not None or bool(self.layout.headings)
        if self.has_stated_header:
            self._begin_at_the_header()
            self._keep_stated_rows()
        if self.layout.ignore:
            self._drop_ignored_columns()
        if dates := year_first((cell for row in self.rows for cell in row.cells), date_order):
            for row in self.rows:
                row.cells[:] = [dates.get(cell, cell) for cell in row.cells]

    def _begin_at_the_header(self) -> None:
        rows, number = [*filter(None, [self.last_comment]), *self.rows], self.layout.header
        if number == 0:
            rows = [Row(0, [f"column {place + 1}" for place in range(self.width)]), *self.rows]
        elif number is None:
            wanted = self.layout.headings
            number = max(
                rows[:HEADER_SEARCH],
                key=lambda row: (len(wanted & set(map(name_key, row.cells))), len(row.cells)),
            ).number
        first = next((place for place, row in enumerate(rows) if row.number == number), None)
        if first is None:
            raise InputError(f"header: row {number} is empty; rows count from 1, empty ones too")
        self.above, self.rows, self.last_comment = rows[:first], rows[first:], None

    def _keep_stated_rows(self) -> None:
        for heading, wanted in self.layout.rows.items():
            header, *body = self.rows
            place = places_of("rows", heading, header.cells, self.width)[0]
            values = ["".join(row.cells[place : place + 1]) for row in body]
            kept = [row for row, cell in zip(body, values, strict=True) if name_key(cell) in wanted]
            if not kept:
                raise InputError(
                    f"rows: no row has that {heading!r:.60}; its values are "
                    f"{list(dict.fromkeys(values))!r:.200}"
                )
            self.rows = [header, *kept]

    def _drop_ignored_columns(self) -> None:
        """Empty them, so that the other columns keep their positions."""
        titles = self.rows[0].cells
        ignored = {
            k for h in self.layout.ignore for k in places_of("ignore", h, titles, self.width)
        }
        for row in self.rows:
            row.cells[:] = ["" if k in ignored else cell for k, cell in enumerate(row.cells)]

    def _add(self, number: int, cells: list[str]) -> None:
        while cells and not cells[-1]:
            cells.pop()
        if not cells:
            return
        if not re.match(r"#(\s|$)" if self.rows else r"#(?!N/A)", cells[0]):
            self.rows.append(Row(number, cells))
        elif not self.rows:
            self.last_comment = Row(number, [cells[0].lstrip("# "), *cells[1:]])

    def _records(self, text: str) -> Iterator[tuple[int, list[str]]]:
        declared = re.match(r'"?sep=(.)"?[^\n]*', text, flags=re.IGNORECASE)
        text = text[declared.end() :] if declared else text
        lines = [line for line in text.split("\n", 2000)[:2000] if line.strip(" \t,;|")]
        self.delimiter = declared[1] if declared else _delimiter(lines)
        reader = csv.reader(io.StringIO(text), delimiter=self.delimiter, skipinitialspace=True)
        start = 1
        try:
            for record in reader:
                if reader.line_num > start and any(map(self._swallowed_rows, record)):
                    raise csv.Error("field larger")
                yield start, record
                start = reader.line_num + 1
        except csv.Error as error:
            if "field larger" in str(error):
                raise InputError(
                    f'row {start}: a quote (") is opened and not closed, so the rows below became '
                    "part of one cell; close it or remove it"
                ) from None
            raise InputError(f"row {start}: {error}") from None

    def _swallowed_rows(self, cell: str) -> bool:
        later = (line.split(self.delimiter) for line in cell.split("\n")[1:])
        return any(
            len(parts) > 1 and any(is_number(part.strip()) for part in parts) for parts in later
        )

    @cached_property
    def _decimal_mark(self) -> str | None:
        """The mark that the file's unambiguous numbers agree on."""
        marks = set()
        for cell in {cell for row in self.rows for cell in row.cells} - self._typed:
            if PLAIN.fullmatch(cell) or DECIMAL_COMMA.fullmatch(cell):
                marks |= {mark for mark in ".," if mark in cell}
            elif len(found := readings(cell)) == 1:
                marks |= found.keys()
        if not marks and self.delimiter in ",":
            return ""  # a point, but no evidence that a comma groups thousands
        return marks.pop() if len(marks) == 1 else None

    def number(self, cell: str) -> float:
        """The value of a cell such as 0.2, 0,2, 20%, 1,234.5 or (0.3)."""
        if PLAIN.fullmatch(cell):
            return float(cell)
        if DECIMAL_COMMA.fullmatch(cell):
            return float(cell.replace(",", "."))
        found = readings(cell)
        if not found:
            if not cell:
                raise InputError("is empty")
            has_digits = bool(re.search(r"\d", cell))
            fix = "correct it, or take its digits with a pattern" if has_digits else "correct it"
            raise self.layout.doubt(
                f"{cell!r:.40} is not a number; {fix}",
                "If it marks a missing value, state",
                *([] if has_digits else [{"missing": [cell[:40]]}]),
            )
        if len(set(found.values())) == 1 or cell in self._typed:
            return next(iter(found.values()))
        mark = "." if self._decimal_mark == "" and "." in cell else self._decimal_mark
        if not mark:
            raise InputError(
                f"{cell!r} could be {found['.']:g} or {found[',']:g}; write it without a "
                "thousands separator, or with one more decimal"
            )
        return found[mark]

    def without_footer(self, rows: list[Row], labels: Iterable[str] = ()) -> list[Row]:
        """Drop last rows of prose, such as "Source: ...", with a note. A name is no prose."""
        known, end = set(labels), len(rows)
        while end > 1:
            row, apart = rows[end - 1], rows[end - 1].number > rows[end - 2].number + 1
            text = " ".join(row.cells).strip()
            prose = apart or ":" in text or len(text.split()) > 3 or text.startswith("*")
            if (
                not prose
                or row.cells[0] in known
                or any(is_number(cell) or is_error(cell) for cell in row.cells[1:])
                or is_number(row.cells[0])
            ):
                break
            self.notes.append(
                f"Row {row.number} of {self.name} was taken for a remark: {text!r:.60}."
            )
            end -= 1
        return rows[:end]


def _delimiter(lines: list[str]) -> str:
    """The first candidate that splits most lines. A comma is late, as it may be a decimal mark."""
    bare = [re.sub(r'"[^"]*"', "", line[:2000]).strip(" ") for line in lines]
    for candidate in ";\t|,":
        if 2 * sum(candidate in line for line in bare) > len(bare) - (len(bare) > 3):
            return candidate
    last = next(
        (line for line in reversed(bare) if re.search(r"\d\W+[-\d]", line)), "".join(bare[-1:])
    )
    return next((candidate for candidate in ";\t, " if candidate in last), ",")
