"""Tables with a header. Nothing that may bear on a price is dropped or guessed without a word."""

import difflib
import re
from collections.abc import Collection
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from deepbsde_tf.dates import as_date, as_tenor, date_of
from deepbsde_tf.errors import InputError, within
from deepbsde_tf.inputs.cells import is_blank, is_money, is_number
from deepbsde_tf.inputs.columns import Column, heading
from deepbsde_tf.inputs.sheets import Row, Sheet
from deepbsde_tf.parameters import Percent, validated

_HEADER_SEARCH = 50  # rows
_PERCENT_HEADING = re.compile(r"%|(?<![a-z])(pct|percent)\b", re.IGNORECASE)
_SUMMARY = re.compile(
    r"(grand |sub ?)?totals?|sum|summe|somme|gesamt|insgesamt|totale|average|avg|mean|"
    r"mittelwert|durchschnitt|"
    r"moyenne|basket|portfolio|weighted( average| avg)?|all"
)


@dataclass
class Table:
    columns: dict[str, list[Any]]
    rows: list[int]  # the line of each entry
    labels: dict[str, list[str]]  # by heading: every column that could name the rows
    titles: dict[str, str]  # the heading of each column, as it is written


def read_table(sheet: Sheet, known: dict[str, Column], required: Collection[str]) -> Table:
    with within(f"{sheet.path}: "):
        header, body = _header_and_body(sheet, known)
        with within(f"row {header.number}: "):
            places, labels = _places(sheet, header, body, known)
            missing = [name for name in required if name not in places]
            if missing:
                raise InputError(
                    f"the header needs a column '{missing[0]}' (it has {header.cells!r:.99})"
                )
            if not body:
                raise InputError("no rows follow the header")
        check_widths(header, body)
        _check_last_row(sheet, body, places)
        columns = {
            name: _values(sheet, name, known[name], header.cells[place], body, place)
            for name, place in places.items()
        }
        _note_mixed_units(sheet, {k: v for k, v in columns.items() if known[k].kind == "share"})
        titles = {name: header.cells[place] for name, place in places.items()}
        return Table(columns, [row.number for row in body], labels, titles)


def _meaning(cell: str, known: dict[str, Column]) -> str | None:
    words = heading(cell)
    return next((name for name, c in known.items() if re.fullmatch(c.headings, words)), None)


def _header_and_body(sheet: Sheet, known: dict[str, Column]) -> tuple[Row, list[Row]]:
    """The header is the row that names the most columns."""
    rows, comment = sheet.rows, sheet.last_comment
    if comment is not None:
        surplus = not comment.cells[0] and len(comment.cells) > len(rows[0].cells)
        rows = [Row(comment.number, comment.cells[sheet.delimiter == " " and surplus :]), *rows]

    def named(place: int) -> tuple[int, bool]:
        found = {_meaning(cell, known) for cell in rows[place].cells[:99]} - {None}
        return len(found), comment is None or place > 0

    first = max(range(min(len(rows), _HEADER_SEARCH)), key=named)
    return rows[first], sheet.without_footer(rows[first + 1 :])


def _cells(body: list[Row], place: int) -> list[str]:
    return [row.cells[place] if place < len(row.cells) else "" for row in body]


def _places(
    sheet: Sheet, header: Row, body: list[Row], known: dict[str, Column]
) -> tuple[dict[str, int], dict[str, list[str]]]:
    """The index of each known column, and the columns that could name the rows."""
    meanings = [_meaning(cell, known) for cell in header.cells]
    places, labels = dict[str, int](), dict[str, list[str]]()
    for place, (cell, name) in enumerate(zip(header.cells, meanings, strict=True)):
        cells, words = _cells(body, place), heading(cell)
        unnamed = not words or words.startswith("unnamed") or words in ("index", "no", "nr")
        counts = cells in ([str(first + i) for i in range(len(body))] for first in (0, 1))
        if name is None and (not any(cells) or (unnamed and counts)):
            continue
        if name is None and unnamed and _is_row_index(cells, known, meanings):
            sheet.notes.append(f"Column {place + 1} of {sheet.name} was taken for a row index.")
            continue
        if name is None and unnamed:  # pandas writes its index under an empty heading
            name = _index_meaning(cells, known, {*meanings, *places})
        if all(cells) and (
            name == "name" or (name is None and not any("." in c and is_number(c) for c in cells))
        ):
            labels[cell or f"column {place + 1}"] = cells
        if name in places and name != "name":
            raise InputError(
                f"the column '{name}' stands twice, as {header.cells[places[name]]!r} and "
                f"{cell!r}; remove or rename one"
            )
        if name is not None:
            places.setdefault(name, place)
            continue
        absent = {k: column for k, column in known.items() if k not in meanings}
        likely = [k for k, column in absent.items() if re.search(column.hint, words)] * any(
            map(is_number, cells)
        )
        likely += difflib.get_close_matches(words, absent, n=1, cutoff=0.75)
        if likely:
            raise InputError(
                f"unknown column {cell!r}; did you mean '{likely[0]}'? Rename it, or remove it"
            )
        sheet.notes.append(f"The column {cell or place + 1!r} of {sheet.name} was ignored.")
    return places, labels


def _is_row_index(cells: list[str], known: dict[str, Column], meanings: list[str | None]) -> bool:
    """What pandas leaves of its index after a filter, in a table that has its own times."""
    timed = any(name and known[name].kind == "time" for name in meanings)
    return timed and all(map(str.isdigit, cells)) and len(set(cells)) == len(cells)


def _index_meaning(
    cells: list[str], known: dict[str, Column], taken: set[str | None]
) -> str | None:
    times = [name for name, column in known.items() if column.kind == "time"]
    if times and not taken & set(times):
        if all(is_number(cell) or as_tenor(cell) or as_date("time", cell) for cell in cells):
            return times[-1]
    elif (
        "name" in known
        and "name" not in taken
        and all(c.isdigit() or not is_number(c) for c in cells)
    ):
        return "name"
    return None


def check_widths(header: Row, body: list[Row]) -> None:
    wide = next((row for row in body if len(row.cells) > len(header.cells)), None)
    if wide is not None:
        raise InputError(
            f"row {wide.number}: has {len(wide.cells)} cells under {len(header.cells)} headings; "
            "a decimal comma needs quotes, or semicolons between the cells"
        )


def _check_last_row(sheet: Sheet, body: list[Row], places: dict[str, int]) -> None:
    """A total is no asset. Total is also a company, so the name alone proves nothing."""
    if "spot" not in places or len(body) < 2:
        return
    last = body[-1]
    called = next((c for c in last.cells if _SUMMARY.fullmatch(heading(c))), None)
    spots, weights = (_numbers(sheet, body, places.get(name)) for name in ("spot", "weight"))
    if None in spots[:-1]:
        return
    above, given = spots[:-1], [1.0 if w is None else w for w in weights[:-1]]
    weighted = sum(w * spot for w, spot in zip(given, above, strict=True))
    summaries = [sum(above), sum(above) / len(above), weighted, weighted / (sum(given) or 1)]
    sums_spots = spots[-1] is None or any(abs(spots[-1] - s) <= 5e-3 * abs(s) for s in summaries)
    sums_weights = weights[-1] is not None and abs(weights[-1] - sum(given)) <= 5e-3 * abs(
        sum(given)
    )
    if called is not None and (sums_spots or sums_weights):
        raise InputError(
            f"row {last.number}: {called!r} is the sum or the mean of the rows above, not an "
            "asset; remove it, or rename it if it is one"
        )
    if called is not None or (sums_spots and sums_weights and len(set(above)) > 1):
        sheet.notes.append(
            f"Row {last.number} of {sheet.name} was read as an asset; remove it if it is a total."
        )


def _numbers(sheet: Sheet, body: list[Row], place: int | None) -> list[Any]:
    def number(cell: str) -> float | None:
        try:
            return sheet.number(cell)
        except InputError:
            return None

    return [None] * len(body) if place is None else [number(cell) for cell in _cells(body, place)]


def _values(
    sheet: Sheet, name: str, column: Column, title: str, body: list[Row], place: int
) -> list[Any]:
    values = []
    for row, cell in zip(body, _cells(body, place), strict=True):
        with within(f"row {row.number}: {name}: "):
            values.append(cell_value(sheet, column, title, cell))
    where: dict[str, list[int]] = {"empty": [], "large": []}
    for index, (value, cell) in enumerate(zip(values, _cells(body, place), strict=True)):
        if value is not None and column.blank is not ... and is_blank(cell):
            where["empty"].append(index)
        elif column.usual and not isinstance(value, Percent) and abs(value or 0) > column.usual:
            where["large"].append(index)
    if where["empty"]:
        sheet.notes.append(
            f"{sheet.name}, row {body[where['empty'][0]].number}: an empty {name} is taken as 0."
        )
    if where["large"]:
        row, value = body[where["large"][0]], values[where["large"][0]]
        sheet.notes.append(
            f"{sheet.name}, row {row.number}: a {name} of {value:g} means {value:.0%}. If the "
            "column holds percentages, put (%) in its heading."
        )
    return values


def cell_value(sheet: Sheet, column: Column, title: str, cell: str) -> Any:
    if column.blank is not ... and is_blank(cell):
        return column.blank
    if not cell:
        raise InputError("is empty")
    if column.kind in ("name", "word"):
        return cell
    if column.kind == "time":
        return _time(sheet, title, cell)
    in_percent = "%" in cell or bool(_PERCENT_HEADING.search(title))
    value = sheet.number(cell)  # an error then quotes the cell as it is written
    if in_percent and "%" not in cell:
        value = float(Decimal(repr(value)).scaleb(-2))  # dividing would not make 7 into 0.07
    if column.kind == "amount or share":
        return Percent(value).written() if in_percent else value
    if column.kind == "share":
        if is_money(cell) or is_money(title):
            raise InputError(
                f"{cell!r} is in money, but the unit of this column is a fraction a year; cash "
                "dividends go under `dividends`, with their dates"
            )
        if in_percent and "%" not in cell and 0 < value < column.least:
            raise InputError(
                f"{cell} under the heading {title!r} means {cell}%; write {100 * 100 * value:g}, "
                "or take the % out of the heading"
            )
        value = Percent(value) if in_percent else value
    elif in_percent and column.kind == "amount":
        raise InputError(f"{cell!r} is a percentage, but this column holds amounts")
    bare = column.kind == "share" and not in_percent and abs(value) >= 1
    with within("", "; or put (%) in the column's heading" * bare):
        return validated(column.checked, value)


def _time(sheet: Sheet, title: str, cell: str) -> float | str:
    if is_number(cell):
        unit = re.search(r"\b(days|months|dte)\b", title.lower())
        return f"{sheet.number(cell):g}{unit[1][0]}" if unit else sheet.number(cell)
    if not (as_tenor(cell) or date_of(cell)):
        raise InputError(f"{cell!r:.40} is not a number of years, a tenor such as 6M, or a date")
    return cell


def _note_mixed_units(sheet: Sheet, shares: dict[str, list[Any]]) -> None:
    """Where some shares are in percent, one without the sign may be so too."""
    if not any(isinstance(value, Percent) for values in shares.values() for value in values):
        return
    for name, values in shares.items():
        bare = max((v for v in values if v and not isinstance(v, Percent)), default=None)
        if bare is not None:
            sheet.notes.append(
                f"{sheet.name} mixes units: a {name} of {bare:g} has no % and is read as "
                f"{100 * bare:g}%. If it means {bare:g}%, put (%) in its heading."
            )
