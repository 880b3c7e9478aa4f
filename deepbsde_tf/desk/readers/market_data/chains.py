"""An option chain's file: a row for each contract, or calls and puts side by side."""

import dataclasses
import itertools
import re
from datetime import date, timedelta

import numpy as np

from deepbsde_tf.core.errors import InputError, within
from deepbsde_tf.core.parameters import Keys, Positive, Real
from deepbsde_tf.desk.markets.chain import columns as chain_columns
from deepbsde_tf.desk.readers.tabular.cells import is_number
from deepbsde_tf.desk.readers.tabular.columns import Column, heading
from deepbsde_tf.desk.readers.tabular.headers import Headed, headed
from deepbsde_tf.desk.readers.tabular.layouts import OF_SPOT, Unit
from deepbsde_tf.desk.readers.tabular.sheets import HEADER_SEARCH, Row, Sheet
from deepbsde_tf.desk.readers.tabular.tables import table_of
from deepbsde_tf.desk.readers.tabular.units import Spots
from deepbsde_tf.desk.schema.dates import as_date, is_date

_QUOTES = ("bid", "ask", "price")
_OF_A_SIDE = (*_QUOTES, "symbol", "volatility", "traded")
_SPELLINGS = {"maturity": "expiry", "kind": "type"}  # as the manual names them
_BLOCK = re.compile(r"(?P<day>.*?)(?: *[(;].*)?")
_LATEST = 4  # days by which a download may follow the valuation date
_OPEN = 9.5  # The hour before which a download holds the quotes of the day before.
_AGREEING = 0.005  # The largest difference of two volatilities that are both sound.
_FAR_STRIKES = 3.0  # times the spot, if every strike is further off
_DEEP, _TOO_CHEAP = 0.05, 0.25  # in the money by this share of the spot; of its intrinsic value


def _known() -> dict[str, Column]:
    """A heading may name its side, as call_bid does, or have the .1 that pandas gives a twin."""
    quote = Column("", "amount", Real, blank=0.0, main=True, of_spot=True, has_gaps=True)
    kinds = {
        **dict.fromkeys(_QUOTES, quote),
        **dict.fromkeys(("strike", "spot"), Column("", "amount", Positive)),
        **dict.fromkeys(("maturity", "quoted"), Column("", "date")),
        "volatility": Column("", "ratio", Real, blank=0.0, main=True, has_gaps=True),
    }
    known = {
        name: dataclasses.replace(
            kinds.get(name, Column("", "word", blank="", has_gaps=True)), headings=f"({words})1?"
        )
        for name, words in chain_columns.HEADINGS.items()
    }
    for side, short in {"call": "c(alls?)?", "put": "p(uts?)?"}.items():
        for name in _OF_A_SIDE:
            words = known[name].headings
            headings = f"{short}{words}|{words}{side}s?"
            known[f"{side}_{name}"] = dataclasses.replace(known[name], headings=headings)
    return known


_KNOWN = _known()


def is_chain(sheet: Sheet) -> bool:
    """Whether calls and puts stand side by side."""
    try:
        found = headed(sheet, _KNOWN)
    except InputError:
        return False
    return "strike" in found.meanings and len(_sides(found)) > 1


def read_chain(sheet: Sheet, today: date | None, name: str | None, spot: float | None) -> Keys:
    """The columns of `chain_columns`. `spot` is the price of the asset `name`, if it is stated."""
    with within(f"{sheet.path}: "):
        found = _with_block_dates(headed(sheet, _KNOWN))
        if not found.body:
            raise InputError(f"row {found.header.number}: no rows follow the header")
        sides = [table_of(found, places).columns for places in _sides(found)]
        columns = sides[0] if len(sides) == 1 else _joined(found, *sides)
        rows = [row.number for row in found.body] * len(sides)
        columns = chain_columns.completed(columns, rows)
        if lacking := chain_columns.lacking(columns):
            raise found.lacking(lacking, _SPELLINGS)
        last, day = _preamble(found, today)
        if day is not None:
            columns.setdefault("quoted", [day] * len(rows))
        if last:
            columns.setdefault("spot", [last] * len(rows))
        own = chain_columns.of_asset(columns, name)
        spots = np.array(columns.get("spot", [spot or np.nan] * len(rows)))
        columns |= _in_money(found, columns, spots)
        _check_units(found, {k: np.array(v)[own] for k, v in columns.items()}, spots[own])
        return columns


def _with_block_dates(found: Headed) -> Headed:
    """A row that holds a date alone heads the quotes of that expiry."""
    body, day = [], None
    if "maturity" in found.meanings:
        return dataclasses.replace(found, body=[row for row in found.body if not _block_date(row)])
    for row in found.body:
        if heads := _block_date(row):
            day = heads
        elif day is None:
            return found
        else:
            padding = [""] * (len(found.meanings) - len(row.cells))
            body.append(Row(row.number, [*row.cells, *padding, day]))
    if day is None:
        return found
    header = Row(found.header.number, [*found.header.cells, "expiry"])
    return dataclasses.replace(
        found, header=header, body=body, meanings=[*found.meanings, "maturity"]
    )


def _block_date(row: Row) -> str | None:
    filled = list(filter(None, row.cells))
    match = _BLOCK.fullmatch(filled[0]) if len(filled) == 1 else None
    return match["day"] if match and is_date(match["day"]) else None


def _sides(found: Headed) -> list[dict[str, int]]:
    """The place of each column: of all rows, or of the calls and the puts in either order."""
    places: dict[str, list[int]] = {}
    for place, name in enumerate(found.meanings):
        places.setdefault(name or "", []).append(place)
    places.pop("", None)
    has_spread = any(name.endswith("bid") for name in places) and "price" not in found.stated
    quote, unused = ("bid", ("price",)) if has_spread else ("price", ("bid", "ask"))
    places = {name: each for name, each in places.items() if not name.endswith(unused)}
    twins = places.get(quote, [])
    titles = {heading(found.header.cells[place]).removesuffix(" 1") for place in twins}
    named = {f"call_{quote}", f"put_{quote}"} <= places.keys()
    if not named and (len(twins) != 2 or (len(titles) > 1 and quote not in found.stated)):
        for name in places.keys() & set(_QUOTES):
            if len(places[name]) > 1:
                raise found.sheet.layout.refusal(
                    f"row {found.header.number}: the column '{name}' stands more than once",
                    found.header.cells,
                    {"columns": {k: places[k][0] + 1 for k in _QUOTES if k in places}},
                )
        return [{name: each[0] for name, each in places.items() if "_" not in name}]
    sides: list[dict[str, int]] = [{}, {}]
    for name, each in places.items():
        side, _, own = name.rpartition("_")
        if side:
            sides[side == "put"][own] = each[0]
        elif len(each) > 1 or name not in _OF_A_SIDE:
            sides[0][name], sides[1][name] = each[0], each[-1]
    both = sides[0].keys() & sides[1].keys() - {"kind"}
    return [{name: side[name] for name in side if name in both} for side in sides]


def _joined(found: Headed, first: Keys, second: Keys) -> Keys:
    """Calls come first, unless it is the first side that gains as the strike rises."""

    def rise(side: Keys) -> float:
        prices = side.get("ask") or side.get("price") or side["bid"]
        return float(np.sign(np.diff(prices) * np.diff(side["strike"])).sum())

    kinds = ["c", "p"]
    if "strike" in first and rise(first) > 0 > rise(second):
        kinds.reverse()
        found.sheet.notes.append(f"By their prices, the puts of {found.sheet.name} stand first.")
    columns = {name: first[name] + second[name] for name in first}
    return columns | {"kind": [kind for kind in kinds for _ in found.body]}


def _in_money(found: Headed, columns: Keys, spots: np.ndarray) -> Keys:
    """The quotes that are stated as shares of the spot, as on a coin."""
    names = [k for k in _QUOTES if k in columns and found.known[k].unit == OF_SPOT]
    if names and np.isnan(spots).any():
        raise InputError("unit: prices that are shares of the spot need that; state chain_spot")
    return {name: (spots * columns[name]).tolist() for name in names}


def _check_units(found: Headed, columns: Keys, spots: np.ndarray) -> None:
    """Refuse strikes or prices that cannot be in the unit of the spot."""
    strikes, spot = columns["strike"], float(np.median(spots))
    quotes = [name for name in _QUOTES if name in columns]
    gains = np.where(columns["kind"] == "c", 1, -1) * (spot - strikes)
    prices, deep = columns[quotes[-1]], (gains > _DEEP * spot) & (columns[quotes[-1]] > 0)
    fix: dict[str, Unit] = {}
    if strikes.min() > _FAR_STRIKES * spot or strikes.max() < spot / _FAR_STRIKES:
        cause = f"the strikes run from {strikes.min():g} to {strikes.max():g}"
        fix["strike"] = _power_of_ten(spot / np.median(strikes))
    elif deep.any() and (share := np.quantile(prices[deep] / gains[deep], 0.75)) < _TOO_CHEAP:
        cause = "options in the money cost far less than exercise would pay"
        least = float(np.min(prices[deep] / gains[deep]))
        by_spot = 0.9 < least * spot < 3 and share < 0.1
        fix |= dict.fromkeys(quotes, OF_SPOT if by_spot else _power_of_ten(1 / least))
    elif any(np.median(columns[name] / np.maximum(spot, strikes)) > 1 for name in quotes):
        cause = "most options cost more than both their strike and the spot"
        fix |= dict.fromkeys(quotes, 0.01)
    if fix:
        raise found.sheet.layout.doubt(
            f"row {found.body[0].number} and on: {cause}, while the spot is {spot:g}; correct the "
            "spot or the columns",
            "Or state the unit, as",
            {"unit": fix},
        )


def _power_of_ten(factor: float) -> float:
    return float(f"1e{round(np.log10(factor))}")


def _preamble(found: Headed, today: date | None) -> tuple[float | None, date | None]:
    """Return the last price and the day of the quotes, if the lines above the header tell."""
    sheet = found.sheet
    rows = [
        row for row in sheet.above + sheet.rows[:HEADER_SEARCH] if row.number < found.header.number
    ]
    text = "\n".join(cell for row in rows for cell in row.cells)
    dated = re.search(r"(?:Date: |^)([A-Za-z]{3,9} \d+,? \d{4})(?: at |$)", text, re.MULTILINE)
    day, last = dated and as_date("date", dated[1]), re.search(r"Last: *(\S+)", text)
    if day and today is None:
        raise InputError(f"needs a valuation_date; it was downloaded on {day}")
    if day and today:
        clock = re.search(r" at (\d\d?):(\d\d) AM", text)
        if clock and int(clock[1]) % 12 + int(clock[2]) / 60 < _OPEN:
            day -= timedelta(1)
        day -= timedelta(max(day.weekday() - 4, 0))
        day = today if 0 < (day - today).days <= _LATEST else day
    return sheet.number(last[1]) if last and is_number(last[1]) else None, day or None


def vendors_surface(columns: Keys, spot: float | None) -> Keys:
    """Return a chain's own implied volatilities, as the columns of a surface."""
    if "volatility" not in columns:
        raise InputError("is a chain of prices; give it as chain, with its chain_exercise")
    quoted = [volatility > 0 for volatility in columns["volatility"]]
    names = {"maturity": "maturity", "strike": "strike", "volatility": "volatility", "type": "kind"}
    surface = {ours: list(itertools.compress(columns[k], quoted)) for ours, k in names.items()}
    return of_both_sides(surface, lambda _: spot or columns.get("spot", [0])[0])


def of_both_sides(surface: Keys, spot_of: Spots) -> Keys:
    """Make one quote of a call's and a put's, if a surface has a `type`.

    Two that nearly agree are averaged. Otherwise the one that is out of the money counts.
    """
    kinds = [str(kind)[:1].lower() for kind in surface.pop("type", ())]
    if "delta" in surface and kinds:
        pairs = zip(surface["delta"], kinds, strict=True)
        return surface | {"delta": [-abs(delta) if kind == "p" else delta for delta, kind in pairs]}
    if not kinds:
        return surface
    volatilities, sides = surface.pop("volatility"), dict[tuple[object, ...], dict[str, float]]()
    for *place, kind, volatility in zip(*surface.values(), kinds, volatilities, strict=True):
        sides.setdefault(tuple(place), {})[kind] = volatility
    points: list[Keys] = [dict(zip(surface, point, strict=True)) for point in sides]
    for point, quotes in zip(points, sides.values(), strict=True):
        share = point.get("moneyness") or point["strike"] / (spot_of(point.get("name")) or np.inf)
        both = list(quotes.values())
        outside = quotes.get("p" if share < 1 else "c", both[0])
        point["volatility"] = float(np.mean(both)) if np.ptp(both) <= _AGREEING else outside
    return {name: [point[name] for point in points] for name in points[0]}
