"""Tables with a header. Nothing that may bear on a price is dropped or guessed."""

import dataclasses
import difflib
import math
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from deepbsde_tf.core.errors import InputError, within
from deepbsde_tf.core.parameters import Percent, validated
from deepbsde_tf.desk.readers.tabular.cells import is_blank, is_error, is_money, is_number
from deepbsde_tf.desk.readers.tabular.columns import Column, heading
from deepbsde_tf.desk.readers.tabular.headers import Headed, headed
from deepbsde_tf.desk.readers.tabular.layouts import SHARE_UNITS
from deepbsde_tf.desk.readers.tabular.sheets import Sheet
from deepbsde_tf.desk.readers.tabular.unknown_columns import pass_or_refuse
from deepbsde_tf.desk.schema.dates import as_date, as_tenor, date_of, is_date, without_time

_CODED_TENOR = re.compile(r".*[_.](?:(\d+)Y)?(?:(\d+)M)?(?<=[YM])")  # as a series' SR_1Y6M
_LEAST_YIELD = 0.1  # In percent.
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
    known: dict[str, Column] = field(default_factory=dict)  # with their stated units


def is_summary(label: str) -> bool:
    """Tell whether a row's label is a word for the sum or the mean of the others."""
    return bool(_SUMMARY.fullmatch(heading(label)))


def read_table(
    sheet: Sheet, known: dict[str, Column], required: Collection[str], are_terms: bool = False
) -> Table:
    """Read the `known` columns. If they `are_terms` of a trade, no other but a label may stand."""
    with within(f"{sheet.path}: "):
        found = _by_content(headed(sheet, known))
        places, labels, unknown = _places(found)
        if missing := [name for name in required if name not in places]:
            raise found.lacking(missing)
        if not found.body:
            raise InputError(f"row {found.header.number}: no rows follow the header")
        pass_or_refuse(sheet, found.header.number, found.unknown(unknown), are_terms)
        _check_last_row(found, places)
        table = table_of(found, places)
        table.labels = labels
        shares = {k: v for k, v in table.columns.items() if known[k].kind == "share"}
        _refuse_mixed_units(sheet, table, shares)
        return table


def table_of(found: Headed, places: dict[str, int]) -> Table:
    """The values of the columns at these places."""
    columns = {name: _values(found, name, place) for name, place in places.items()}
    titles = {name: found.header.cells[place] for name, place in places.items()}
    return Table(columns, [row.number for row in found.body], {}, titles, found.known)


def _by_content(found: Headed) -> Headed:
    """What the cells of a curve's table tell, where its headings do not."""
    if "day" not in found.known or not found.body:
        return found
    meanings, known = list(found.meanings), dict(found.known)
    dated = [k for k, name in enumerate(meanings) if name == "time" and is_date(found.cells(k)[0])]
    if meanings.count("time") > 1 and "day" not in meanings:
        days = [k for k in dated if heading(found.header.cells[k]) in ("date", "dates")]
        meanings = ["day" if k in days[:1] else name for k, name in enumerate(meanings)]
    for place in [k for k, name in enumerate(meanings) if name is None]:
        if "time" not in meanings and all(map(_CODED_TENOR.fullmatch, found.cells(place))):
            meanings[place] = "time"
    if "unit" in meanings and known["rate"].unit is None:
        units = {cell.lower() for cell in found.cells(meanings.index("unit"))}
        if all(re.search(r"%|per ?cent|^pc", unit) for unit in units):
            known["rate"] = dataclasses.replace(known["rate"], unit="percent")
    return dataclasses.replace(found, meanings=meanings, known=known)


def _places(found: Headed) -> tuple[dict[str, int], dict[str, list[str]], list[int]]:
    """Return each known column's place, those that could name the rows, and the unknown places."""
    sheet, header, known, meanings = found.sheet, found.header, found.known, found.meanings
    places, labels, unknown = dict[str, int](), dict[str, list[str]](), []
    for place, (cell, name) in enumerate(zip(header.cells, meanings, strict=True)):
        cells, words = found.cells(place), heading(cell)
        unnamed = not words or words.startswith("unnamed") or words in ("index", "no", "nr")
        counts = cells in ([str(first + i) for i in range(len(cells))] for first in (0, 1))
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
            cause = (
                f"row {header.number}: the column '{name}' stands twice, as "
                f"{header.cells[places[name]]!r} and {cell!r}"
            )
            keys = {"columns": {name: places[name] + 1}, "ignore": [place + 1]}
            raise sheet.layout.refusal(cause, header.cells, keys)
        if name is not None:
            places.setdefault(name, place)
            continue
        absent = {k: c for k, c in known.items() if k not in meanings and not found.stated}
        likely = [k for k, column in absent.items() if re.search(column.hint, words)] * any(
            map(is_number, cells)
        )
        likely += difflib.get_close_matches(words, absent, n=1, cutoff=0.75)
        if likely:
            cause = (
                f"row {header.number}: unknown column {cell!r}; did you mean '{likely[0]}'? If "
                "not, list it under ignore"
            )
            raise sheet.layout.refusal(cause, header.cells, {"columns": {likely[0]: cell}})
        is_identifier = all(c.isdigit() and len(c) > 3 for c in cells) and "spot" in known
        if not (counts or (is_identifier and len(set(cells)) == len(cells))):
            unknown.append(place)
    return places, labels, unknown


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


def _check_last_row(found: Headed, places: dict[str, int]) -> None:
    """A total is no asset. Total is also a company, so the name alone proves nothing."""
    sheet, body = found.sheet, found.body
    if "spot" not in places or len(body) < 2:
        return
    last = body[-1]
    if any(map(sheet.layout.confirms, [last.number, *last.cells])):
        return
    called = next(filter(is_summary, last.cells), None)
    spots, weights = (_numbers(found, places.get(name)) for name in ("spot", "weight"))
    if None in spots[:-1]:
        return
    above, given = spots[:-1], [1.0 if w is None else w for w in weights[:-1]]
    weighted = sum(w * spot for w, spot in zip(given, above, strict=True))
    summaries = [sum(above), sum(above) / len(above), weighted, weighted / (sum(given) or 1)]
    sums_spots = spots[-1] is None or any(abs(spots[-1] - s) <= 5e-3 * abs(s) for s in summaries)
    sums_weights = weights[-1] is not None and abs(weights[-1] - sum(given)) <= 5e-3 * abs(
        sum(given)
    )
    is_ticker = called is not None and called.isupper() and len(called) <= 4
    is_named = called is not None and (sums_spots or sums_weights or not is_ticker)
    if is_named or (sums_spots and sums_weights and len(set(above)) > 1):
        raise sheet.layout.doubt(
            f"row {last.number}: {called or 'it'!r} looks like the sum or the mean of the rows "
            "above; remove it",
            "If it is an asset, state",
            {"confirmed": [called or last.number]},
        )


def _numbers(found: Headed, place: int | None) -> list[Any]:
    def number(cell: str) -> float | None:
        return found.sheet.number(cell) if is_number(cell) else None

    return [None] * len(found.body) if place is None else list(map(number, found.cells(place)))


def _values(found: Headed, name: str, place: int) -> list[Any]:
    sheet, body, column, cells = found.sheet, found.body, found.known[name], found.cells(place)
    read: dict[str, object] = {}
    for row, cell in zip(body, cells, strict=True):
        if cell not in read:
            with within(f"row {row.number}: {name}: "):
                read[cell] = cell_value(sheet, name, column, found.header.cells[place], cell)
    if column.usual and column.blank is not ...:
        empty = [row.number for row, cell in zip(body, cells, strict=True) if is_blank(cell)]
        if empty:
            sheet.notes.append(f"{sheet.name}, row {empty[0]}: an empty {name} is taken as 0.")
    return [read[cell] for cell in cells]


def cell_value(sheet: Sheet, name: str, column: Column, title: str, cell: str) -> Any:
    """Return the value of a cell of the column `name`, whose heading is `title`."""
    if is_error(cell) and column.blank is not ... and not column.has_gaps:
        raise sheet.layout.doubt(
            f"{cell!r:.40} is a spreadsheet's error; mend its formula",
            "If it stands for none, state",
            {"missing": [cell]},
        )
    if column.blank is not ... and is_blank(cell):
        return column.blank
    if not cell:
        raise InputError("is empty")
    if column.kind in ("name", "word"):
        return cell
    if column.kind == "date":
        return _date(cell)
    if column.kind == "time":
        return _time(sheet, str(column.unit or title), cell)
    if column.unit is not None and "%" not in cell:
        value = in_unit(sheet.number(cell), column.unit)
        if column.kind == "amount or share":
            return Percent(value).written() if column.unit in SHARE_UNITS else value
        return validated(column.checked, Percent(value) if column.kind == "share" else value)
    in_percent = "%" in cell or bool(_PERCENT_HEADING.search(title))
    value = sheet.number(cell)  # an error then quotes the cell as it is written
    if in_percent and "%" not in cell:
        value = in_unit(value, "percent")
    if column.kind == "amount or share":
        return Percent(value).written() if in_percent else value
    if column.kind == "share":
        if is_money(cell) or is_money(title):
            raise InputError(
                f"{cell!r} is in money, but the unit of this column is a fraction a year; cash "
                "dividends go under `dividends`, with their dates"
            )
        if in_percent and "%" not in cell and 0 < value < column.least:
            raise sheet.layout.doubt(
                f"{cell} under the heading {title!r} means {cell}%; write {100 * 100 * value:g}",
                "Or state",
                {"unit": {name: "fraction"}},
            )
        if not in_percent and abs(value) > (column.usual or math.inf):
            raise percent_or_fraction(sheet, name, value)
        value = Percent(value) if in_percent else value
    elif in_percent and column.kind == "amount":
        raise InputError(f"{cell!r} is a percentage, but this column holds amounts")
    return validated(column.checked, value)


def percent_or_fraction(sheet: Sheet, name: str, value: float, place: str = "") -> InputError:
    """Return the refusal of a column of shares whose unit is in doubt."""
    return sheet.layout.doubt(
        f"{place}{value:g} has no %, and could mean {value:g}% or {100 * value:g}%; for the "
        "second, "
        f'state unit = {{ {name} = "fraction" }}',
        "For percentages, put (%) in the column's heading, or state",
        {"unit": {name: "percent"}},
    )


def in_unit(value: float, unit: str | float) -> float:
    """In decimals, as binary arithmetic would not make 7 percent into 0.07."""
    factor = SHARE_UNITS.get(unit, 1.0) if isinstance(unit, str) else unit
    return float(Decimal(repr(value)) * Decimal(repr(factor)))


def _date(cell: str) -> str:
    day = date_of(without_time(cell))
    if day is None:
        fix = "; a number could be days or years" * is_number(cell)
        raise InputError(f"{cell!r:.40} is not a date{fix}; write YYYY-MM-DD")
    return day.isoformat()


def _time(sheet: Sheet, title: str, cell: str) -> float | str:
    if is_date(cell) and cell.isdigit():
        return _date(cell)
    if is_number(cell):
        unit = re.search(r"\b(days|months|dte)\b", title.lower())
        return f"{sheet.number(cell):g}{unit[1][0]}" if unit else sheet.number(cell)
    if coded := _CODED_TENOR.fullmatch(cell):
        return f"{12 * int(coded[1] or 0) + int(coded[2] or 0)}M"
    if not (as_tenor(cell) or date_of(cell)):
        raise InputError(f"{cell!r:.40} is not a number of years, a tenor such as 6M, or a date")
    return cell


def _refuse_mixed_units(sheet: Sheet, table: Table, shares: dict[str, list[Any]]) -> None:
    """Where some shares are in percent, one without the sign may be so too."""
    if not any(isinstance(value, Percent) for values in shares.values() for value in values):
        return
    for name, values in shares.items():
        bare = [k for k, value in enumerate(values) if value and not isinstance(value, Percent)]
        row = max(bare, key=lambda k: abs(values[k]), default=None)
        # No volatility is below 1%, and a column of yields seldom lies wholly below 0.1%.
        least = 100 * table.known[name].least or _LEAST_YIELD
        has_both = any(isinstance(value, Percent) for value in values)
        if row is not None and (abs(values[row]) >= least or (has_both and name != "volatility")):
            raise percent_or_fraction(sheet, name, values[row], f"row {table.rows[row]}: {name}: ")
