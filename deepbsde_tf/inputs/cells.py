"""CSV files as rows of cells, and cells as numbers, the way spreadsheets write them."""

import csv
import io
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from deepbsde_tf.errors import InputError
from deepbsde_tf.inputs.text import read_text
from deepbsde_tf.limits import MAX_ASSETS

_MAX_ROWS = MAX_ASSETS + 50
_DECORATION = re.compile(r"^[$€£¥]\s*|\s*[$€£¥]$")
_SPACED_GROUP = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")
_PLAIN = re.compile(r"[+-]?(0?\.\d+|\d+)")
_WITH_MARK = {
    mark: re.compile(
        rf"([+-]?(?:[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+|\d*)(?:[{mark}]\d*)?)(?:[eE]([+-]?\d{{1,3}}))?"
    )
    for mark, group in (".,", ",.")
}


@dataclass(frozen=True)
class Row:
    number: int  # the line in the file
    cells: list[str]


class Sheet:
    """The rows of a CSV file that hold something, trimmed, without comment lines."""

    def __init__(self, path: Path, notes: list[str]) -> None:
        text = read_text(path, notes)
        declared = re.match(r'"?sep=(.)"?[^\n]*', text, flags=re.IGNORECASE)
        text = text[declared.end() :] if declared else text
        lines = [line for line in text.split("\n", 20 * _MAX_ROWS) if line.strip(" \t,;|")]
        if len(lines) > _MAX_ROWS or text.count("\n") > 1100 * _MAX_ROWS:
            raise InputError(f"has more rows than the limit of {MAX_ASSETS} assets")
        self.delimiter = declared[1] if declared else _delimiter(lines)
        reader = csv.reader(io.StringIO(text), delimiter=self.delimiter, skipinitialspace=True)
        self.rows: list[Row] = []
        try:
            for record in reader:
                if len(record) > 20 * _MAX_ROWS:
                    raise InputError(f"row {reader.line_num}: has too many columns")
                cells = [cell.strip().strip("\u200b\ufeff") for cell in record]
                while cells and not cells[-1]:
                    cells.pop()
                if cells and not re.match(r"#(\s|$)", cells[0]):
                    self.rows.append(Row(reader.line_num, cells))
        except csv.Error as error:
            raise InputError(f"row {reader.line_num}: {error}") from None
        if not self.rows:
            raise InputError("is empty")

    @cached_property
    def _decimal_mark(self) -> str | None:
        """The mark that the file's unambiguous numbers agree on."""
        readings = (_readings(cell) for row in self.rows for cell in row.cells)
        marks = {next(iter(reading)) for reading in readings if len(reading) == 1}
        if not marks and self.delimiter == ",":
            return ""  # a point, but no evidence that a comma groups thousands
        return marks.pop() if len(marks) == 1 else None

    def number(self, cell: str) -> float:
        """The value of a cell such as 0.2, 0,2, 20%, 1,234.5 or (0.3)."""
        if _PLAIN.fullmatch(cell):
            return float(cell)
        readings = _readings(cell)
        if not readings:
            raise InputError(f"{cell!r:.40} is not a number" if cell else "is empty")
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        mark = "." if self._decimal_mark == "" and "." in cell else self._decimal_mark
        if not mark:
            raise InputError(
                f"{cell!r} could be {readings['.']:g} or {readings[',']:g}; write it without a "
                "thousands separator, or with one more decimal"
            )
        return readings[mark]


def is_number(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(cell) or _readings(cell))


def _readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number."""
    text = _SPACED_GROUP.sub("", _DECORATION.sub("", cell.lstrip("'").replace("\u2212", "-")))
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    shift = -2 if text.endswith("%") else 0
    text, values = text.removesuffix("%").strip(), {}
    for mark, pattern in _WITH_MARK.items():
        match = pattern.fullmatch(text)
        if match and re.search(r"\d", match[1]):
            digits = match[1].replace("," if mark == "." else ".", "").replace(",", ".")
            # Moving the exponent keeps 7% equal to 0.07, which dividing would not.
            values[mark] = float(f"{digits}e{int(match[2] or 0) + shift}")
    return values


def _delimiter(lines: list[str]) -> str:
    """The first candidate that splits most lines. A comma is late, as it may be a decimal mark."""
    bare = [re.sub(r'"[^"]*"', "", line[:2000]).strip(" ") for line in lines]
    for candidate in ";\t|,":
        if 2 * sum(candidate in line for line in bare) > len(bare) - (len(bare) > 3):
            return candidate
    for candidate in ";\t,":  # a few rows under a long title
        if bare and candidate in bare[-1]:
            return candidate
    return " " if bare and " " in bare[-1] else ","
