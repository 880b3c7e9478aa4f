"""A payoff with its exercise schedule and its clauses."""

import reprlib
from collections.abc import Callable
from datetime import date
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from deepbsde_tf.core.backend import Array, Tensor
from deepbsde_tf.core.errors import InputError, suggestion, within
from deepbsde_tf.core.limits import MAX_DATES, MAX_MATURITY, MAX_RIGHTS
from deepbsde_tf.core.parameters import Keys, NonNegative, Parameters, Real, Whole, built
from deepbsde_tf.core.timeline import SAME_TIME, among, merged, passed
from deepbsde_tf.desk.contracts.clauses import Average, Barrier
from deepbsde_tf.desk.contracts.contract import Contract, TermSheet
from deepbsde_tf.desk.contracts.fixings import Fixings, as_table, closes_of, fixings_in_years
from deepbsde_tf.desk.contracts.option_contract import OptionContract
from deepbsde_tf.desk.contracts.option_past import after_splits, average_after, barrier_after
from deepbsde_tf.desk.contracts.payoffs import FunctionPayoff, OnUnderlying, Payoff
from deepbsde_tf.desk.contracts.splits import Split, splits_in_years
from deepbsde_tf.desk.markets import Market
from deepbsde_tf.desk.schema.dates import (
    Calendar,
    Maturity,
    as_date,
    as_tenor,
    is_continuous,
    is_empty,
    maturity_in_years,
    whole_number,
)
from deepbsde_tf.desk.schema.doubts import Doubt
from deepbsde_tf.desk.schema.stated import Dated

Exercise = str | int | tuple[float, ...]
_STYLES = ("european", "american")
_CLAUSES: dict[str, type[Barrier | Average]] = {"barrier": Barrier, "average": Average}
_SO_FAR = {True: "mean since the start", False: "extreme since the start"}
_FEW_JUMPS = 64  # more dates than these are left to the extrapolation
_JUST_BEFORE = 2e-5  # of a dividend's time, and at least this many years: some ten minutes
_UNSEEN_BARRIER = Doubt(
    "barrier.touched",
    "some of the barrier's dates are past; state touched = false in it if it has held, or "
    "touched = true, or give the option fixings",
)


def _parse_payoff(value: Any) -> Payoff:
    if isinstance(value, Payoff):
        return value
    if callable(value) and not isinstance(value, type):
        return FunctionPayoff(value)
    raise InputError(f"must be a payoff such as Put(strike=100), or a function (got {value!r})")


def _exercise_in_years(value: Any, maturity: Any, calendar: Calendar) -> Exercise:
    count = whole_number(value)
    if count is not None and not calendar.start:
        if not 1 <= count <= MAX_DATES:
            raise InputError(f"exercise: must be 1 to {MAX_DATES} periods (got {count})")
        return count
    if isinstance(value, str) and not (count or as_tenor(value) or as_date("exercise", value)):
        style = value.strip().lower()
        if style in _STYLES:
            return style
        fix = "for a Bermudan option, say when" if "bermud" in style else suggestion(style, _STYLES)
        raise InputError(
            f'exercise: {reprlib.repr(value)} is not "european", "american", a whole number of '
            f'periods, a tenor such as "3M", or a list of times; {fix}'
        )
    times = calendar.schedule("exercise", value, maturity)
    if times[0] < 0 and calendar.today is None and not (as_tenor(value) or calendar.start):
        raise InputError(f"exercise: {times[0]:g} is not between 0 and maturity")
    times = calendar.ahead("exercise", times, times if calendar.start else value, today=True)
    if len(times) > MAX_DATES:
        raise InputError(f"exercise: must have 1 to {MAX_DATES} times (got {len(times)})")
    return times or "european"


def _window_in_years(barrier: Barrier, maturity: Any, calendar: Calendar) -> Barrier:
    stated = {k: v for k, v in barrier.stated().items() if k in ("start", "end") and v is not None}
    if not stated:
        return barrier
    times = {name: calendar.time(f"barrier {name}", value) for name, value in stated.items()}
    last = calendar.time("maturity", maturity)
    if times.get("end", last) > last + SAME_TIME:
        raise InputError(f"barrier: end: {times['end']:g} is after maturity {last:g}")
    if times.get("start", calendar.start) > times.get("end", last) + SAME_TIME:
        raise InputError("barrier: start: is after its end, or after maturity")
    return barrier.replace(**times)


def _clause_in_years(
    name: str,
    clause: Barrier | Average | None,
    maturity: Any,
    calendar: Calendar,
    has_fixings: bool,
) -> Barrier | Average | None:
    """With its dates in years: those still to come, and past ones too if fixings will fill them."""
    if isinstance(clause, Barrier):
        clause = _window_in_years(clause, maturity, calendar)
    if isinstance(clause, Barrier) and clause.is_continuous:
        first = calendar.start if clause.start is None else clause.start
        if first < 0 and not (has_fixings or clause.is_past_known):
            calendar.notes.append(_UNSEEN_BARRIER)
    if clause is not None and clause.is_continuous:
        return clause.replace(dates="continuous")
    if clause is None or clause.dates is None or is_empty(clause.dates):
        return clause
    field = f"{name} dates"
    times = calendar.schedule(field, clause.dates, maturity)
    if as_tenor(clause.dates):
        times = tuple(time for time in times if time > calendar.start + SAME_TIME)
    if isinstance(clause, Barrier) and times:
        times = tuple(np.array(times)[clause.is_open(np.array(times))].tolist())
        if not (times or (clause.end is not None and clause.end < 0)):
            raise InputError("barrier: none of its dates lies between its start and its end")
    if has_fixings:
        return clause.replace(dates=times)
    if isinstance(clause, Barrier):
        if times and times[0] < 0 and not clause.is_past_known:
            calendar.notes.append(_UNSEEN_BARRIER)
        return clause.replace(dates=calendar.ahead(field, times, times, today=True))
    gone = sum(time < 0 for time in times)
    # Today's fixing is the spot, unless `past` has it already.
    ahead = calendar.ahead(field, times, times, today=len(clause.past) <= gone or not gone)
    dropped = len(times) - len(ahead)
    if dropped and dropped != len(clause.past):
        raise InputError(
            f"average: past: {dropped} of its dates are past, but it has {len(clause.past)} "
            "fixings; give one for each, or give the option fixings"
        )
    if clause.past and not gone and 0 in ahead:
        cause = "today is among its dates; if the last of past is today's fixing, leave today out"
        calendar.notes.append(Doubt("average", cause, is_confirmable=True))
    return clause.replace(dates=ahead)


class Option(Dated, TermSheet):
    """The right to take `payoff`, `rights` times and at most once on a date.

    `min_rights` of them must be used, even at a loss.

    `exercise` is "european"; N, for 0, T/N, ..., T; a tenor or a list of times, for those and
    maturity; or "american". No exercise is allowed before `lockout`. A time is a number of years,
    a tenor, or a date if a `valuation_date` is given.

    >>> from deepbsde_tf import Put
    >>> Option(Put(strike=100), maturity=1.0, exercise=4, lockout=0.5).dates.tolist()
    [0.5, 0.75, 1.0]
    """

    payoff: Annotated[Payoff, PlainValidator(_parse_payoff)]
    maturity: Maturity
    exercise: Exercise = "european"
    lockout: NonNegative = 0.0
    rights: Annotated[Whole, Field(ge=1, le=MAX_RIGHTS)] = 1
    min_rights: Annotated[Whole, Field(ge=0, le=MAX_RIGHTS)] | None = None
    barrier: Barrier | None = None
    average: Average | None = None
    start: Real | None = None
    fixings: Fixings | None = None
    splits: tuple[Split, ...] | None = None

    timed_keys: ClassVar[tuple[str, ...]] = (
        "maturity",
        "exercise",
        "lockout",
        "start",
        "fixings",
        "splits",
        *_CLAUSES,
    )

    def __init__(
        self, payoff: Payoff | Callable[[Tensor], Tensor] | None = None, **fields: Any
    ) -> None:
        super().__init__(payoff=payoff, **fields)

    @classmethod
    def as_data(cls, fields: Keys, calendar: Calendar) -> Keys:
        barrier = fields.get("barrier")
        if isinstance(barrier, Barrier):  # what it leaves unsaid, a revaluation takes from its run
            fields = fields | {"barrier": barrier.stated()}
        return fields | {"fixings": as_table(fields.get("fixings"))}

    @classmethod
    def in_years(cls, fields: Keys, calendar: Calendar) -> Keys:
        if "maturity" not in fields:
            return {key: value for key, value in fields.items() if key != "exercise"}
        fields, maturity = dict(fields), fields["maturity"]
        fields["fixings"] = fixings_in_years(fields["fixings"], calendar)
        fields["splits"] = splits_in_years(fields.get("splits"), calendar)
        if fields.get("start") is not None:
            fields["start"] = calendar.begin(fields["start"])
        fields["maturity"] = maturity_in_years(maturity, calendar)
        if "lockout" in fields:
            lockout = calendar.time("lockout", fields["lockout"])
            fields["lockout"] = max(lockout, 0.0) if calendar.today or calendar.start else lockout
        if "exercise" in fields:
            fields["exercise"] = _exercise_in_years(fields["exercise"], maturity, calendar)
        for name, kind in _CLAUSES.items():
            with within(f"{name}: "):
                clause = built(kind, fields.get(name))
            fields[name] = _clause_in_years(
                name, clause, maturity, calendar, fields["fixings"] is not None
            )
        return fields

    def seen_from(self, day: date) -> Keys:
        maturity, lockout = self.pinned([self.maturity, self.lockout], day)
        keys: Keys = {"maturity": maturity, "lockout": lockout}
        if self.start is not None:
            keys["start"] = self.start - self.own_calendar().years(day)
        if self.fixings is not None:
            keys["fixings"] = dict(self.fixings) | {
                "dates": self.pinned(self.fixings.dates, day),
                "confirmed": self.pinned(self.fixings.confirmed or (), day) or None,
            }
        if self.splits is not None:
            keys["splits"] = [
                dict(s) | {"date": self.pinned([s.date], day)[0]} for s in self.splits
            ]
        if not isinstance(self.exercise, str):
            keys["exercise"] = self.pinned(self._schedule().tolist(), day)
        for name in _CLAUSES:
            if (clause := getattr(self, name)) is not None and not is_continuous(clause.dates):
                dates = self.pinned(self._dates_of(clause).tolist(), day)
                # Fixings that are already made need past dates, to be counted with later ones.
                made = [-MAX_MATURITY - place for place in range(len(getattr(clause, "past", ())))]
                keys[name] = clause.replace(dates=[*made, *dates])
        for name in ("start", "end"):
            if (time := getattr(self.barrier, name, None)) is not None:
                barrier: Any = keys.get("barrier", self.barrier)
                keys["barrier"] = barrier.replace(**{name: self.pinned([time], day)[0]})
        if self.barrier is not None and not self.barrier.touched:
            # That it had held until the earlier day says nothing of the days since.
            barrier = keys.get("barrier", self.barrier).stated()
            keys["barrier"] = {key: value for key, value in barrier.items() if key != "touched"}
        return keys

    @model_validator(mode="after")
    def _keep_the_terms_together(self) -> Self:
        if self.lockout > self.maturity:
            raise InputError(f"lockout: {self.lockout:g} is after maturity {self.maturity:g}")
        for name, clause in {"barrier": self.barrier, "average": self.average}.items():
            if clause is not None and not isinstance(self.payoff, OnUnderlying):
                raise InputError(
                    f"{name}: needs a call or a put on an underlying; for a payoff of your own, "
                    "write a Contract"
                )
            if clause is not None and clause.dates is None and self.is_american():
                raise InputError(f'{name}: needs dates, such as "daily", under american exercise')
        if self.average is not None:
            self._check_average(self.average)
        if self.rights > 1 and self.is_american():
            raise InputError("rights: need dates to be used on; give exercise a schedule")
        if self.min_rights and self.is_american():
            raise InputError("min_rights: need dates to be used on; give exercise a schedule")
        if (self.min_rights or 0) > min(self.rights, len(self.dates)):
            raise InputError(
                f"min_rights: {self.min_rights} cannot be used, with {self.rights} right(s) and "
                f"{len(self.dates)} date(s); state those that are still owed"
            )
        if self.rights > len(self.dates):
            self._notes.append(
                f"There are {self.rights} rights, but only {len(self.dates)} date(s)."
            )
        return self

    def _check_average(self, average: Average) -> None:
        if type(self.payoff).intrinsic is not OnUnderlying.intrinsic:
            raise InputError("average: would bypass this payoff's own intrinsic; write a Contract")
        if not average.past and not len(self._dates_of(average)):
            raise InputError("average: has no fixing, past or to come")
        has_begun = (self.start or 0) < -SAME_TIME
        if average.is_continuous and has_begun and not average.past:
            raise InputError(f"average: past: is needed; state the {_SO_FAR[average.is_mean]}")
        if average.is_continuous and average.is_mean and len(average.past) > has_begun:
            raise InputError(
                "average: past: of a continuous mean is one number, the mean since the option's "
                "start; state both"
            )
        if average.kind == "geometric" and min(average.past, default=1) <= 0:
            raise InputError("average: past: a geometric mean needs fixings above 0")

    def _schedule(self) -> Array:
        if isinstance(self.exercise, int):
            times = self.maturity * np.arange(self.exercise + 1) / self.exercise
        else:
            times = np.array(self.exercise if isinstance(self.exercise, tuple) else ())
        times = np.append(times[times >= self.lockout - SAME_TIME], self.maturity)
        return times[np.append(np.diff(times) > SAME_TIME, True)]

    def _dates_of(self, clause: Barrier | Average | None) -> Array:
        if isinstance(clause, Barrier) and clause.is_continuous:
            ends = np.array(
                [clause.start or 0.0, self.maturity if clause.end is None else clause.end]
            )
            return ends[ends > 0] if self.maturity else ends[-1:].clip(0)
        if clause is not None and clause.is_continuous:
            return merged([0.0, self.maturity], [max(self.start or 0.0, 0.0)])
        if clause is None or clause.dates is not None:
            return np.array(() if clause is None else clause.dates, float)
        times = self._schedule()
        times = times[clause.is_open(times)] if isinstance(clause, Barrier) else times
        return times[times > 0] if self.maturity else times

    @property
    def dates(self) -> Array:
        """The exercise times in order, maturity last; maturity alone for an American option."""
        times = self._schedule()
        if self.average is None or self.average.past:
            return times
        if self.average.is_continuous:
            return times[times >= (self.start or 0.0) - SAME_TIME]
        return times[times >= self._dates_of(self.average)[0] - SAME_TIME]

    def aligned(self, market: Market) -> "Option":
        payoff = self.payoff.aligned(market)
        option = self if payoff is self.payoff else self.model_copy(update={"payoff": payoff})
        option = option._with_its_past(market)
        # Where both are on calendar dates they must agree; where one is, a few days are rounding.
        on_dates = bool(self.dates_by_field()), getattr(market, "valuation_date", None) is not None
        if not any(on_dates) or (all(on_dates) and not isinstance(self.exercise, int)):
            return option
        nearest = market.nearest_dates(self.dates)
        days = 365 * np.abs(nearest - self.dates).max()
        if days < 1e-6:
            return option
        update = {
            "exercise": tuple(nearest.tolist()),
            "maturity": float(nearest[-1]),
            "lockout": 0.0,
        }
        moved = f"Exercise dates were moved to the model's own dates, by up to {days:.1f} days."
        return option.amended([*option.notes(), moved], **update)

    def _with_its_past(self, market: Market) -> "Option":
        """With what the fixings and today's spots say in the place of past dates."""
        continuous = self.barrier is not None and self.barrier.is_continuous
        has_past = self.fixings is not None or self.splits is not None
        if not isinstance(self.payoff, OnUnderlying) or not (has_past or continuous):
            if self.splits:
                raise InputError("splits: need a call or a put; adjust a payoff of your own in it")
            return self
        closes = closes_of(self, market)
        notes = self.notes() + closes.doubts(self.start)
        self.payoff.on(market)
        ratios = closes.splits.since(np.array([-np.inf if self.start is None else self.start]))[0]
        payoff, barrier, average = after_splits(
            self.payoff, self.barrier, self.average, ratios, notes
        )
        if barrier is not None:
            barrier = barrier_after(barrier, payoff, closes, self.start, notes)
        if average is not None and closes.given:
            average = average_after(average, payoff, closes, notes)
        if not has_past and barrier == self.barrier:
            return self
        changes = {"payoff": payoff, "barrier": barrier, "average": average}
        return self.amended(notes, fixings=None, splits=None, **changes)

    def on(self, market: Market) -> Contract:
        return self._contract(market, np.empty(0))

    def _contract(self, market: Market, escapes: Array) -> Contract:
        return OptionContract(
            self.payoff.on(market),
            self.dates,
            (self.min_rights or 0, self.rights),
            (self.barrier, self._dates_of(self.barrier)),
            (self.average, self._dates_of(self.average)),
            escapes,
            self.start or 0.0,
            [
                *self.notes(),
                *self.payoff.caveats(),
                *self._clauses_without_dates(),
                *self._doubts_of_barrier(market),
            ],
        )

    def _clauses_without_dates(self) -> list[str]:
        cause = (
            'is needed; state when it looks at the price, as dates = "daily", a list, or 1 for '
            "maturity alone"
        )
        clauses = {name: getattr(self, name) for name in _CLAUSES}
        return [
            Doubt(f"{name}.dates", cause)
            for name, clause in clauses.items()
            if clause is not None and clause.dates is None
        ]

    def _doubts_of_barrier(self, market: Market) -> list[str]:
        barrier = self.barrier
        if barrier is None:
            return []
        assert isinstance(self.payoff, OnUnderlying)
        today = self.payoff.underlying_of(np.atleast_1d(market.x0)[: market.asset_count()])
        if 0 < (highest := barrier.sides[-1][1]) < 0.02 * today:
            cause = (
                f"{highest:g} is a price, and not a share of the underlying's {today:g}; "
                f"for that share, write {highest * today:.6g}"
            )
            return [Doubt("barrier.level", cause, is_confirmable=True)]
        distance, level = barrier.nearest(today)
        is_beyond = distance <= 0 and barrier.is_open(np.zeros(1))[0]
        dates = self._dates_of(barrier)
        if is_beyond and not barrier.is_past_known and len(dates) > 1 and dates[0] > SAME_TIME:
            cause = (
                f"the underlying, {today:g}, is at or beyond the barrier {level:g}; state "
                "touched = true in it, or touched = false if it counts from its next date on"
            )
            return [Doubt("barrier.touched", cause)]
        return []

    def is_american(self) -> bool:
        return self.exercise == "american"

    def american_dates(self, market: Market, shares: Array) -> Array:
        """The exercise value jumps at a dividend, a fixing or a knock-in, so each brings a date."""
        drops = market.dividend_times()
        drops = drops[drops <= self.maturity + SAME_TIME]
        jumps = [drops, drops - _JUST_BEFORE * np.maximum(drops, 1)]
        for clause in (
            self.average,
            self.barrier if self.barrier and self.barrier.knocks_in else None,
        ):
            if len(self._dates_of(clause)) <= _FEW_JUMPS:
                jumps.append(self._dates_of(clause))
        times = np.concatenate(jumps)
        return merged(
            self.lockout + shares * (self.maturity - self.lockout), times[times > self.lockout]
        )

    def bermudan(self, market: Market, dates: Array) -> Contract:
        """An American holder who is about to be knocked out exercises a moment before."""
        option = self.model_copy(update={"exercise": tuple(dates.tolist())})
        observations = self._dates_of(self.barrier)
        # A dividend that takes the price across the barrier leaves no such moment.
        escapes = observations[
            (observations > option.dates[0]) & ~among(observations, market.dividend_times())
        ]
        return option._contract(market, escapes)

    def unstated_past(self) -> str | None:
        stated = self.stated()
        if self.start is not None:
            return None
        if not as_date("maturity", stated.get("maturity")):
            return "its maturity counts from today"
        clauses = [stated.get(name) or {} for name in _CLAUSES]
        schedules = [stated.get("exercise"), *(clause.get("dates") for clause in clauses)]
        window = [clauses[0].get("start"), clauses[0].get("end")]
        if is_continuous(schedules[2]) or any(t and not as_date("barrier", t) for t in window):
            return "its dates count from today"
        if any(whole_number(each) is not None for each in schedules) or as_tenor(schedules[2]):
            return "its dates count from today"
        if as_tenor(stated.get("lockout")):
            return "its lockout counts from today"
        is_watched = as_tenor(schedules[1]) or is_continuous(schedules[1])
        if is_watched and self.barrier is not None and not self.barrier.is_past_known:
            return "its barrier is watched only from today"
        return None

    def lasting_terms(self) -> Keys:
        payoff = self.payoff
        terms = dict(payoff) if isinstance(payoff, Parameters) else {}
        terms.pop("settlement", None)  # it changes no price
        return terms | {
            "payoff": getattr(payoff, "function", type(payoff).__name__),
            "exercise": "american" if self.is_american() else "on dates",
            "barrier": self.barrier
            and (self.barrier.kind, self.barrier.level, self.barrier.rebate),
            "average": self.average and self.average.kind,
        }

    def carried_on(self, earlier: "Option", spots: Array, elapsed: float) -> "Option":
        if self.rights > earlier.rights:
            raise InputError(
                f"rights: are {self.rights} here, and were {earlier.rights} in the run"
            )
        changes, notes = Keys(), self.notes()
        if elapsed and passed(earlier._schedule(), elapsed)[1] and not self.is_american():
            # Stated anew by a tenor, the schedule has lost the date that is today.
            changes |= {"exercise": tuple(merged(self._schedule(), [0.0]).tolist()), "lockout": 0.0}
        if self.barrier is not None and earlier.barrier is not None:
            count, today = passed(earlier._dates_of(earlier.barrier), elapsed)
            says = self.barrier.is_past_known and (self is not earlier or not elapsed)
            touched = self.barrier.touched if says else earlier.barrier.touched
            observations = tuple(merged(self._dates_of(self.barrier), [0.0] * today).tolist())
            if self.barrier.is_continuous:
                count, today = int(elapsed > (earlier.barrier.start or 0.0)), False
            kept = self.barrier.dates if self.barrier.is_continuous else observations
            changes["barrier"] = self.barrier.replace(dates=kept, touched=touched)
            if count > today and not (touched or says):
                notes.append(_UNSEEN_BARRIER)
            elif touched and _UNSEEN_BARRIER in notes:
                notes.remove(_UNSEEN_BARRIER)
        if self.average is not None and earlier.average is not None:
            changes["average"] = self._average_since(earlier, elapsed)
        return self.amended(notes, **changes)

    def _average_since(self, earlier: "Option", elapsed: float) -> Average:
        """Today's fixing is the spot; the ones before it only the user knows."""
        assert self.average is not None
        assert earlier.average is not None
        if self.average.is_continuous:
            if elapsed > (earlier.start or 0.0) and elapsed and not self.average.past:
                raise InputError(
                    "average: past: is needed, with the option's start; state the "
                    f"{_SO_FAR[self.average.is_mean]}"
                )
            return self.average
        count, today = passed(earlier._dates_of(earlier.average), elapsed)
        past, dates = self.average.past or earlier.average.past, self._dates_of(self.average)
        missing = len(earlier.average.past) + count - len(past)
        if missing not in (0, today):
            raise InputError(
                f"average: past: has {len(past)} fixings, but {len(past) + missing} have been made "
                "by now; give them all"
            )
        if elapsed:
            dates = merged(dates[dates > 0], [0.0] * missing)
        return self.average.replace(past=past, dates=tuple(dates.tolist()))
