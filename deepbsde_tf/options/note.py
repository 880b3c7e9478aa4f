"""The terms of a structured note."""

import dataclasses
from datetime import date
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from deepbsde_tf._backend import Array
from deepbsde_tf.dates import (
    Calendar,
    Maturity,
    as_tenor,
    is_empty,
    maturity_in_years,
    whole_number,
)
from deepbsde_tf.errors import InputError
from deepbsde_tf.limits import MAX_DATES
from deepbsde_tf.markets import LiborMarket, Market
from deepbsde_tf.options.clauses import UNSEEN_BARRIER
from deepbsde_tf.options.contract import Contract, TermSheet
from deepbsde_tf.options.note_contract import NoteContract, ResolvedNote
from deepbsde_tf.options.timeline import SAME_TIME, merged, passed
from deepbsde_tf.parameters import (
    Keys,
    Listed,
    NonNegative,
    Positive,
    Rate,
    Real,
    Whole,
    in_order,
    one_each,
    one_of,
    share,
    unusual,
)
from deepbsde_tf.stated import Dated

Underlying = Literal["worst", "best", "basket"]
Level = Annotated[NonNegative, Field(le=100), share(5.0)]  # of the initial prices
Times = Annotated[tuple[NonNegative, ...], Listed]
_USUAL_COUPON = 0.5
_USUAL_PERFORMANCE = (0.05, 20)


class Note(Dated, TermSheet):
    """A note on the worst, the best or the mean of the prices over their `initial` ones.

    On a date, in order: the `barrier` is looked at; the `coupon` is paid, if the underlying is at
    or above `coupon_barrier`; the note redeems at the notional if it is at or above `autocall`;
    and the issuer may call it. At maturity it pays the notional, times underlying / `strike` if
    that is below 1 and the barrier was touched.

    >>> Note(maturity=1, coupon="8%", coupon_dates="6M", barrier=0.7).coupons().tolist()
    [4.0, 4.0]
    """

    notional: Positive = 100.0
    maturity: Maturity
    underlying: Annotated[Underlying, one_of(Underlying)] = "worst"
    initial: Annotated[tuple[Positive, ...], Listed] | None = None
    coupon: Annotated[Rate, Field(ge=0)] = 0.0
    coupon_dates: Annotated[Times, Field(max_length=MAX_DATES)] | None = None
    coupon_start: Annotated[Real, Field(le=0)] = 0.0  # when the running coupon's period began
    coupon_barrier: Level | None = None
    memory: bool = False
    missed_coupons: Annotated[Whole, Field(ge=0, le=MAX_DATES)] = 0
    autocall: Annotated[tuple[Level, ...], Listed] | None = None
    issuer_call: bool = False
    call_dates: Annotated[Times, Field(max_length=MAX_DATES)] | None = None
    strike: Annotated[Level, Field(gt=0)] = 1.0
    barrier: Level | None = None
    barrier_dates: Times | None = None
    barrier_touched: bool = False

    timed_keys: ClassVar[tuple[str, ...]] = (
        *("maturity", "coupon_start", "lockout", "autocall"),
        *("coupon_dates", "call_dates", "barrier_dates"),
    )

    def seen_from(self, day: date) -> Keys:
        """The lock-out has done its work on the call dates."""
        maturity, began = self.pinned([self.maturity, self.coupon_start], day)
        keys: Keys = {"maturity": maturity, "coupon_start": began, "lockout": None}
        for name in ("coupon_dates", "call_dates", "barrier_dates"):
            times = getattr(self, name)
            keys[name] = None if times is None else self.pinned(times, day)
        return keys | {"autocall": self.autocall}

    @classmethod
    def extra_keys(cls) -> tuple[str, ...]:
        return (*super().extra_keys(), "lockout")

    @classmethod
    def in_years(cls, fields: Keys, calendar: Calendar) -> Keys:
        fields = {key: value for key, value in fields.items() if value is not None}
        if "maturity" not in fields:
            return {key: v for key, v in fields.items() if not key.endswith(("_dates", "lockout"))}
        maturity, given = fields["maturity"], dict(fields)
        fields["maturity"] = maturity_in_years(maturity, calendar)
        schedules: dict[str, tuple[float, ...]] = {
            name: () if is_empty(given[name]) else calendar.schedule(name, given[name], maturity)
            for name in ("coupon_dates", "call_dates", "barrier_dates")
            if name in given
        }
        _settle_calls(fields, schedules, calendar)
        for name, times in schedules.items():
            today = name == "barrier_dates"
            noted = given.get(name, "1D")  # default call dates need no note beside the coupons'
            fields[name] = calendar.ahead(name, times, noted, today)
        past = [time for time in schedules.get("coupon_dates", ()) if time <= SAME_TIME]
        if "coupon_start" in given:
            if as_tenor(given.get("coupon_dates")):  # its past date was only a guess
                past = []
            past.append(calendar.time("coupon_start", given["coupon_start"]))
        elif past and past[-1] < -SAME_TIME and as_tenor(given["coupon_dates"]):
            calendar.notes.append(
                f"The next coupon is taken to be for a whole period, which began {-past[-1]:.3g} "
                "years ago; if it is shorter, set coupon_start."
            )
        return fields | {"coupon_start": max(past, default=0.0)}

    @model_validator(mode="after")
    def _keep_the_terms_together(self) -> Self:
        needs = {
            "missed_coupons": (self.missed_coupons > 0, "memory = true", self.memory),
            "coupon_barrier": (self.coupon_barrier is not None, "a coupon", self.coupon > 0),
            "barrier_dates": (
                self.barrier_dates is not None,
                "a barrier",
                self.barrier is not None,
            ),
            "barrier_touched": (self.barrier_touched, "a barrier", self.barrier is not None),
            "call_dates": (
                self.call_dates is not None,
                "an autocall or issuer_call = true",
                self.autocall is not None or self.issuer_call,
            ),
        }
        for field, (stated, need, met) in needs.items():
            if stated and not met:
                raise InputError(f"{field}: has no meaning without {need}; add that, or remove it")
        if self.maturity == 0:
            raise InputError("maturity: must be after today; what a note pays today counts as paid")
        return self

    def payment_times(self) -> Array:
        """The coupon dates; maturity alone if none were given."""
        return np.array([self.maturity] if self.coupon_dates is None else self.coupon_dates)

    def coupons(self) -> Array:
        """The amount of each coupon."""
        return (
            self.notional * self.coupon * np.diff(self.payment_times(), prepend=self.coupon_start)
        )

    def aligned(self, market: Market) -> "Note":
        initial = in_order("initial", self.initial, market.asset_names())
        return self if initial is self.initial else self.model_copy(update={"initial": initial})

    def lasting_terms(self) -> Keys:
        changing = ("maturity", "coupon_start", "missed_coupons", "barrier_touched", "autocall")
        terms = {k: v for k, v in self if k not in changing and not k.endswith("_dates")}
        same = self.initial is not None and len(set(self.initial)) == 1
        initial = self.initial and self.initial[: 1 if same else None]
        return terms | {"initial": initial, "autocall": self.autocall and self.autocall[-1]}

    def carried_on(self, earlier: "Note", spots: Array, elapsed: float) -> "Note":
        touched, notes = self.barrier_touched or earlier.barrier_touched, self.notes()
        changes: Keys = {"initial": self.initial or earlier.initial or tuple(spots.tolist())}
        paid, _ = passed(earlier.payment_times(), elapsed)
        began = [earlier.coupon_start, *earlier.payment_times()][min(paid, len(earlier.coupons()))]
        count, today = passed(earlier.barrier_dates or (), elapsed)
        if count > today and not touched:
            notes.append(UNSEEN_BARRIER.format(count - today, "barrier_touched"))
        if paid and self.memory and not self.missed_coupons:
            notes.append(
                "A coupon date has passed since the run; if any are owed, set missed_coupons."
            )
        levels = self.autocall or ()
        if len(levels) > 1 and levels != (earlier.autocall or ())[-len(levels) :]:
            raise InputError(f"autocall: is {levels} here, and was {earlier.autocall} in the run")
        if today:
            changes["barrier_dates"] = tuple(merged(self.barrier_dates or (), [0.0]).tolist())
        changes |= {
            "barrier_touched": touched,
            "coupon_start": min(float(began) - elapsed, 0.0),
            "missed_coupons": self.missed_coupons or (0 if paid else earlier.missed_coupons),
        }
        return self.amended([each for each in notes if "coupon_start" not in each], **changes)

    def on(self, market: Market) -> Contract:
        if isinstance(market, LiborMarket):
            raise InputError("model: a note needs prices of shares, and libor has rates")
        spots = np.atleast_1d(np.asarray(market.x0, float))[: market.asset_count()]
        initial = (
            np.array(one_each("initial", self.initial, len(spots), "assets"))
            if self.initial
            else spots
        )
        if initial.min() <= 0:
            raise InputError("initial: is needed, as the market's spots are not all above 0")
        names = {field.name for field in dataclasses.fields(ResolvedNote)}
        terms = {name: value for name, value in self if name in names}
        terms |= {"coupon_dates": self.payment_times(), "coupons": self.coupons()}
        return NoteContract(
            ResolvedNote(**terms), initial, self.notes() + self._caveats(spots / initial)
        )

    def _caveats(self, performances: Array) -> list[str]:
        found = unusual("coupon", self.coupon, _USUAL_COUPON)
        extremes = {"worst": performances.min(), "best": performances.max()}
        level = extremes.get(self.underlying, performances.mean())
        doubts = {
            "There are no coupon_dates, so the whole coupon is paid at maturity.": (
                self.coupon > 0 and self.coupon_dates is None
            ),
            "The memory has no effect, as no coupon_barrier can hold a coupon back.": (
                self.memory and self.coupon_barrier is None and not self.missed_coupons
            ),
            "The barrier lies above the strike: check that they were not swapped.": (
                (self.barrier or 0) > self.strike
            ),
            "The autocall lies below the barrier: check that they were not swapped.": (
                min(self.autocall or [np.inf]) < (self.barrier or 0)
            ),
            "The underlying is at or below the barrier today. It counts from its next date on; if "
            "it has been touched, set barrier_touched = true.": (
                self.barrier_dates is not None
                and not self.barrier_touched
                and level <= (self.barrier or 0)
            ),
            "A spot is very far from its initial price: initial takes prices, not shares.": (
                performances.min() < _USUAL_PERFORMANCE[0]
                or performances.max() > _USUAL_PERFORMANCE[1]
            ),
        }
        return found + [sentence for sentence, applies in doubts.items() if applies]


def _settle_calls(
    fields: Keys, schedules: dict[str, tuple[float, ...]], calendar: Calendar
) -> None:
    """Fill in the call dates, apply the lock-out, and drop the autocall levels of past dates."""
    stated = fields.pop("lockout", None)
    lockout = -np.inf if stated is None else calendar.time("lockout", stated)
    if lockout > fields["maturity"]:
        raise InputError(f"lockout: {lockout:g} is after maturity {fields['maturity']:g}")
    if fields.get("autocall") is None and not fields.get("issuer_call"):
        if stated is not None:
            raise InputError("lockout: has no meaning without an autocall or issuer_call = true")
        return
    source = fields.get("call_dates", fields.get("coupon_dates"))
    if source is None:
        raise InputError("call_dates: are needed, as there are no coupon_dates to take them from")
    if "call_dates" in schedules:
        times = schedules["call_dates"]
        listed = not as_tenor(source) and whole_number(source) is None
        if listed and times and times[0] < lockout - SAME_TIME:
            raise InputError(f"call_dates: {times[0]:g} is before the lockout {lockout:g}")
    else:
        times = tuple(t for t in schedules["coupon_dates"] if t < fields["maturity"] - SAME_TIME)
        if not times:
            raise InputError("call_dates: are needed, as no coupon date lies before maturity")
    times = tuple(
        t for t in times if t >= lockout - SAME_TIME and (t > SAME_TIME or not as_tenor(source))
    )
    schedules["call_dates"] = times
    levels, ahead = fields.get("autocall"), sum(time > SAME_TIME for time in times)
    if np.ndim(np.asarray(levels, object)) == 1 and len(levels) != 1:  # type: ignore[arg-type]
        levels = list(levels)  # type: ignore[arg-type]
        if len(levels) not in (len(times), ahead):
            raise InputError(
                f"autocall: has {len(levels)} levels for {len(times)} call dates; by default these "
                "are the coupon dates before maturity, from the lockout on"
            )
        fields["autocall"] = levels[len(levels) - ahead :] or levels[-1:]
