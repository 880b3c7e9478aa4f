"""The terms of a structured note, for its whole life."""

import dataclasses
from collections.abc import Callable, Sequence
from datetime import date
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError, check_keys, within
from deepbsde_tf.core.limits import MAX_DATES, MAX_MATURITY, MAX_PROFILE_POINTS
from deepbsde_tf.core.parameters import (
    Keys,
    Listed,
    NonNegative,
    Positive,
    Real,
    Whole,
    in_order,
    key_of,
    one_of,
    share,
    validated,
)
from deepbsde_tf.core.timeline import SAME_TIME, among, merged, passed
from deepbsde_tf.desk.contracts import fixings as past_prices
from deepbsde_tf.desk.contracts import note_amendments, note_checks
from deepbsde_tf.desk.contracts.contract import Contract, TermSheet
from deepbsde_tf.desk.contracts.fixings import Closes, Fixings, closes_of
from deepbsde_tf.desk.contracts.note_contract import EndedNote, NoteContract
from deepbsde_tf.desk.contracts.note_past import Stated, replay
from deepbsde_tf.desk.contracts.note_rules import Profile
from deepbsde_tf.desk.contracts.note_schedule import (
    DATE_KEYS,
    Level,
    Schedule,
    ScheduleBuilder,
    Shorthand,
    Times,
    as_columns,
    is_stub,
)
from deepbsde_tf.desk.contracts.note_table import NoteTable
from deepbsde_tf.desk.contracts.splits import Split, splits_in_years
from deepbsde_tf.desk.contracts.striking import Striking, initial_times
from deepbsde_tf.desk.markets import LiborMarket, Market, curves
from deepbsde_tf.desk.markets.curves import RateOrCurve
from deepbsde_tf.desk.schema.dates import (
    Calendar,
    as_date,
    as_tenor,
    is_continuous,
    is_empty,
    maturity_in_years,
    whole_number,
)
from deepbsde_tf.desk.schema.doubts import Doubt, unusual
from deepbsde_tf.desk.schema.stated import Dated

Underlying = Literal["worst", "best", "basket"]
Condition = Literal["date", "every-day", "accrual"]
Point = Annotated[tuple[Level, Annotated[NonNegative, share(20.0)]], Listed]
_USUAL_COUPON = 0.5
_SIDES = {"worst": -1, "best": 1, "basket": 0}
_DAILY_KEYS = ("barrier_dates", "coupon_days", "final_dates")
_TABLE_KEYS = (*Shorthand.model_fields, *DATE_KEYS)  # all that they say, the schedule says


class Note(Dated, Shorthand, TermSheet):
    """A note on the worst, the best or the mean of the prices over their `initial` ones.

    On a date, in order: the `barrier` is monitored; the coupon is paid, if the underlying is at or
    above its barrier; the note is called if it is at or above `autocall`; and the issuer may call
    it. At maturity it pays the notional, times underlying / `strike` if that is below 1 and the
    barrier was touched. The keys for dates, levels and amounts all fill the one `schedule`.

    >>> Note(maturity=1, coupon="8%", coupon_dates="6M", barrier=0.7).schedule.coupon
    (4.0, 4.0)
    """

    notional: Positive = 100.0
    start: Real | None = None
    maturity: Annotated[Real, Field(ge=-MAX_MATURITY, le=MAX_MATURITY)]
    underlying: Annotated[Underlying, one_of(Underlying)] = "worst"
    weights: Annotated[tuple[Annotated[NonNegative, share()], ...], Listed] | None = None
    initial: Annotated[tuple[Positive, ...], Listed] | None = None
    initial_dates: Times | None = None
    coupon_dates: Times | None = None
    coupon_start: Real = 0.0  # when the first coupon's period begins
    coupon_condition: Annotated[Condition, one_of(Condition)] = "date"
    coupon_days: Times | None = None
    memory: bool = False
    missed_coupons: Annotated[Whole, Field(ge=0, le=MAX_DATES)] | None = None
    call_dates: Times | None = None
    called: Real | None = None
    strike: Annotated[Level, Field(gt=0)] = 1.0
    barrier: Level | None = None
    barrier_dates: Literal["continuous"] | Times | None = None
    barrier_touched: bool | None = None
    buffer: Annotated[NonNegative, Field(le=1), share(1.01)] | None = None
    participation: Annotated[NonNegative, share(20.0)] | None = None
    cap: Annotated[NonNegative, share(5.0)] | None = None
    redemption: (
        Annotated[tuple[Point, ...], Field(min_length=1, max_length=MAX_PROFILE_POINTS)] | None
    ) = None
    final_dates: Times | None = None
    issuer_spread: RateOrCurve | None = None
    schedule: Schedule
    fixings: Fixings | None = None
    splits: tuple[Split, ...] | None = None

    dates_to_compare: ClassVar[tuple[str, ...]] = ()  # `carried_on` compares the whole table
    timed_keys: ClassVar[tuple[str, ...]] = (
        *("start", "maturity", "coupon_start", "schedule", "fixings", "splits", "issuer_spread"),
        *("initial_dates", "called"),
        *_DAILY_KEYS,
        *_TABLE_KEYS,
    )

    @classmethod
    def extra_keys(cls) -> tuple[str, ...]:
        return (*super().extra_keys(), *DATE_KEYS)

    @classmethod
    def as_data(cls, fields: Keys, calendar: Calendar) -> Keys:
        fields = {key: value for key, value in fields.items() if value is not None}
        check_keys(fields, [*cls.model_fields, *cls.extra_keys()])
        if "schedule" in fields:
            with within("schedule: "):
                fields["schedule"] = as_columns(fields["schedule"])
            fields.setdefault("maturity", fields["schedule"]["observation"][-1])
        if "fixings" in fields:
            fields["fixings"] = past_prices.as_table(fields["fixings"])
        return fields

    @classmethod
    def in_years(cls, fields: Keys, calendar: Calendar) -> Keys:
        if "maturity" not in fields:
            raise InputError("maturity: is required")
        note_checks.refuse_prices_as_levels(fields)
        keys, fields = fields, {k: v for k, v in fields.items() if k not in DATE_KEYS}
        fields["issuer_spread"] = curves.rates_in_years(
            "issuer_spread", keys.get("issuer_spread"), calendar
        )
        fields["fixings"] = past_prices.fixings_in_years(keys.get("fixings"), calendar)
        fields["splits"] = splits_in_years(keys.get("splits"), calendar)
        if "start" in keys:
            fields["start"] = calendar.begin(keys["start"])
        has_past = "fixings" in keys and calendar.time("maturity", keys["maturity"]) < 0
        fields["maturity"] = (
            calendar.time("maturity", keys["maturity"])
            if has_past
            else maturity_in_years(keys["maturity"], calendar)
        )
        if fields["maturity"] <= calendar.start and not (
            keys.keys() & {"initial", "fixings"} and "start" not in keys
        ):
            raise InputError(
                "maturity: must be after the start, which is today unless it is stated"
            )
        fields["initial_dates"] = initial_times(keys, calendar)
        fields["called"] = calendar.time("called", keys["called"]) if "called" in keys else None
        with within("notional: "):
            notional = validated(Positive, keys.get("notional", 100.0))
        builder = ScheduleBuilder(keys, calendar, notional)
        fields |= {"schedule": builder.schedule(), "coupon_start": builder.coupon_start}
        fields |= _dates_to_come(keys, fields["schedule"], builder)
        return fields | _daily_times(keys, calendar, builder)

    @model_validator(mode="after")
    def _keep_the_terms_together(self) -> Self:
        has_barrier, barriers = self.barrier is not None, any(self.schedule.coupon_barrier)
        daily = self.coupon_condition != "date"
        needs = {
            "missed_coupons": (self.missed_coupons, "memory = true", self.memory),
            "barrier_dates": (self.barrier_dates is not None, "a barrier", has_barrier),
            "barrier_touched": (self.barrier_touched, "a barrier", has_barrier),
            "coupon_condition": (daily, "a coupon_barrier", barriers),
            "coupon_days": (self.coupon_days, 'coupon_condition = "every-day" or "accrual"', daily),
            "cap": (self.cap is not None, "a participation", self.participation is not None),
            "weights": (self.weights, 'underlying = "basket"', self.underlying == "basket"),
        }
        for field, (stated, need, met) in needs.items():
            if stated and not met:
                raise InputError(f"{field}: has no meaning without {need}; add that, or remove it")
        shaped = self.buffer is not None or self.participation is not None
        lone_strike = self.strike != 1 and not has_barrier
        falls = np.any(np.diff([level for level, _ in self.redemption or ()]) < 0)
        total = sum(self.weights or (1.0,))
        contradictions = {
            "redemption: is a whole profile, so it takes no buffer or participation": (
                self.redemption and shaped
            ),
            "strike: without a barrier it has no part in a redemption profile or a buffer; for a "
            "geared buffer, give strike alone": lone_strike and (self.redemption or self.buffer),
            "memory: an accrual is paid in part, and leaves no coupon to remember": (
                self.memory and self.coupon_condition == "accrual"
            ),
            "redemption: its levels must not fall from one point to the next": falls,
            f"weights: must add up to 1, not {total:.6g}": abs(total - 1) > 1e-3,
        }
        for message, applies in contradictions.items():
            if applies:
                raise InputError(message)
        calls = self.schedule.column("observation")[self.schedule.column("callable")]
        if (
            self.called is not None
            and not among(np.array([self.called]), calls[calls <= SAME_TIME])[0]
        ):
            raise InputError(
                "called: must be one of the dates, up to today, on which the issuer could call; "
                "`deepbsde check` lists them"
            )
        note_checks.refuse_amounts_out_of_scale(self.schedule, self.notional)
        return self

    # As stated, on other days

    def keys_in_years(self) -> Keys:
        return {k: v for k, v in super().keys_in_years().items() if k not in _TABLE_KEYS}

    def _later(
        self, moved: Callable[[Sequence[float]], Sequence[date | float]], elapsed: float
    ) -> Keys:
        """The keys in table form, `elapsed` years on, with each list of times `moved`."""
        keys: Keys = dict.fromkeys(_TABLE_KEYS) | {
            k: v for k, v in self.keys_in_years().items() if k in self.timed_keys
        }
        lists = [(keys["schedule"], "observation"), (keys["schedule"], "payment")]
        lists += [
            (keys, name)
            for name in (*_DAILY_KEYS, "initial_dates")
            if isinstance(keys.get(name), list)
        ]
        fixings = keys.get("fixings", {})
        lists += [(fixings, name) for name in ("dates", "confirmed") if name in fixings]
        for table, name in lists:
            table[name] = moved(table[name])
        for split in keys.get("splits", ()):
            (split["date"],) = moved([split["date"]])
        if self.called is not None:
            (keys["called"],) = moved([self.called])
        keys["maturity"], keys["coupon_start"] = moved([self.maturity, self.coupon_start])
        struck_today = (
            self.start is None
            and self.schedule.observation[0] > 0
            and not np.any(self._barrier_times() < 0)
        )
        if self.start is not None or struck_today:
            keys["start"] = (self.start or 0.0) - elapsed
        return keys

    def seen_from(self, day: date) -> Keys:
        if as_date("start", self.stated().get("start")):
            return {}
        return self._later(lambda times: self.pinned(times, day), self.own_calendar().years(day))

    def years_left(self, market: Market) -> float:
        return self.maturity

    def lasting_terms(self) -> Keys:
        changing = ("confirmed", "missed_coupons", "barrier_touched", *self.timed_keys)
        terms = {name: value for name, value in self if name not in changing}
        same = self.initial is not None and len(set(self.initial)) == 1
        continuous = self.barrier_dates == "continuous"
        return terms | {
            "initial": self.initial and self.initial[: 1 if same else None],
            "barrier_dates": continuous,
        }

    def carried_on(self, earlier: "Note", spots: Array, elapsed: float) -> "Note":
        """Without a `start` of its own, it takes the run's table, which knows the note's past."""
        day = self.valuation_date
        if elapsed and day and earlier.valuation_date and day > earlier.valuation_date:
            keys = earlier.stated() | earlier.seen_from(day) | {"valuation_date": day}
        else:
            keys = earlier._later(
                lambda times: [round(time - elapsed, 12) for time in times], elapsed
            )
        keys["fixings"] = self.stated().get("fixings", keys.get("fixings"))
        keys["splits"] = self.stated().get("splits", keys.get("splits"))
        keys["issuer_spread"] = self.stated().get("issuer_spread")
        keys["called"] = self.stated().get("called", keys.get("called"))
        fixed_apart = earlier.fixings or earlier.initial_dates or (earlier.start or 0) > SAME_TIME
        initial = (
            self.initial or earlier.initial or (None if fixed_apart else tuple(spots.tolist()))
        )
        coupons = earlier.schedule.column("observation")[earlier.schedule.column("coupon") > 0]
        observed = np.any((coupons > SAME_TIME) & (coupons <= elapsed + SAME_TIME))
        # That a barrier had held says nothing of its dates since.
        is_unseen = passed(earlier._barrier_times(), elapsed)[0] > 0 or (
            elapsed > 0 and earlier.barrier_dates == "continuous"
        )
        touched = earlier.barrier_touched or (None if is_unseen else earlier.barrier_touched)
        state = {
            "initial": initial,
            "barrier_touched": touched if self.barrier_touched is None else self.barrier_touched,
            "missed_coupons": self.missed_coupons
            if self.missed_coupons is not None or observed
            else earlier.missed_coupons,
        }
        before = (
            self.replace(**dict.fromkeys(self.timed_keys) | keys | state) if elapsed else earlier
        )
        note_amendments.compare_schedules(
            self.schedule, before.schedule, "lockout" in self.stated() and self.start is None
        )
        if not elapsed or self.start is not None:
            return self.replace(
                **state,
                splits=keys["splits"],
                fixings=keys["fixings"]
                if elapsed
                else self.stated().get("fixings", earlier.stated().get("fixings")),
            )
        return before.replace(**self._amendments(before, earlier.coupon))

    def _amendments(self, before: "Note", earlier_coupon: float) -> Keys:
        """What these terms state otherwise than the run's table, which is `before`."""
        schedule = note_amendments.amended_schedule(
            self.schedule, before.schedule, self.coupon, earlier_coupon
        )
        stated = {name: (getattr(self, name), getattr(before, name)) for name in _DAILY_KEYS}
        changes = {
            name: note_amendments.amended_dates(*pair)
            for name, pair in stated.items()
            if note_amendments.dates_differ(*pair)
        }
        if schedule == before.schedule and not changes:
            return {}
        today = before.valuation_date
        in_years = before.model_copy(update={"schedule": schedule, **changes})
        if today is None:
            return in_years._later(list, 0.0)
        days = self.days_by_time() | before.days_by_time()
        return in_years._later(lambda times: [days.get(time, time) for time in times], 0.0)

    def unstated_past(self) -> str | None:
        if self.start is not None:
            return None
        if not (self.initial or self.fixings or self.initial_dates):
            return "it has no initial, and so is struck anew at today's spots"
        if not as_date("maturity", self.stated().get("maturity")):
            return "its maturity counts from today"
        return None

    # As of today

    def aligned(self, market: Market) -> "Note":
        names, note = market.asset_names(), self
        ordered = {
            name: in_order(name, getattr(self, name), names) for name in ("initial", "weights")
        }
        if any(value is not getattr(self, name) for name, value in ordered.items()):
            note = self.model_copy(update=ordered)
        spots = np.atleast_1d(np.asarray(market.x0, float))[: market.asset_count()]
        at_the_spots = note.initial is None or (
            len(note.initial) in (1, len(spots)) and np.allclose(note.initial, spots, 1e-9, 0)
        )
        if note._has_short_stub() and at_the_spots and note.fixings is None:
            return note.replace(start=self.valuation_date or 0.0)  # it is struck today
        return note

    def _has_short_stub(self) -> bool:
        """Whether a tenor put the first date next to today, with no start to say if it is one."""
        stated, rows = self.stated(), self.schedule.observation
        by_tenor = as_tenor(stated.get("coupon_dates")) or as_tenor(stated.get("call_dates"))
        unexplained = by_tenor and not stated.keys() & {"start", "coupon_start"}
        return bool(unexplained and len(rows) > 1 and is_stub(rows[0], rows[1] - rows[0]))

    def on(self, market: Market) -> Contract:
        if isinstance(market, LiborMarket):
            raise InputError("model: a note needs prices of shares, and libor has rates")
        closes = closes_of(self, market)
        notes = self.notes() + closes.doubts(self.start)
        table, struck = self._table(market.asset_count()), self._striking(closes, notes)
        running = self.initial is not None or self.fixings is not None
        stated = Stated(
            start=self.initial_dates[-1] if self.initial_dates else self.start,
            barrier_touched=self.barrier_touched,
            missed_coupons=self.missed_coupons,
            running=running,
            called=self.called,
        )
        struck.refuse_before(
            np.append(table.schedule.column("observation"), table.coupon_days), closes
        )
        if self.initial_dates and len(table.barrier_dates):
            later = table.barrier_dates > self.initial_dates[-1] + SAME_TIME
            table = dataclasses.replace(table, barrier_dates=table.barrier_dates[later])
            notes += ["The barrier counts only after the last of the initial_dates."] * (
                not later.all()
            )
        standing = replay(table, closes, struck.expected(closes.spots), stated)
        if standing.ended:
            return EndedNote(table, standing, [*notes, *standing.notes])
        stated_keys = self.stated() | {"barrier_touched": self.barrier_touched}
        warnings = note_checks.doubts(table, standing, closes.spots, stated_keys)
        return NoteContract(
            table,
            standing,
            struck,
            [*notes, *standing.notes, *unusual("coupon", self.coupon, _USUAL_COUPON), *warnings],
        )

    def _striking(self, closes: Closes, notes: list[str]) -> Striking:
        unstated = self.start is None and self.initial is None and self.initial_dates is None
        if unstated and self.schedule.observation[0] < 0:
            if closes.given:
                raise InputError("start: is needed, for the fixings to give the initial prices")
            cause = "is needed, as a date of the note is past; state the initial prices"
            notes.append(Doubt("initial", cause))
        return Striking.of(self.start, self.initial_dates, self.initial, closes, notes)

    def _barrier_times(self) -> Array:
        if self.barrier is None:
            return np.empty(0)
        listed = self.barrier_dates not in (None, "continuous")
        return np.array(self.barrier_dates if listed else [self.maturity], float)

    def _table(self, assets: int) -> NoteTable:
        weights = None
        if self.weights is not None:
            if len(self.weights) != assets:
                raise InputError(
                    f"weights: has {len(self.weights)} entries, but there are {assets} assets"
                )
            weights = np.array(self.weights) / sum(self.weights)
        spread = self.issuer_spread
        return NoteTable(
            schedule=self.schedule,
            notional=self.notional,
            side=_SIDES[self.underlying],
            weights=weights,
            strike=float(self.strike),
            profile=self._profile(),
            barrier=self.barrier,
            barrier_dates=self._barrier_times(),
            continuous=self.barrier_dates == "continuous",
            memory=self.memory,
            coupon_days=np.array(self.coupon_days or (), float),
            accrues=self.coupon_condition == "accrual",
            final_dates=np.array(self.final_dates or (), float),
            spread=None if spread is None else curves.forward_rates(spread),
        )

    def _profile(self) -> Profile | None:
        if self.redemption is not None:
            return Profile.through(np.array(self.redemption, float))
        if self.buffer is None and self.participation is None:
            return None
        if self.buffer is not None:
            points = [(0.0, self.buffer), (1 - self.buffer, 1.0)]
        elif self.barrier is None:
            points = [(0.0, 0.0), (self.strike, 1.0)]
        else:  # the barrier decides the loss
            points = [(0.0, 1.0)]
        falls = Profile.through(np.array(points))
        rate = self.participation or 0.0
        capped = [(1 + self.cap / rate, -rate)] if rate and self.cap is not None else []
        levels, slopes = np.transpose([(1.0, rate), *capped])
        return Profile(
            falls.base,
            np.append(falls.levels, levels),
            np.append(falls.slopes, slopes),
            np.append(falls.jumps, 0 * levels),
        )


def _dates_to_come(keys: Keys, schedule: Schedule, builder: ScheduleBuilder) -> Keys:
    """The fields `coupon_dates` and `call_dates`, which only show what the schedule holds."""
    rows = schedule.column("observation")
    calls = rows[(schedule.column("autocall") > 0) | schedule.column("callable")]
    coupons = [row.observation for row in builder.coupon_rows if "coupon_dates" in keys]
    found = {"coupon_dates": coupons, "call_dates": calls.tolist()}
    return {
        name: [time for time in times if time > SAME_TIME] or None for name, times in found.items()
    }


def _daily_times(keys: Keys, calendar: Calendar, builder: ScheduleBuilder) -> Keys:
    """The dates on which only prices are observed. Those of a tenor begin after the start."""
    stated = {name: keys[name] for name in _DAILY_KEYS if name in keys}
    daily = key_of(keys.get("coupon_condition", "date")) != "date"
    found: Keys = {}
    if daily:
        stated.setdefault("coupon_days", "daily")
    for name, value in stated.items():
        if name == "barrier_dates" and is_continuous(value):
            found[name] = "continuous"
            continue
        times = () if is_empty(value) else calendar.schedule(name, value, keys["maturity"])
        opens = builder.coupon_start if name == "coupon_days" else calendar.start
        found[name] = [time for time in times if time > opens + SAME_TIME or not as_tenor(value)]
    if daily:  # a coupon's own date is one of its days
        ends = [row.observation for row in builder.coupon_rows if row.coupon]
        days = merged(ends, found["coupon_days"])
        found["coupon_days"] = days[days <= max(ends, default=0.0) + SAME_TIME].tolist()
    if as_tenor(stated.get("final_dates")) or (whole_number(stated.get("final_dates")) or 0) > 1:
        cause = "these would span the note's whole life; for its last days, list them"
        calendar.notes.append(Doubt("final_dates", cause, is_confirmable=True))
    return found
