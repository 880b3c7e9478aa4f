"""Which columns of a price history hold closes, and of what."""

import unicodedata
from itertools import combinations

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.desk.readers.tabular.cells import is_blank, is_number
from deepbsde_tf.desk.readers.tabular.columns import heading
from deepbsde_tf.desk.readers.tabular.sheets import Row, Sheet

CLOSE, ADJUSTED = "close", "adj close"
_FIELDS = dict.fromkeys(("adj close", "adjusted close", "adjclose", "close adjusted"), ADJUSTED)
_FIELDS |= dict.fromkeys(
    ("close", "close last", "close price", "closing price", "px last", "schluss", "schlusskurs"),
    CLOSE,
)
_FIELDS |= dict.fromkeys(("cloture", "cierre", "chiusura", "fechamento", "zamkniecie"), CLOSE)
_FIELDS |= dict.fromkeys(("cerrar", "cerrar ultimo"), CLOSE)
_PRICES = ("price", "last", "last price")  # closes, beside other fields or a column of names
_OTHER_FIELDS = {"open", "high", "low", "volume", "vol", "change"}
_NAMES = {"ticker", "symbol", "name", "asset"}
_SAMPLE = 60  # rows
_DAILY_RANGE = 0.15  # of the price: a usual high and low lie closer


def _words(cell: str) -> str:
    return unicodedata.normalize("NFKD", heading(cell)).encode("ascii", "ignore").decode()


def _stated(sheet: Sheet) -> dict[int, str]:
    """The user's names by place: date, name, close, adj close, or an asset's own."""
    if sheet.layout.constants:
        raise InputError(f"{min(sheet.layout.constants)}: closes take no value for a whole column")
    header = next(row for row in sheet.rows if len(row.cells) > 1 or row is sheet.rows[-1])
    return sheet.layout.places(header.cells, sheet.width)


def rewritten(sheet: Sheet, cell: str, *names: str) -> str:
    """Return a cell after the pattern and the values that are stated under any of its names."""
    layout = sheet.layout
    for word in {*layout.patterns, *layout.translations}:
        if heading(word) in map(heading, names):
            cell = layout.rewritten(word, cell)
    return cell


def stated_dates(sheet: Sheet) -> int | None:
    return next((place for place, name in _stated(sheet).items() if heading(name) == "date"), None)


def unit(sheet: Sheet) -> float:
    """The factor of all prices."""
    units = [*sheet.layout.units.values(), sheet.layout.unit or 1.0]
    if len(units) > 2 or not isinstance(units[0], float):
        raise InputError("unit: of closes must be one factor, as 0.01 for pence")
    return units[0]


def closes(
    sheet: Sheet, headers: list[Row], body: list[Row], dates: int
) -> tuple[dict[int, tuple[str, str]], int | None, int]:
    """(asset, field) by column; the column that names each row's asset, if any; and the width.

    The asset is "" where no header names it. `dates` is the column of the dates.
    """
    headers = [row for row in headers if len(row.cells) > 1][-2:]
    if not headers:
        cause = f"row {body[0].number}: needs a header that names the assets"
        raise sheet.layout.refusal(
            cause, body[0].cells, {"header": 0, "columns": {"date": dates + 1, "close": 2}}
        )
    stated = _stated(sheet)
    if priced := {k: name for k, name in stated.items() if heading(name) not in {"date", *_NAMES}}:
        titles = [stated.get(k, title) for k, title in enumerate(headers[-1].cells)]
        named = next((k for k, title in enumerate(titles) if heading(title) in _NAMES), None)
        fields_of = {k: _FIELDS.get(_words(name), "") for k, name in priced.items()}
        found = {k: ("", field) if field else (priced[k], CLOSE) for k, field in fields_of.items()}
        return found, named, sheet.width
    headers[-1] = Row(
        headers[-1].number, [stated.get(k, c) for k, c in enumerate(headers[-1].cells)]
    )
    fields = next((row for row in headers if _has_fields(row)), None)
    fitting = (row for row in headers if fields is None or len(row.cells) == len(fields.cells))
    tickers = next((row for row in reversed(list(fitting)) if row is not fields), None)
    titles = (fields or headers[-1]).cells
    others = [place for place in range(len(titles)) if place != dates]
    named = next((place for place in others if heading(titles[place]) in _NAMES), None)
    if fields is None and (close := _close_of_bars(sheet, titles, body, others)) is not None:
        sheet.notes.append(
            f"{sheet.name} has an open, a high and a low; {titles[close]!r} is taken for the close."
        )
        return {close: ("", CLOSE)}, named, len(titles)
    if fields is None and named is None:
        found = {k: (titles[k], CLOSE) for k in others if _is_asset(sheet, titles, body, k, dates)}
    else:
        words = {place: _words(titles[place]) for place in others}
        meant = {place: _FIELDS[word] for place, word in words.items() if word in _FIELDS}
        if CLOSE not in meant.values():
            meant |= {place: CLOSE for place, word in words.items() if word in _PRICES}
        owners = tickers.cells if tickers and named is None else [""] * len(titles)
        found = {place: (owners[place], field) for place, field in meant.items()}
    if not found or len(set(found.values())) < len(found):
        cause = f"row {headers[-1].number}: needs one column of closes for each asset; name it, as "
        raise sheet.layout.refusal(cause + "columns = { close = its heading }", titles)
    return found, named, len(titles)


def _has_fields(row: Row) -> bool:
    words = set(map(_words, row.cells))
    return bool(words & _FIELDS.keys() or (words & _OTHER_FIELDS and words & set(_PRICES)))


def _filled(body: list[Row], place: int) -> list[str]:
    cells = (row.cells[place] for row in body if place < len(row.cells))
    return [cell for cell in cells if not is_blank(cell)]


def _is_asset(sheet: Sheet, titles: list[str], body: list[Row], place: int, dates: int) -> bool:
    """A row index is none, and neither are remarks."""
    words, cells = heading(titles[place]), _filled(body, place)
    if not (titles[place] or cells):
        return False
    if place < dates and (words in ("", "index", "no", "nr", "id") or words.startswith("unnamed")):
        return False
    if words in _OTHER_FIELDS - {"low"} or (cells and not any(map(is_number, cells))):
        sheet.notes.append(f"The column {titles[place]!r} of {sheet.name} was ignored.")
        return False
    return True


def _close_of_bars(
    sheet: Sheet, titles: list[str], body: list[Row], places: list[int]
) -> int | None:
    """In any language: a high and a low enclose two prices, of which the open is next before."""
    sample = [row for row in body[:_SAMPLE] if len(row.cells) == len(titles)]
    if not 4 <= len(places) <= 10 or len(sample) < 5:
        return None
    prices: dict[int, Array] = {
        place: np.array([sheet.number(row.cells[place]) for row in sample])
        for place in places
        if all(is_number(row.cells[place]) for row in sample)
    }
    for four in combinations(prices, 4):
        low, *inner, high = sorted(four, key=lambda place: prices[place].mean())
        within = all(
            np.all((prices[low] <= prices[k]) & (prices[k] <= prices[high])) for k in inner
        )
        narrow = np.median(prices[high] - prices[low]) < _DAILY_RANGE * np.median(prices[low])
        rises = prices[inner[0]] < prices[inner[1]]
        if within and narrow and rises.any() and not rises.all():
            first, second = sorted(inner)
            if first < min(low, high) < second or first < second - 1 == min(low, high) - 2:
                return second if second > min(low, high) else first
            cause = (
                "seems to hold one asset's open, high, low and close, and the close could be "
                f"{titles[first]!r} or {titles[second]!r}"
            )
            raise sheet.layout.refusal(cause, titles, {"columns": {"close": titles[first]}})
    return None
