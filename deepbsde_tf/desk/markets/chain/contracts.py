"""One asset's calls and puts, less the rows that say nothing of today's market."""

import dataclasses
from collections import Counter
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Self

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import Keys
from deepbsde_tf.desk.markets.chain.columns import CLOSING_ROOTS, is_adjusted, of_asset, roots
from deepbsde_tf.desk.schema.dates import Calendar, as_date, without_time

_STALE_DAYS = {"quoted": 92, "traded": 30}
_MOST_CROSSED, _MOST_MISORDERED, _FEW_PAIRS = 0.25, 0.35, 8  # Beyond these, no column holds prices.
_OVERNIGHT = 6.5 / 24 / 365  # years from an exchange's open to its close


@dataclass(frozen=True)
class Contracts:
    """One entry in each array for each call or put."""

    expiries: Array  # as stated
    times: Array
    strikes: Array
    sides: Array  # 1 for a call, and -1 for a put
    bids: Array
    asks: Array
    spots: Array  # as the quote was taken; NaN if the table does not say

    @property
    def mids(self) -> Array:
        return 0.5 * (self.bids + self.asks)

    @property
    def spot(self) -> float | None:
        known = self.spots[self.spots > 0]
        return float(np.median(known)) if len(known) else None

    def only(self, rows: Array) -> Self:
        return type(self)(*(getattr(self, each.name)[rows] for each in dataclasses.fields(self)))


def contracts_of(
    columns: Keys, name: str | None, calendar: Calendar, dropped: Counter[str]
) -> Contracts:
    """Return the tightest quote of each, in order, with times from the day of the `calendar`.

    `dropped` counts the others by cause.
    """
    every, kept, root = _read(columns, calendar), of_asset(columns, name), roots(columns)
    sizes = np.array([str(size) for size in columns.get("size", kept)])
    usual = Counter(sizes[kept].tolist()).most_common(1)[0][0]
    adjusted = np.isin(root, list(filter(is_adjusted, set(root))))
    at_the_open = np.isin(root, list(CLOSING_ROOTS))
    at_the_close = kept & np.isin(root, list(CLOSING_ROOTS.values()))
    causes = {
        "of another day": _of_another_day(columns, calendar),
        "expired": every.times <= 0,
        "adjusted": (adjusted & ~adjusted[kept].all()) | (sizes != usual),
        "settled at the open": at_the_open & np.isin(every.times, every.times[at_the_close]),
        "without a bid or an ask": ~((every.bids > 0) & (every.asks > 0)),
        "crossed": every.bids > every.asks,
        "stale": _stale(columns, every.times, calendar.today),
    }
    for cause, applies in causes.items():
        dropped[cause] += int(np.sum(kept & applies))
        kept &= ~applies
    if dropped["crossed"] > _MOST_CROSSED * (dropped["crossed"] + kept.sum()) + 1:
        raise InputError(
            f"in {dropped['crossed']:,} rows the bid is above the ask; check that columns names "
            "the columns of prices"
        )
    if np.any(early := kept & at_the_open):
        short = 1 - max(1 - _OVERNIGHT / every.times[early].min(), 0) ** 0.5
        calendar.notes.append(
            f"{root[early][0].upper()} options settle at the open, and are taken to last until "
            f"that day's close. At the first expiry that lowers a volatility by {short:.1%} of "
            f"itself; {CLOSING_ROOTS[root[early][0]].upper()} options settle at the close."
        )
    found = every.only(kept)
    found = found.only(np.argsort(found.asks - found.bids, kind="stable"))
    _, first = np.unique([found.times, found.strikes, found.sides], axis=1, return_index=True)
    dropped["repeated"] += len(found.times) - len(first)
    _check_order(found.only(first))
    return found.only(first)


def _check_order(quotes: Contracts) -> None:
    """Refuse prices that do not fall with a call's strike, and rise with a put's."""
    quotes = quotes.only(np.lexsort([quotes.strikes, quotes.sides, quotes.times]))
    neighbours = (np.diff(quotes.times) == 0) & (np.diff(quotes.sides) == 0)
    for name, prices in {"bid": quotes.bids, "ask": quotes.asks}.items():
        wrong = (quotes.sides[1:] * np.diff(prices) > 0)[neighbours]
        if len(wrong) >= _FEW_PAIRS and wrong.mean() > _MOST_MISORDERED:
            raise InputError(
                f"{name}: {wrong.mean():.0%} of its numbers move the wrong way with the strike, so "
                "they are no prices of these options; check columns, and the type"
            )


def _read(columns: Keys, calendar: Calendar) -> Contracts:
    days = {each: without_time(each) for each in set(columns["maturity"])}
    years = {each: calendar.time("maturity", day) for each, day in days.items()}
    calendar.days.pop("maturity", None)
    sides = np.where(np.array(columns["kind"]) == "c", 1, -1)
    try:
        strikes = np.array(columns["strike"], float)
        bids, asks = (np.array(columns.get(k) or columns["price"], float) for k in ("bid", "ask"))
        spots = np.array(columns.get("spot", np.nan * strikes), float)
    except (TypeError, ValueError):
        raise InputError("strike, bid, ask, price and spot must be numbers") from None
    if not np.all((strikes > 0) & (strikes < np.inf)) or np.isinf([bids, asks, spots]).any():
        raise InputError("strike: must be above 0 on every row, and no number infinite")
    times = np.array([years[each] for each in columns["maturity"]])
    expiries = np.array([days[each] for each in columns["maturity"]], object)
    return Contracts(expiries, times, strikes, sides, bids, asks, spots)


def _days(columns: Keys, name: str, today: date) -> Array:
    days = {each: as_date(name, without_time(each)) or today for each in set(columns[name])}
    return np.array([days[each] for each in columns[name]])


def day_of_quotes(columns: Keys, name: str | None, calendar: Calendar) -> Calendar:
    """Return the calendar of the last day, up to today, on which the asset was quoted."""
    today = calendar.today
    if "quoted" not in columns or today is None:
        return calendar
    days = _days(columns, "quoted", today)[of_asset(columns, name)]
    last = max(days[days <= today], default=date.min)
    if (today - last).days > _STALE_DAYS["quoted"]:
        raise InputError(
            f"its quotes are of {min(days)} to {max(days)}, and none is of {today} or the "
            f"{_STALE_DAYS['quoted']} days before; correct the valuation_date, or the chain's date"
        )
    if last == today:
        return calendar
    then = Calendar(**calendar.conventions | {"valuation_date": last})
    then.notes = calendar.notes
    then.notes.append(
        f"A chain was quoted on {last}, and is read as of that day. Each expiry and strike keeps "
        "that day's volatility."
    )
    return then


def _of_another_day(columns: Keys, calendar: Calendar) -> Array:
    if "quoted" not in columns or calendar.today is None:
        return np.zeros(len(columns["strike"]), bool)
    return np.asarray(_days(columns, "quoted", calendar.today) != calendar.today)


def _stale(columns: Keys, times: Array, today: date | None) -> Array:
    """An old trade does not prove an old quote, so it counts only where most are recent."""
    if "traded" not in columns or today is None:
        return np.zeros(len(times), bool)
    old = _days(columns, "traded", today) < today - timedelta(_STALE_DAYS["traded"])
    _, expiry = np.unique(times, return_inverse=True)
    return np.asarray(old & (np.bincount(expiry, old) / np.bincount(expiry) < 0.5)[expiry])
