"""A sheet of an .xlsx workbook as text cells, named as `market.xlsx#Correlation`."""

import io
import re
import warnings
import zipfile
from datetime import date, datetime, time
from pathlib import Path
from typing import Any

from deepbsde_tf.core.backend import lazy
from deepbsde_tf.core.errors import InputError, suggestion
from deepbsde_tf.core.limits import MAX_TABLE_ROWS, MAX_WORKBOOK_BYTES
from deepbsde_tf.core.parameters import Percent, name_key
from deepbsde_tf.core.text import read_bytes
from deepbsde_tf.desk.readers.tabular.cells import is_money

openpyxl = lazy("openpyxl")
_NAME = re.compile(r"(.*\.xls[xm])(?:#(.*))?", re.IGNORECASE)
_MOST_CELLS = 10**7
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
Records = list[tuple[int, list[str]]]


class Typed(str):
    """The text of a cell that holds a number, whose decimal mark is therefore a point."""


def is_workbook(path: Path) -> bool:
    return bool(_NAME.fullmatch(path.name))


def records(path: Path) -> Records:
    """(row number, cells). A percent format adds its sign, and a date is written year first."""
    match = _NAME.fullmatch(path.name)
    assert match is not None
    data = read_bytes(path.with_name(match[1]))
    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked > MAX_WORKBOOK_BYTES:
            raise InputError(
                f"unpacks to more than the limit of {MAX_WORKBOOK_BYTES // 2**20} MB; copy the "
                "sheet into a workbook of its own"
            )
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            return _records(data, match[2])
    except InputError:
        raise
    except Exception as error:  # the library names no kind for a damaged file
        raise InputError(
            f"cannot be read as a workbook ({type(error).__name__}); save it again as .xlsx, "
            "without a password"
        ) from None


def _sheet(data: bytes, name: str | None, values: bool) -> tuple[Any, list[bytes]]:
    """Return a sheet, and its ranges of merged cells."""
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)
    sheets = {name_key(sheet.title): sheet for sheet in book.worksheets}
    if not name and len(sheets) > 1:
        titles = [sheet.title for sheet in sheets.values()]
        raise InputError(
            f"has several sheets, {titles!r:.200}; name one, as #{titles[0]} after the path"
        )
    key = name_key(name) if name else next(iter(sheets))
    if key not in sheets:
        raise InputError(f"has no sheet {name!r:.60}; {suggestion(key, sheets)}")
    # The fast mode reports no merged cells, and to count rows is far faster than to read them.
    with sheets[key]._get_source() as source:
        markup = source.read()
    if markup.count(b"</c></row>") > MAX_TABLE_ROWS + 1:
        raise InputError(f"has more rows than the limit of {MAX_TABLE_ROWS:,}")
    sheets[key].reset_dimensions()  # some writers state them wrongly
    return sheets[key], _MERGED.findall(markup)


def _records(data: bytes, name: str | None) -> Records:
    found, empty, count = [], set(), 0
    # A writer that asks for everything to be calculated has stored 0 for each formula.
    unfinished = b'fullCalcOnLoad="1"' in zipfile.ZipFile(io.BytesIO(data)).read("xl/workbook.xml")
    unknown = (None, 0) if unfinished else (None,)
    sheet, merged = _sheet(data, name, values=True)
    for number, row in enumerate(sheet.iter_rows(), start=1):
        count += len(row)
        if number > 10 * MAX_TABLE_ROWS or count > _MOST_CELLS:
            raise InputError(f"has more than {_MOST_CELLS:,} cells; delete the unused ones")
        empty |= {
            c.coordinate
            for c in row
            if c.value in unknown and hasattr(c, "coordinate") and c.data_type != "str"
        }
        if row:
            found.append((number, [_text(cell) for cell in row]))
    formulas = _sheet(data, name, values=False)[0].iter_rows() if empty else []
    lost = next(
        (c for row in formulas for c in row if c.data_type == "f" and c.coordinate in empty), None
    )
    if lost is not None:
        raise InputError(
            f"row {lost.row}: cell {lost.coordinate} has a formula with no stored value; open the "
            "workbook in a spreadsheet program and save it, or write the number"
        )
    _fill_merged(dict(found), merged)
    return found


def _fill_merged(rows: dict[int, list[str]], ranges: list[bytes]) -> None:
    """Give a merged value to each row that it spans, and a number to each column too.

    Text that spans columns is a title, or the name of a group of them.
    """
    room = _MOST_CELLS
    for reference in ranges:
        left, top, right, bottom = openpyxl.utils.range_boundaries(reference.decode())
        value = next(iter(rows.get(top, [])[left - 1 : left]), "")
        right = right if isinstance(value, Typed) else left
        if (room := room - (bottom - top + 1) * right) < 0:
            raise InputError(f"has more than {_MOST_CELLS:,} merged cells; unmerge them")
        for number in range(top, bottom + 1):
            cells = rows.get(number, [])
            if value and any(cells):
                cells += [""] * (right - len(cells))
                cells[left - 1 : right] = [value] * (right - left + 1)


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime) and value.time() == time():
        value = value.date()
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value)
    style = re.sub(r"[_*].", "", cell.number_format or "")  # These two only pad.
    if "%" in re.sub(r'"[^"]*"|\\.', "", style):
        return Typed(Percent(value).written())
    # A sign in quotes is only shown: the number is then in percent already.
    money = style != "General" and is_money(re.sub(r"\[\$-[^\]]*\]", "", style))
    return Typed(f"{'$' if money else ''}{value!r}{'%' if '%' in style else ''}")
