"""Term structures of rates, yields and volatilities."""

from datetime import date
from typing import Annotated, Any, Literal, NamedTuple, TypeAlias

import numpy as np
import QuantLib as ql
from pydantic import Field, PlainValidator

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.backend import Array, Tensor
from deepbsde_tf.core.errors import InputError, suggestion, within
from deepbsde_tf.core.limits import MAX_CURVE_POINTS, MAX_MATURITY, MAX_PAR_RATES
from deepbsde_tf.core.parameters import (
    Listed,
    Parameters,
    Positive,
    Rate,
    Share,
    Volatility,
    built,
    key_of,
    one_of,
    validated,
)
from deepbsde_tf.desk.markets import bootstrap
from deepbsde_tf.desk.schema.dates import Calendar, date_of
from deepbsde_tf.desk.schema.doubts import Doubt

_FREQUENCIES = {"continuous": np.inf, "simple": 0, "annual": 1, "semiannual": 2}
_FREQUENCIES |= {"quarterly": 4, "monthly": 12, "daily": 365}
Kind = Literal["zero", "par", "swap"]
_PAYMENTS = {"par": 2, "swap": 1}  # a year, by default
_NOT_REACHED = 1e6  # years
Points = Field(min_length=1, max_length=MAX_CURVE_POINTS)


class Curve(Parameters):
    """Zero rates, with flat forwards between and beyond; or implied volatilities, linear in total
    variance. `times` are years, tenors, or dates if the market has a valuation date.

    Rates may be given as `discount_factors`, or under another `compounding` and `day_count`.
    Of the `kind` "par" or "swap", they are par rates that are paid `frequency` times a year; such
    values may also be given as `par_rates`.

    >>> Curve(times=["6M", "2Y"], values=[0.05, "3%"]).values
    (0.05, 0.03)
    """

    times: Annotated[tuple[Any, ...], Points]
    values: Annotated[tuple[Share, ...], Points, Listed] | None = None
    discount_factors: Annotated[tuple[Positive, ...], Points, Listed] | None = None
    compounding: str | None = None
    day_count: Any = None
    kind: Annotated[Kind, one_of(Kind)] | None = None
    frequency: Literal[1, 2, 4, 12] | None = None

    @classmethod
    def extra_keys(cls) -> tuple[str, ...]:
        return ("par_rates",)

    def __init__(self, /, **fields: Any) -> None:
        if (par_rates := fields.pop("par_rates", None)) is not None:
            if fields.get("values") is not None or key_of(fields.get("kind")) == "zero":
                raise InputError("par_rates: take the place of values, and are not zero rates")
            fields |= {"values": par_rates, "kind": fields.get("kind") or "par"}
        if hasattr(fields.get("times"), "__array__"):
            fields["times"] = [t.item() if isinstance(t, np.number) else t for t in fields["times"]]
        super().__init__(**fields)
        given = [each for each in (self.values, self.discount_factors) if each is not None]
        if len(given) != 1:
            raise InputError("values: a curve needs either these or discount_factors")
        if len(given[0]) != len(self.times):
            raise InputError(f"values: there are {len(given[0])} for {len(self.times)} times")
        if self.kind in _PAYMENTS and (self.discount_factors or self.compounding):
            raise InputError(
                f"kind: {self.kind} rates take values, and a frequency for compounding"
            )
        if self.frequency and self.kind not in _PAYMENTS:
            raise InputError(
                'frequency: is for kind = "par" or "swap"; zero rates take compounding'
            )

    def points(self) -> tuple[Array, Array]:
        """The times and values of a curve that a market has settled."""
        return np.array(self.times, float), np.array(self.values, float)


def as_curve(value: Any) -> Curve | None:
    """The curve that a table of keys describes."""
    return built(Curve, value) if isinstance(value, dict | Curve) else None


def rates_in_years(field: str, value: Any, calendar: Calendar) -> Any:
    """A curve as continuous zero rates at increasing years; a number as it is."""
    with within(f"{field}: "):
        curve = as_curve(value)
        if curve is None:
            return value
        times, order = _times(field, curve, calendar)
        if curve.discount_factors is not None:
            if max(curve.discount_factors) > 3:
                raise InputError("discount_factors: are the value of 1, not of 100")
            rates = list(-np.log(np.take(curve.discount_factors, order)) / times[order])
        elif curve.kind in _PAYMENTS:
            rates = list(-np.log(_bootstrapped(curve, times, order, calendar)) / times[order])
        else:
            rates = _continuous(curve, times, order, calendar)
        return Curve(times=times[order], values=rates)


def volatilities_in_years(field: str, value: Any, calendar: Calendar) -> Any:
    """A curve of implied volatilities at increasing years; a number as it is."""
    with within(f"{field}: "):
        curve = as_curve(value)
        if curve is None:
            return value
        if curve.values is None or curve.compounding or curve.day_count or curve.kind:
            raise InputError("takes times and values; the other keys are for rates")
        times, order = _times(field, curve, calendar)
        values = [validated(Volatility, curve.values[index]) for index in order]
        times = times[order]
        falls = np.diff(np.square(values) * times) < -1e-12
        if falls.any():
            first = int(falls.argmax())
            raise InputError(
                f"the total variance falls from time {times[first]:g} to {times[first + 1]:g}, "
                f"which allows an arbitrage; the later volatility must be at least "
                f"{values[first] * np.sqrt(times[first] / times[first + 1]):.4g}"
            )
        return Curve(times=times, values=values)


def _times(field: str, curve: Curve, calendar: Calendar) -> tuple[Array, Array]:
    """All times in years, and the places of those after today, in order."""
    times = np.array([calendar.time("times", each) for each in curve.times])
    calendar.days.pop("times", None)
    if times.min() < 0:
        raise InputError(f"times: {curve.times[times.argmin()]} is before today; use today's curve")
    if times.max() > 2 * MAX_MATURITY:
        raise InputError(f'times: {times.max():g} is too many years; write days as "30D"')
    order = np.argsort(times, kind="stable")
    twice = np.diff(times[order]) == 0
    if twice.any():
        raise InputError(f"times: {curve.times[order[twice.argmax()]]} stands twice")
    if times.max() == 0:
        raise InputError("times: a curve needs one after today")
    return times, order[times[order] > 0]


def _bootstrapped(curve: Curve, times: Array, order: Array, calendar: Calendar) -> list[float]:
    assert curve.values is not None
    if len(order) > MAX_PAR_RATES:
        raise InputError(f"values: has more par rates than the limit of {MAX_PAR_RATES}")
    if curve.kind == "swap" and not (curve.frequency or curve.day_count):
        cause = 'state how the swaps\' fixed leg pays, as frequency = 1, day_count = "ACT/360"'
        calendar.notes.append(Doubt("frequency", cause))
    return bootstrap.discount_factors(
        calendar.today,
        [calendar.day("times", curve.times[index]) or times[index] for index in order],
        [validated(Rate, curve.values[index]) for index in order],
        curve.frequency or _PAYMENTS[curve.kind or "par"],
        None if curve.day_count is None else calendar.day_counter(curve.day_count),
    )


def _continuous(curve: Curve, times: Array, order: Array, calendar: Calendar) -> list[float]:
    assert curve.values is not None
    rates = [validated(Rate, curve.values[index]) for index in order]
    if curve.compounding is None and curve.day_count is None:
        return rates
    word = key_of(curve.compounding or "continuous").replace("_", "").replace("ally", "al")
    word = word.replace("continuously", "continuous")
    if word not in _FREQUENCIES:
        raise InputError(f"compounding: is not known; {suggestion(word, _FREQUENCIES)}")
    own = np.array([_accrual(curve, i, times[i], calendar) for i in order])
    frequency, r = _FREQUENCIES[word], np.array(rates)
    if frequency == np.inf:
        growth = r * own
    else:
        growth = np.log1p(r * own) if frequency == 0 else frequency * own * np.log1p(r / frequency)
    return list(growth / times[order])


def _accrual(curve: Curve, index: int, years: float, calendar: Calendar) -> float:
    """The time to a point under the curve's own day count."""
    if curve.day_count is None:
        return years
    counter, day = calendar.day_counter(curve.day_count), calendar.day("times", curve.times[index])
    if day is not None:
        return calendar.years(day, counter)
    return years * 365 / 360 if counter == ql.Actual360() else years


def without_past(curve: Any, earlier: Calendar, day: date) -> Any:
    """A stated number or curve, less the points whose dates are not after `day`."""
    if isinstance(curve, list):
        return [without_past(each, earlier, day) for each in curve]
    found = as_curve(curve)
    if found is None or not any(map(date_of, found.times)):
        return curve
    if found.discount_factors is not None:  # those were values on the earlier day
        years = np.array([earlier.time("times", each) for each in found.times])
        rates = -np.log(found.discount_factors) / np.maximum(years, 1e-9)
        found = Curve(times=found.times, values=rates)
    kept = [place for place, time in enumerate(found.times) if (date_of(time) or date.max) > day]
    if not kept:
        raise InputError(f"valuation_date: a curve ends before {day}; state a new one")
    times, values = (
        [column[place] for place in kept] for column in (found.times, found.values or ())
    )
    return found.replace(times=times, values=values)


class Forwards(NamedTuple):
    """A function of time that is constant between knots, for each column: arrays or tensors."""

    starts: Tensor  # [piece]; the first is 0, and the last piece has no end
    values: Tensor  # [piece, column]
    shifts: Tensor  # [piece, column]: the change in `values` for a parallel shift of the curve

    def __add__(self, bump: Tensor) -> "Forwards":
        return self._replace(values=like(self.values, bump) + like(self.shifts, bump) * bump)


Rates: TypeAlias = Forwards | Tensor  # as compiled code reads them: a curve, or flat numbers


def _columns(curves: Any, volatility: bool) -> Rates:
    """Numbers as an array, and anything with a curve in it as `Forwards`."""
    if isinstance(curves, Forwards) or not isinstance(curves, tuple | float | Curve):
        return curves  # it is in that form already
    listed = curves if isinstance(curves, tuple) else (curves,)
    if not any(isinstance(each, Curve) for each in listed):
        return np.array(curves, float)
    points = [
        each.points() if isinstance(each, Curve) else (np.ones(1), np.array([each]))
        for each in listed
    ]
    starts = np.unique(np.concatenate([[0.0], *(times[:-1] for times, _ in points)]))
    values, shifts = [], []
    for times, quoted in points:
        lengths = np.diff(times, prepend=0)
        piece = np.minimum(np.searchsorted(times, starts, side="right"), len(times) - 1)
        if volatility:
            forward = np.sqrt(np.maximum(np.diff(quoted**2 * times, prepend=0), 0) / lengths)
            shift = np.diff(quoted * times, prepend=0) / lengths / np.maximum(forward, 1e-4)
        else:
            forward, shift = np.diff(quoted * times, prepend=0) / lengths, np.ones(len(times))
        values.append(forward[piece])
        shifts.append(shift[piece])
    return Forwards(starts, np.transpose(values), np.transpose(shifts))


def forward_rates(curves: Any) -> Rates:
    """A rate, or one for each asset, as compiled code reads it."""
    return _columns(curves, volatility=False)


def forward_volatilities(curves: Any) -> Rates:
    return _columns(curves, volatility=True)


def aged_volatilities(curves: Any, last_pillar: float, years: Array) -> Forwards:
    """Return the forward volatilities that keep each pillar's implied one, `years` [column] later.

    Time itself takes sigma(0)^2 a year from a pillar's total variance w, and the quote loses
    w / T. The difference is added here, to first order.
    """
    forwards = forward_volatilities(curves)
    assert isinstance(forwards, Forwards)
    ends, variances = np.append(forwards.starts[1:], last_pillar)[:, None], forwards.values**2
    lengths = ends - forwards.starts[:, None]
    implied = np.cumsum(lengths * variances, axis=0) / ends
    added = np.diff(variances[0] - implied, axis=0, prepend=0) / lengths
    slopes = added / (2 * np.maximum(forwards.values, 1e-4))
    return forwards._replace(values=forwards.values + years * slopes)


def shifted(forwards: Rates, bump: Tensor) -> Rates:
    """After a parallel shift of the quoted curve."""
    return (forwards if isinstance(forwards, Forwards) else like(forwards, bump)) + bump


def integral(forwards: Rates, t: Tensor, h: Tensor, x: Tensor, power: int = 1) -> Tensor:
    """Of forwards^power from t to t + h, in the precision of x; it broadcasts to [row, column]."""
    curved = isinstance(forwards, Forwards)
    values, h = like(forwards.values if curved else forwards, x), like(h, x)
    values = values * values if power == 2 else values
    if not curved:
        return values * h
    starts = like(forwards.starts, x)[None] - ops.by_row(like(t, x))
    ends = ops.concat([starts[:, 1:], ops.filled(_NOT_REACHED, starts[:, :1])])
    # A step that lies within one piece gets h itself, with no rounding from t.
    last = h - slack(t, x)
    opens = ops.where(starts > slack(t, x), ops.where(starts > last, h, starts), 0)
    overlap = ops.where(ends > last, h, ends) - opens
    return ops.relu(overlap) @ values


def value_at(forwards: Rates, t: Tensor, x: Tensor) -> Tensor:
    """Just after t; it broadcasts to [row, column]."""
    if not isinstance(forwards, Forwards):
        return like(forwards, x)
    return ops.take(like(forwards.values, x), piece_at(forwards.starts, t, x))


def sampled_at(forwards: Rates, times: Array) -> Rates:
    """With one piece for each of `times`, and the same `value_at` them."""
    if not isinstance(forwards, Forwards):
        return forwards
    pieces = piece_at(forwards.starts, times, times)
    return Forwards(times, forwards.values[pieces], forwards.shifts[pieces])


def piece_at(starts: Tensor, t: Tensor, x: Tensor) -> Tensor:
    """The index [row or 1] of the last of `starts` that t has reached."""
    reached = like(starts, x)[None] <= ops.by_row(like(t, x) + slack(t, x))
    return ops.count(reached) - 1


def slack(t: Tensor, x: Tensor) -> Tensor:
    """Years by which rounding in float32 may part two times that are the same."""
    return 1e-6 * ops.maximum(like(t, x), 1)


def accumulated(forwards: Rates, times: Array) -> Array:
    """The integral from 0 to each of `times`, in NumPy: [time, column]."""
    if not isinstance(forwards, Forwards):
        return np.outer(times, forwards)
    ends = np.append(forwards.starts[1:], _NOT_REACHED)
    return np.asarray(
        np.maximum(np.minimum(times[:, None], ends) - forwards.starts, 0) @ forwards.values
    )


def raised(value: Any, shift: float) -> Any:
    """A quoted number or curve after a parallel shift."""
    if isinstance(value, Curve):
        return value.replace(values=[raised(each, shift) for each in value.values or ()])
    return type(value)(value + shift)  # a percentage stays one


def quoted(curves: Any) -> list[float]:
    """Every number that was given, whether alone or in a curve."""
    listed = curves if isinstance(curves, tuple) else (curves,)
    return [
        v for each in listed for v in (each.values or () if isinstance(each, Curve) else [each])
    ]


def _or_curve(kind: Any) -> PlainValidator:
    return PlainValidator(lambda v: v if isinstance(v, Curve) else validated(kind, v))


RateOrCurve = Annotated[Any, _or_curve(Rate)]
VolatilityOrCurve = Annotated[Any, _or_curve(Volatility)]
