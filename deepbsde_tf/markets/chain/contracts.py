"""A chain's rows as vendors name their columns, less those that say nothing of the market."""

import dataclasses
import re
from collections import Counter
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Self

import numpy as np

from deepbsde_tf._backend import Array
from deepbsde_tf.dates import Calendar, as_date
from deepbsde_tf.errors import InputError
from deepbsde_tf.limits import MAX_TABLE_ROWS
from deepbsde_tf.parameters import Keys, name_key

_HEADINGS = {
    "maturity": r"(option)?(maturity|expiry|expiration|expire|exp)(date)?|exdate",
    "strike": r"strikes?(price)?|k",
    "kind": r"(option|contract)?(kind|type|right)|callput|putcall|cp(flag)?",
    "bid": r"(best)?bid(price|px)?",
    "ask": r"(best)?(ask|offer)(price|px)?",
    "symbol": r"(contract|option|occ|local)?symbol|contract(name)?|calls|puts",
    "name": r"name|asset|ticker|root|underlying(symbol)?",
    "quoted": r"quote(date|time|datetime)|date|timestamp|updated",
    "traded": r"lasttrade(date|time)(e[ds]t)?",
    "size": r"contractsize|multiplier",
    "volatility": r"iv|impliedvol(atility)?",
}
NUMBERS = ("strike", "bid", "ask", "volatility")
_SYMBOL = re.compile(r"\W*([A-Z]+)(\d?) *(\d\d)(\d\d)(\d\d)([CP])\d{8}")  # as the OCC writes them
_STALE_DAYS = {"quoted": 5, "traded": 30}


def column_named(heading: object) -> str | None:
    squeezed = re.sub(r"[\W_]", "", str(heading).lower())
    return next((name for name, words in _HEADINGS.items() if re.fullmatch(words, squeezed)), None)


@dataclass(frozen=True)
class Contracts:
    """One entry in each array for each call or put."""

    expiries: Array  # as stated
    times: Array
    strikes: Array
    sides: Array  # 1 for a call, and -1 for a put
    bids: Array
    asks: Array

    @property
    def mids(self) -> Array:
        return 0.5 * (self.bids + self.asks)

    def only(self, rows: Array) -> Self:
        return type(self)(*(getattr(self, each.name)[rows] for each in dataclasses.fields(self)))


def long_columns(table: object) -> Keys:
    """A DataFrame, a dict of columns or a list of rows, by the names of `_HEADINGS`."""
    if isinstance(table, list | tuple) and table and all(isinstance(row, dict) for row in table):
        table = {key: [row.get(key) for row in table] for key in table[0]}
    if not hasattr(table, "items"):
        raise InputError("must be a table with the columns maturity, strike, kind, bid and ask")
    named = ((column_named(heading), values) for heading, values in table.items())
    columns = {name: list(values) for name, values in named if name and np.ndim(values) == 1}
    lengths = set(map(len, columns.values()))
    if len(lengths) > 1 or max(lengths, default=0) > 2 * MAX_TABLE_ROWS:
        raise InputError(f"its columns must have one length, of up to {2 * MAX_TABLE_ROWS:,}")
    symbols = [_SYMBOL.fullmatch(str(each).upper()) for each in columns.get("symbol", ())]
    if 2 * sum(map(bool, symbols)) > len(symbols):
        if None in symbols:
            odd = columns["symbol"][symbols.index(None)]
            raise InputError(f"the symbol {odd!r:.40} is unlike the others; mend or remove its row")
        parts = [match.groups() for match in symbols if match]
        columns.setdefault("maturity", [f"20{y}-{m}-{d}" for _, _, y, m, d, _ in parts])
        columns.setdefault("kind", [part[5] for part in parts])
        columns.setdefault("name", [part[0] for part in parts])
        columns["adjusted"] = [bool(part[1]) for part in parts]
    elif symbols and len(set(columns["symbol"])) < len(symbols) / 2:  # it is the underlying's
        columns.setdefault("name", columns["symbol"])
    for name in ("maturity", "strike", "kind", "bid", "ask"):
        if not columns.get(name):
            raise InputError(f"needs a column '{name}', with a row for each call and put")
    return columns


def contracts_of(
    columns: Keys, name: str | None, calendar: Calendar, dropped: Counter[str]
) -> Contracts:
    """One asset's, with the tightest quote of each. `dropped` counts the others by cause."""
    every = _read(columns, calendar)
    kept = _of_asset(columns, name)
    sizes = np.array([str(size) for size in columns.get("size", kept)])
    usual = Counter(sizes[kept].tolist()).most_common(1)[0][0]
    causes = {
        "expired": every.times <= 0,
        "adjusted": np.array(columns.get("adjusted", False)) | (sizes != usual),
        "without a bid or an ask": ~((every.bids > 0) & (every.asks > 0)),
        "crossed": every.bids > every.asks,
        "stale": _stale(columns, every.times, calendar.today),
    }
    for cause, applies in causes.items():
        dropped[cause] += int(np.sum(kept & applies))
        kept &= ~applies
    found = every.only(kept)
    found = found.only(np.argsort(found.asks - found.bids, kind="stable"))
    _, first = np.unique([found.times, found.strikes, found.sides], axis=1, return_index=True)
    dropped["repeated"] += len(found.times) - len(first)
    return found.only(first)


def _read(columns: Keys, calendar: Calendar) -> Contracts:
    years = {each: calendar.time("maturity", each) for each in set(columns["maturity"])}
    calendar.days.pop("maturity", None)
    sides = [{"c": 1, "p": -1}.get(str(kind)[:1].lower(), 0) for kind in columns["kind"]]
    if 0 in sides:
        raise InputError(f"kind: {columns['kind'][sides.index(0)]!r:.40} is not call or put")
    try:
        strikes, bids, asks = (np.array(columns[name], float) for name in NUMBERS[:3])
    except (TypeError, ValueError):
        raise InputError("strike, bid and ask must be numbers") from None
    if not np.all((strikes > 0) & (strikes < np.inf)) or np.isinf([bids, asks]).any():
        raise InputError("strike: must be above 0 on every row, and no number infinite")
    times = np.array([years[each] for each in columns["maturity"]])
    expiries = np.array(columns["maturity"], object)
    return Contracts(expiries, times, strikes, np.array(sides), bids, asks)


def _of_asset(columns: Keys, name: str | None) -> Array:
    """SPXW and AMD1 are of SPX and AMD. A table of one asset is taken whatever it calls that."""
    owners = [name_key(each).lstrip("^$.") for each in columns.get("name", ())]
    roots = sorted(set(owners), key=len)
    if all(root.startswith(roots[0]) for root in roots) and name_key(name) not in roots[1:]:
        return np.ones(len(columns["strike"]), bool)
    own = np.isin(owners, [name_key(name), name_key(name) + "w"])
    if not own.any():
        raise InputError(
            f"holds the options of {roots!r:.100}; give each asset one of those under names"
        )
    return own


def _stale(columns: Keys, times: Array, today: date | None) -> Array:
    """An old trade does not prove an old quote, so it counts only where most are recent."""
    stale = np.zeros(len(times), bool)
    for name in columns.keys() & _STALE_DAYS.keys() if today else ():
        assert today is not None
        texts = [re.split(r"[ T]\d\d?:", str(each))[0] for each in columns[name]]
        days = {text: as_date(name, text) or today for text in set(texts)}
        oldest = today - timedelta(_STALE_DAYS[name])
        old = np.array([not oldest <= days[text] for text in texts])
        _, expiry = np.unique(times, return_inverse=True)
        shares = np.bincount(expiry, old) / np.bincount(expiry)
        stale |= old if name == "quoted" else old & (shares[expiry] < 0.5)
    return stale
