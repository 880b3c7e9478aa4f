"""Closing prices of days that are past."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError, within
from deepbsde_tf.core.limits import MAX_TABLE_ROWS
from deepbsde_tf.core.parameters import (
    Keys,
    Listed,
    NonNegative,
    Parameters,
    Real,
    built,
    labels_of,
    positions,
)
from deepbsde_tf.core.timeline import SAME_TIME, among
from deepbsde_tf.desk.contracts.splits import Split, Splits
from deepbsde_tf.desk.markets import close_checks
from deepbsde_tf.desk.markets.market import Market
from deepbsde_tf.desk.schema.dates import Calendar
from deepbsde_tf.desk.schema.doubts import Doubt

_LONGEST_CLOSURE = 5.5 / 365  # years: a market that is shut for longer has fixings missing


class Source(Parameters):
    """For messages: the file of some closes, and the row of each."""

    file: str
    rows: tuple[tuple[int, ...], ...]


class Fixings(Parameters):
    """A row of `closes` for each of `dates`, with a price for each asset, or 0 if it has none."""

    dates: Annotated[tuple[Real, ...], Field(max_length=MAX_TABLE_ROWS)]
    closes: tuple[Annotated[tuple[NonNegative, ...], Listed], ...]
    names: Annotated[tuple[Annotated[str, BeforeValidator(str)], ...], Listed] | None = None
    confirmed: Annotated[tuple[Real, ...], Field(max_length=MAX_TABLE_ROWS)] | None = None
    adjusted: bool | None = None  # If it is stated, closes that look adjusted are used.
    source: Source | None = None

    def __iter__(self) -> Iterator[tuple[str, object]]:  # type: ignore[override]
        """Where the closes came from is no part of a trade."""
        return (field for field in super().__iter__() if field[0] != "source")

    @model_validator(mode="after")
    def _have_whole_rows(self) -> Self:
        widths = {len(row) for row in self.closes} | ({len(self.names)} if self.names else set())
        if len(self.dates) != len(self.closes) or len(widths) > 1:
            raise InputError("closes: needs a row for each date, with a price for each asset")
        return self


def as_table(fixings: Any) -> Any:
    """A pandas object with dates for its index, or closes by date, as the keys of `Fixings`."""
    if isinstance(fixings, dict) and "table" in fixings:
        stated = {key: value for key, value in fixings.items() if key != "table"}
        if isinstance(closes := as_table(fixings["table"]), dict):
            return closes | stated
        raise InputError("fixings: table: must be a pandas object, or a dict of closes by date")
    if hasattr(fixings, "iloc"):
        closes = np.nan_to_num(np.asarray(fixings, float).reshape(len(fixings), -1))
        columns = labels_of(fixings.T) if hasattr(fixings, "columns") else None
        return {"dates": list(fixings.index), "closes": closes.tolist(), "names": columns}
    if isinstance(fixings, dict) and "closes" not in fixings:
        return {"dates": list(fixings), "closes": list(fixings.values())}
    return fixings


def fixings_in_years(table: Any, calendar: Calendar) -> Fixings | None:
    """Those up to today, in order."""
    if table is None:
        return None
    with within("fixings: "):
        if not isinstance(table, dict | Fixings):
            raise InputError("must be closes by date: a dict, a pandas object, or in a file a path")
        keys: Keys = dict(table)
        times = [calendar.time("fixings", each) for each in keys.get("dates") or ()]
        keys |= {"dates": times, "source": built(Source, keys.get("source"))}
        if keys.get("confirmed") is not None:
            days = np.ravel(np.asarray(keys["confirmed"], object))
            keys["confirmed"] = [calendar.time("fixings", day) for day in days]
        given = Fixings(**keys)
        order = [row for row in np.argsort(times, kind="stable") if times[row] <= 0]
        source = given.source
        if source is not None and len(source.rows) == len(times):
            source = source.replace(rows=[source.rows[row] for row in order])
        return given.replace(
            dates=[times[row] for row in order],
            closes=[given.closes[row] for row in order],
            source=source,
        )


class Closes:
    """The fixings in the order of a market's assets, and in today's shares.

    Today's close is by default the spot.
    """

    def __init__(
        self,
        fixings: Fixings | None,
        splits: Sequence[Split] | None,
        market: Market,
        days: dict[float, date],
        knows_holidays: bool = False,
    ) -> None:
        self._knows_holidays = knows_holidays
        self._confirmed = np.array(fixings.confirmed or () if fixings else ())
        self.spots = np.atleast_1d(np.asarray(market.x0, float))[: market.asset_count()]
        self.given, self._days = fixings is not None, days
        self.splits = Splits(splits, market.asset_names(), len(self.spots))
        self._fixings, self._market = fixings, market
        times, prices = np.empty(0), np.empty((0, len(self.spots)))
        if fixings is not None and fixings.dates:
            times = np.array(fixings.dates)
            prices = np.array(fixings.closes)[:, _columns(fixings, market)] / self.splits.since(
                times
            )
        if not among(np.zeros(1), times[prices.all(axis=1)])[0]:
            earlier = times < -SAME_TIME
            times, prices = np.append(times[earlier], 0.0), np.vstack([prices[earlier], self.spots])
        self._times, self._prices = times, prices

    def label(self, time: float) -> str:
        return str(self._days.get(time, f"{time:.4g} years from today"))

    def doubts(self, start: float | None) -> list[str]:
        """Return what is suspect in the closes since the contract's `start`, up to the spots."""
        fixings, names, found = self._fixings, self._market.asset_names(), list[str]()
        if fixings is None or not fixings.dates:
            return []
        first = np.searchsorted(self._times, -np.inf if start is None else start - SAME_TIME)
        times = np.append(self._times[first:], 0.0)
        for asset, column in enumerate(_columns(fixings, self._market)):
            closes = np.append(self._prices[first:, asset], self.spots[asset])
            name = names[asset] if names else None
            for jump in close_checks.jumps(times, closes):
                if not among(times[[jump.place]], self._confirmed)[0]:
                    place = self._place(times, name, column, jump.place)
                    found.append(f"{place} {jump.size}. {self._fixes(times, name, jump)}")
            last = close_checks.last_adjusted(np.array(fixings.closes)[first:, column])
            if last is not None and fixings.adjusted is None:
                found.append(
                    f"{self._place(times, name, column, last)} and those before it are not in "
                    "whole cents, as later ones are, so they may be adjusted for dividends; give "
                    "the closes as traded, or state adjusted = true beside the fixings' table"
                )
        return [Doubt("fixings", cause) for cause in found]

    def _written(self, time: float) -> str:
        today = getattr(self._market, "valuation_date", None) if time == 0 else None
        return str(self._days.get(time, today or f"{time:.12g}"))

    def _confirming(self, days: Iterable[str]) -> str:
        listed = ", ".join([*map(self._written, self._confirmed.tolist()), *days])
        return f"state confirmed = [{listed}] beside the fixings' table"

    def _place(self, times: Array, name: str | None, column: int, index: int) -> str:
        assert self._fixings is not None
        dates, source, owner = self._fixings.dates, self._fixings.source, f" of {name}" * bool(name)
        if index == len(times) - 1 or times[index] not in dates:
            return f"the spot{owner}"
        close, row = f"close{owner} on {self.label(times[index])}", dates.index(times[index])
        if source is None or np.shape(source.rows) != np.shape(self._fixings.closes):
            return f"the {close}"
        return f"{source.file}, row {source.rows[row][column]}: the {close}"

    def _fixes(self, times: Array, name: str | None, jump: close_checks.Jump) -> str:
        before, time = times[jump.place - 1], times[jump.place]
        if np.any((self.splits.times > before) & (self.splits.times <= time)):
            return "Its entry in splits is wrong, or the closes were adjusted for it already"
        day, asset = self._written(time), f'asset = "{name}", ' if name else ""
        others = f"a slip or in another unit, correct it; if it is real, {self._confirming([day])}"
        if jump.ratio is None:
            return f"If that is {others}"
        split = f"splits = [{{ {asset}date = {day}, ratio = {jump.ratio:.4g} }}]"
        return f"If that is a split, state {split}; if it is {others}"

    def at(self, time: float) -> Array | None:
        """Every asset's close; None if one is missing."""
        row = int(np.searchsorted(self._times, time - SAME_TIME))
        found = row < len(self._times) and self._times[row] <= time + SAME_TIME
        return self._prices[row] if found and self._prices[row].all() else None

    def needed(self, time: float, purpose: str) -> Array:
        prices = self.at(time)
        if prices is None:
            raise InputError(
                f"fixings: a close of every asset is needed on {self.label(time)}, {purpose}; add "
                "that row"
            )
        return prices

    def without_holidays(self, times: Array, notes: list[str]) -> Array:
        """Daily `times` up to today, less those that lie in a short gap between two closes."""
        whole = np.concatenate([[-np.inf], self._times[self._prices.all(axis=1)]])
        gaps = np.diff(whole)[np.searchsorted(whole, times - SAME_TIME) - 1]
        holidays = ~among(times, whole[1:]) & (gaps <= _LONGEST_CLOSURE)
        days = (self._days.get(time) for time in times[holidays & ~among(times, self._confirmed)])
        skipped = [day for day in days if day is not None and day.weekday() < 5]
        if skipped and self._knows_holidays:
            cause = (
                f"a close is missing on {len(skipped)} business day(s), first {skipped[0]}; add "
                f"those rows, or if the market was shut, {self._confirming(map(str, skipped))}"
            )
            notes.append(Doubt("fixings", cause))
        elif skipped:
            notes.append(
                f"The fixings have no close on {len(skipped)} weekday(s), first {skipped[0]}; "
                "those were taken for holidays."
            )
        return np.asarray(times[~holidays])

    def since(self, start: float) -> Array:
        """The times of all closes after `start`, with that of any day in a gap too long."""
        times = self._times[self._times > start + SAME_TIME]
        gaps = np.diff(times, prepend=start) > _LONGEST_CLOSURE
        return np.union1d(times, times[gaps] - 1 / 365)


def closes_of(terms: Any, market: Market) -> Closes:
    """Return the closes of an `Option`, a `Note` or a `Script`."""
    knows_holidays = terms.own_calendar().lists_holidays
    return Closes(terms.fixings, terms.splits, market, terms.days_by_time(), knows_holidays)


def _columns(fixings: Fixings, market: Market) -> list[int]:
    """Of each of the market's assets."""
    width, count = len(fixings.closes[0]), market.asset_count()
    names: Sequence[str] | None = market.asset_names()
    if names and fixings.names and not (count == 1 == len(fixings.names)):
        with within("fixings: "):
            return positions(names, fixings.names, "has no prices of")
    if width != count:
        raise InputError(
            f"fixings: has {width} assets, and the market {count}; give the assets names"
        )
    if count > 1 and fixings.names:
        raise InputError("names: are needed in the market, to match its assets to the fixings")
    return list(range(count))
