"""The LIBOR market model under the spot measure."""

from datetime import date
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.backend import Array, Tensor
from deepbsde_tf.core.errors import InputError, within
from deepbsde_tf.core.limits import MAX_ASSETS
from deepbsde_tf.core.parameters import (
    USUAL_RATE,
    USUAL_VOLATILITY,
    Keys,
    Listed,
    NonNegative,
    Positive,
    Rate,
    Volatility,
    Whole,
    one_each,
)
from deepbsde_tf.core.reuse.numeric import Numbers
from deepbsde_tf.desk.markets import curves, term_structures
from deepbsde_tf.desk.markets.correlation import unit_rows
from deepbsde_tf.desk.markets.market import Market
from deepbsde_tf.desk.schema.dates import Calendar, as_tenor, whole_number
from deepbsde_tf.desk.schema.doubts import unusual
from deepbsde_tf.desk.schema.stated import Dated

SLACK = 1e-4  # years: absorbs the rounding of a reset date in float32
_DRIFT, _LEAP = 3 / 365, 4 * 365  # years, from uneven months; and a day in every four years
_HIGHEST_RATE = 1e3
Count = Annotated[Whole, Field(ge=1, le=MAX_ASSETS)]


class LiborMarket(Dated, Market):
    """Shifted lognormal simple forward rates F_j, each for the period from T_j to T_{j+1}.

    d(F_j + shift) / (F_j + shift) = mu_j dt + volatility_j (L dW)_j until T_j. L holds the
    leading `factors` principal components of exp(-correlation_decay |T_j - T_k|). The T_j are
    multiples of `period`, or else `reset_dates`, which end with the end of the last period. In
    place of `forward`, a `discount_curve` may give the rates.
    """

    periods: Count | None = None
    period: Positive = 0.25
    reset_dates: Annotated[tuple[NonNegative, ...], Listed] | None = None
    accruals: Annotated[tuple[Positive, ...], Listed] | None = None
    forward: Annotated[tuple[Rate, ...], Listed]
    volatility: Annotated[tuple[Volatility, ...], Listed]
    shift: Annotated[Rate, Field(ge=0)] = 0.0
    correlation_decay: NonNegative = 0.1
    factors: Count = 3

    @classmethod
    def extra_keys(cls) -> tuple[str, ...]:
        return (*super().extra_keys(), "discount_curve", "accrual_day_count")

    @classmethod
    def in_years(cls, fields: Keys, calendar: Calendar) -> Keys:
        fields = {key: value for key, value in fields.items() if value is not None}
        curve, counter = fields.pop("discount_curve", None), fields.pop("accrual_day_count", None)
        listed = fields.get("reset_dates", _regular_dates(fields, calendar))
        if as_tenor(fields.get("period")):
            fields["period"] = Calendar().time("period", fields["period"])
        if listed is not None:
            if isinstance(listed, str) or not hasattr(listed, "__iter__"):
                raise InputError("reset_dates: must be a list; for even periods, give period")
            times = [calendar.time("reset_dates", each) for each in listed]
            days = [calendar.day("reset_dates", each) for each in listed]
            if times and times[0] > 0:  # the first period runs from today
                times, days = [0.0, *times], [calendar.today, *days]
            fields["reset_dates"] = times
            if counter is not None and None not in days:
                fields.setdefault(
                    "accruals", Calendar.accruals(days, calendar.day_counter(counter))
                )
        if counter is not None and "accruals" not in fields:
            raise InputError("accrual_day_count: needs a valuation_date, and dates or tenors")
        if curve is not None:
            if "forward" in fields:
                raise InputError("forward: is given both as rates and by discount_curve; keep one")
            with within("discount_curve: "):
                curve = term_structures.as_rates(curve, calendar)
            fields["forward"] = _forwards(
                curves.rates_in_years("discount_curve", curve, calendar), fields
            )
        return fields

    def seen_from(self, day: date) -> Keys:
        raise InputError(
            f"valuation_date: this curve's periods run from {self.valuation_date}; state the "
            f"forward rates of {day} in a new market"
        )

    @model_validator(mode="after")
    def _give_each_period_its_parameters(self) -> Self:
        dated = len(self.reset_dates) - 1 if self.reset_dates is not None else None
        count = self.periods or dated or max(len(self.forward), len(self.volatility))
        if not 2 <= count <= MAX_ASSETS:
            raise InputError(f"periods: the curve needs 2 to {MAX_ASSETS} of them (got {count})")
        if dated not in (None, count):
            raise InputError(
                f"reset_dates: {count} periods need {count + 1}: today, and each one's end"
            )
        if np.any(np.diff(self.reset_dates or ()) <= 10 * SLACK):
            raise InputError("reset_dates: must increase, by a day or more")
        if "factors" in self.model_fields_set and self.factors > count:
            raise InputError(f"factors: {self.factors} is more than the {count} forward rates")
        self._settle(
            periods=count,
            factors=min(self.factors, count),
            forward=one_each("forward", self.forward, count, "periods"),
            volatility=one_each("volatility", self.volatility, count, "periods"),
            accruals=self.accruals and one_each("accruals", self.accruals, count, "periods"),
        )
        if min(self.forward) + self.shift <= 0:
            raise InputError(f"forward: {min(self.forward):g} needs a shift that lifts it above 0")
        if self.shift * self.tau.max() >= 1:
            raise InputError("shift: must be below 1 / period, or bond prices can turn negative")
        return self

    @property
    def x0(self) -> Array:
        return np.array(self.forward)

    @cached_property
    def tenor(self) -> Array:
        """T_0 = 0, ..., T_n."""
        return np.array(self.reset_dates or self.period * np.arange(len(self.forward) + 1))

    @property
    def resets(self) -> Array:
        """T_j, the time at which each forward rate is fixed."""
        return self.tenor[:-1]

    @cached_property
    def tau(self) -> Array:
        """Each period's accrual."""
        return np.array(self.accruals or np.diff(self.tenor))

    @cached_property
    def root(self) -> Array:
        distance = np.abs(self.resets[:, None] - self.resets)
        values, vectors = np.linalg.eigh(np.exp(-self.correlation_decay * distance))
        leading = (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1][:, : self.factors]
        # LAPACK's choice of sign must not change what a saved run means.
        return unit_rows(leading * np.where(leading[0] < 0, -1, 1) + 1e-12)

    def loadings(self) -> Array:
        return self.root

    def numbers(self) -> Numbers:
        return {
            k: np.array(getattr(self, k)) for k in ("tenor", "tau", "root", "volatility", "shift")
        }

    def default_steps(self, maturity: float) -> int:
        """About quarterly: a quarter of 92 days is still one step."""
        return max(int(3.85 * maturity), 1)

    def _after(self, times: Any, t: Tensor, x: Tensor) -> Tensor:
        return like(like(times, x) > t + SLACK, x)

    def step(self, t: Tensor, h: Tensor, x: Tensor, xi: Tensor) -> Tensor:
        """A predictor-corrector step in ln(F + shift), with the drift

        mu_j = sigma_j sum_{k <= j, alive} rho_jk sigma_k tau_k (F_k + shift) / (1 + tau_k F_k).
        """
        loadings, tau, shift = like(self.root, x), like(self.tau, x), like(self.shift, x)
        sigma = like(self.volatility, x) * self._after(self.resets, t, x)
        earlier = loadings @ ops.transposed(loadings) * like(np.tri(x.shape[1]).T, x)
        noise = sigma * ops.sqrt(h) * self.correlate(xi) - 0.5 * sigma * sigma * h

        def drift(forward: Tensor) -> Tensor:
            return sigma * ops.matmul(
                sigma * tau * (forward + shift) / (1 + tau * forward), earlier
            )

        def moved(mu: Tensor) -> Tensor:
            # The spot measure lets rare paths explode; their discount factor is then zero anyway.
            return ops.minimum((x + shift) * ops.exp(mu * h + noise) - shift, _HIGHEST_RATE)

        first = drift(x)
        return moved(0.5 * (first + drift(moved(first))))

    def discount(self, t: Tensor, h: Tensor, x: Tensor) -> Tensor:
        """(1 + tau F)^(-h / length), for the period whose rate was fixed last."""
        tenor = like(self.tenor, x)
        current = self._after(tenor[1:], t, x) - self._after(tenor[:-1], t, x)
        growth = ops.log1p(like(self.tau, x) * x) / (tenor[1:] - tenor[:-1])
        return ops.exp(-h * ops.last_sum(current * growth)[:, None])

    def local_volatility(self, t: Tensor, x: Tensor) -> Tensor:
        return like(self.volatility, x) * self._after(self.resets, t, x) * (x + like(self.shift, x))

    def nearest_dates(self, dates: Array) -> Array:
        """Even periods and calendar dates drift apart by a few days over the years."""
        nearest = self.resets[np.abs(dates[:, None] - self.resets).argmin(axis=1)]
        return np.where(np.abs(dates - nearest) <= _DRIFT + dates / _LEAP, nearest, dates)

    def fixed_times(self, dates: Array) -> Array:
        if dates[-1] > self.resets[-1] + 1e-9:
            raise InputError(
                f"maturity: the last date must be {self._reset_name(len(self.resets) - 1)} "
                f"or earlier, one period before the curve ends (got {dates[-1]:g})"
            )
        index = np.abs(dates[:, None] - self.resets).argmin(axis=1)
        off = dates[np.abs(dates - self.resets[index]) > 1e-9]
        if len(off):
            later = int(np.searchsorted(self.resets, off[0]))
            raise InputError(
                f"exercise: {off[0]:g} is not a reset date; its neighbours are "
                f"{self._reset_name(later - 1)} and {self._reset_name(later)}"
            )
        times: Array = self.resets[: index[-1] + 1].copy()
        times[index] = dates
        return times

    def _reset_name(self, index: int) -> str:
        days = [
            self.valuation_date,
            *(d for d in self.dates_by_field().get("reset_dates", []) if d != self.valuation_date),
        ]
        known = self.valuation_date is not None and len(days) == len(self.tenor)
        return f"{days[index]} ({self.resets[index]:g})" if known else f"{self.resets[index]:g}"

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        logs = ops.log(ops.maximum(x + like(self.shift, x), 1e-9))
        return self._after(self.tenor[1:], t, x) * logs

    def bump_shapes(self) -> dict[str, tuple[int, ...]]:
        return {"vega": (len(self.forward),)}

    def bumped(self, x0: Tensor, bumps: dict[str, Tensor]) -> tuple[Market, Tensor]:
        return self.with_numbers({"volatility": like(self.volatility, x0) + bumps["vega"]}), x0

    def shifted(self, spot: float, volatility: float) -> Market:
        return self.replace(
            forward=self.x0 * (1 + spot), volatility=np.add(self.volatility, volatility)
        )

    def caveats(self) -> list[str]:
        rates = unusual("forward", self.forward, USUAL_RATE) + unusual(
            "shift", self.shift, USUAL_RATE
        )
        return self.notes() + rates + unusual("volatility", self.volatility, USUAL_VOLATILITY)


def _count(fields: Keys) -> int:
    lists = [np.size(np.asarray(fields.get(name, 0), object)) for name in ("forward", "volatility")]
    return min(whole_number(fields.get("periods")) or max(lists), MAX_ASSETS + 1)


def _regular_dates(fields: Keys, calendar: Calendar) -> list[str] | None:
    """With a valuation date, periods of whole months follow the calendar."""
    if calendar.today is None:
        return None
    months = 12 * Calendar().time("period", fields.get("period", 0.25))
    if not 0.5 < months < 1200 or abs(months - round(months)) > 1e-3:
        return None
    return [f"{round(months) * index}M" for index in range(1, _count(fields) + 1)]


def _forwards(curve: Any, fields: Keys) -> Array:
    """(P(T_j) / P(T_{j+1}) - 1) / tau_j."""
    if not isinstance(curve, curves.Curve):
        raise InputError("discount_curve: must be a curve of zero rates or of discount factors")
    even = Calendar().time("period", fields.get("period", 0.25)) * np.arange(_count(fields) + 1)
    tenor = np.array(fields.get("reset_dates", even), float)
    growth = np.diff(curves.accumulated(curves.forward_rates(curve), tenor)[:, 0])
    accruals = np.array(fields.get("accruals", np.diff(tenor)), float)
    if accruals.size not in (1, len(growth)) or not np.all(accruals > 0):
        raise InputError(f"accruals: must be {len(growth)} positive numbers, between rising dates")
    return np.asarray(np.expm1(growth) / accruals)
