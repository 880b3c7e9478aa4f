"""An option chain's file: calls and puts side by side as Cboe has them, or a row for each."""

import re
from dataclasses import dataclass
from datetime import date

from deepbsde_tf.dates import as_date
from deepbsde_tf.errors import InputError, within
from deepbsde_tf.inputs.cells import is_blank, is_number
from deepbsde_tf.inputs.sheets import Row, Sheet
from deepbsde_tf.inputs.tables import check_widths
from deepbsde_tf.markets.chain.contracts import NUMBERS, column_named
from deepbsde_tf.parameters import Keys

_HEADER_SEARCH = 50  # rows
_SIDE = re.compile(r"(?i)^(c|p)(?:alls?|uts?)?[ _.]+(.*)|^(.*?)[ _.]+(c|p)(?:alls?|uts?)$")
_SHARED = ("maturity", "strike", "name", "quoted", "size")
_OLDEST = 4  # days by which a download may follow or precede the valuation date


@dataclass(frozen=True)
class Chain:
    columns: Keys  # a row for each call and put, by the names that `column_named` gives
    spot: float | None  # the last price in Cboe's first lines


def _meaning(cell: str) -> tuple[str | None, str | None]:
    """A heading's column, and "c" or "p" if it names its side."""
    match = None if column_named(cell) else _SIDE.fullmatch(cell)
    if match is None:
        return column_named(cell), None
    return column_named(match[2] or match[3]), (match[1] or match[4]).lower()


def _header(sheet: Sheet) -> int | None:
    for place, row in enumerate(sheet.rows[:_HEADER_SEARCH]):
        if {"strike", "bid", "ask"} <= {_meaning(cell)[0] for cell in row.cells[:99]}:
            return place
    return None


def is_chain(sheet: Sheet) -> bool:
    place = _header(sheet)
    return place is not None and len(_layouts(sheet.rows[place])) > 1


def read_chain(sheet: Sheet, today: date | None) -> Chain:
    with within(f"{sheet.path}: "):
        place = _header(sheet)
        if place is None:
            raise InputError("needs a header with the columns strike, bid and ask")
        header, body = sheet.rows[place], sheet.without_footer(sheet.rows[place + 1 :])
        if not body:
            raise InputError(f"row {header.number}: no rows follow the header")
        check_widths(header, body)
        columns: Keys = {}
        for side, layout in _layouts(header).items():
            for name, column in layout.items():
                columns.setdefault(name, []).extend(_column(sheet, body, name, column))
            if side is not None:
                columns.setdefault("kind", []).extend([side] * len(body))
        return Chain(columns, _preamble(sheet, sheet.rows[:place], today))


def _layouts(header: Row) -> dict[str | None, dict[str, int]]:
    """The place of each column: of all rows, or of the calls and of the puts."""
    meanings = [_meaning(cell) for cell in header.cells]
    names = [name for name, _ in meanings]
    if names.count("bid") < 2:
        return {None: {name: names.index(name) for name in names if name}}
    titles, strike = [cell.lower() for cell in header.cells], names.index("strike")
    middle = titles.index("puts") if "puts" in titles[1:] and "calls" in titles else strike
    sides = "pc" if "calls" in titles[middle:] else "cp"
    middle = titles.index("calls") if sides == "pc" else middle
    layouts: dict[str | None, dict[str, int]] = {"c": {}, "p": {}}
    for place, (name, side) in enumerate(meanings):
        for owner in "cp" if name in _SHARED else [side or sides[place >= middle]]:
            if name and name != "kind":
                layouts[owner].setdefault(name, place)
    both = layouts["c"].keys() & layouts["p"].keys()
    if not {"bid", "ask"} <= both:
        raise InputError(f"row {header.number}: needs calls left of the strike, and puts right")
    return {side: {k: v for k, v in own.items() if k in both} for side, own in layouts.items()}


def _column(sheet: Sheet, body: list[Row], name: str, place: int) -> list[object]:
    cells = [row.cells[place] if place < len(row.cells) else "" for row in body]
    values: dict[str, object] = {}
    for row, cell in zip(body, cells, strict=True):
        if cell not in values:
            with within(f"row {row.number}: {name}: "):
                values[cell] = _value(sheet, name, cell)
    return [values[cell] for cell in cells]


def _value(sheet: Sheet, name: str, cell: str) -> object:
    if name in NUMBERS:
        return 0.0 if is_blank(cell) and name != "strike" else sheet.number(cell)
    if name != "maturity":
        return cell
    cell = " ".join(cell.split())
    compact = re.fullmatch(r"(20\d\d)(\d\d)(\d\d)", cell)
    day = as_date("", "-".join(compact.groups()) if compact else re.split(r"[ T]\d\d?:", cell)[0])
    if day is None:
        fix = "; a number could be days or years" * is_number(cell)
        raise InputError(f"{cell!r:.40} is not a date{fix}")
    return day.isoformat()


def _preamble(sheet: Sheet, rows: list[Row], today: date | None) -> float | None:
    """The last price above the header. A date there that is not about today draws a note."""
    text = "\n".join(cell for row in rows for cell in row.cells)
    dated, last = re.search(r"Date: (\w+ \d+, \d{4})", text), re.search(r"Last: *(\S+)", text)
    day = dated and as_date("date", dated[1])
    if day and today is None:
        raise InputError(f"needs a valuation_date; it was downloaded on {day}")
    if day and today and abs((day - today).days) > _OLDEST:
        sheet.notes.append(f"{sheet.name} was downloaded on {day}, and is used on {today}.")
    return sheet.number(last[1]) if last and is_number(last[1]) else None


def vendors_surface(chain: Chain, spot: float | None) -> Keys:
    """The chain's own implied volatilities: of the side that is out of the money, if it has one."""
    columns, best = chain.columns, dict[tuple[str, float], float]()
    if "volatility" not in columns or "maturity" not in columns:
        raise InputError("is a chain of prices; give it as chain, with its chain_exercise")
    rows = zip(*(columns[k] for k in ("maturity", "strike", "kind", "volatility")), strict=True)
    for maturity, strike, kind, volatility in rows:
        outside = (kind == "p") == (strike < (spot or chain.spot or 0))
        if volatility > 0 and (outside or (maturity, strike) not in best):
            best[maturity, strike] = volatility
    maturities, strikes = ([key[part] for key in best] for part in (0, 1))
    return {"maturity": maturities, "strike": strikes, "volatility": list(best.values())}
