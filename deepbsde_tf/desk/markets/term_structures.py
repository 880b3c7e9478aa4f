"""QuantLib's term structures, sampled as curves and as tables of quotes."""

from datetime import date, timedelta
from typing import Any

import numpy as np
import QuantLib as ql

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import Positive, validated
from deepbsde_tf.desk.markets.curves import Curve
from deepbsde_tf.desk.schema.dates import Calendar
from deepbsde_tf.desk.schema.doubts import Doubt

_RATES = (ql.YieldTermStructure, ql.YieldTermStructureHandle)
_VOLATILITIES = (ql.BlackVolTermStructure, ql.BlackVolTermStructureHandle)
_CURVE_DAYS = [*range(7, 91, 7), *range(91, 1826, 30), *range(1826, 365 * 50, 365)]
_SURFACE_DAYS = [30, 61, 91, 182, 273, 365, 547, 730, 1095, 1461, 1826, 2557, 3652]
_DEVIATIONS = np.linspace(-3, 3, 25)  # from the spot: the strikes of a sampled surface
_PROBES, _FARTHEST_STRIKE = 2000, 100  # strikes at which a surface is tried; their widest ratio
_SMILE = 1e-4  # a larger difference between the volatilities of two strikes


class _Sampler:
    """A structure as seen from the valuation date, or else from its own reference date."""

    def __init__(self, structure: ql.TermStructure, calendar: Calendar, offsets: list[int]) -> None:
        self.structure, reference = structure, structure.referenceDate().to_date()
        own = calendar if calendar.today else Calendar(reference)
        today: date = calendar.today or reference
        if today < reference:
            raise InputError(f"the term structure begins on {reference}, after the valuation_date")
        if calendar.today is None:
            calendar.notes.append(
                f"There is no valuation_date, so a term structure counts from its own, {reference}."
            )
        days = {today + timedelta(count) for count in offsets}
        days |= {day.to_date() for day in getattr(structure, "dates", list)()}
        last = min(structure.maxDate().to_date(), max(days))
        by_time = {
            own.years(day): day for day in sorted({*days, last}, reverse=True) if day <= last
        }
        self.years = np.array(sorted(time for time in by_time if time > 0))
        if not len(self.years):
            raise InputError(f"the term structure ends on {last}, which is not after today")
        self.today = ql.Date.from_date(today)
        self.days = [ql.Date.from_date(by_time[time]) for time in self.years]
        self.times = [by_time[time] if calendar.today else float(time) for time in self.years]

    def volatility(self, place: int, strike: float) -> float:
        """From today on: an older structure's variance up to today is spent."""
        spent, total = (
            self.structure.blackVariance(day, strike, True)
            for day in (self.today, self.days[place])
        )
        return float(np.sqrt(max(total - spent, 0) / self.years[place]))

    def nodes(self) -> Array | None:
        """The quoted strikes, if the variance is linear between them; QuantLib lists none."""
        low, high = self.structure.minStrike(), self.structure.maxStrike()
        if not 0 < low < high < _FARTHEST_STRIKE * low:
            return None
        strikes = np.linspace(low, high, _PROBES)
        variances = [self.structure.blackVariance(self.days[-1], k, True) for k in strikes]
        bends = np.abs(np.diff(variances, 2))
        bent = np.flatnonzero(bends > 1e-12)
        if not 0 < len(bent) < _PROBES / 4:
            return None
        kinks = np.split(bent, np.flatnonzero(np.diff(bent) > 1) + 1)
        inner = [np.average(strikes[kink + 1], weights=bends[kink]) for kink in kinks]
        return np.round([low, *inner, high], 8)

    def strikes(self, place: int, spots: Array) -> Array:
        deviation = self.volatility(place, float(spots.mean())) * self.years[place] ** 0.5
        strikes = np.geomspace(spots.min(), spots.max(), len(_DEVIATIONS))
        strikes *= np.exp(deviation * _DEVIATIONS)
        return np.unique(np.clip(strikes, self.structure.minStrike(), self.structure.maxStrike()))


def is_volatility(value: object) -> bool:
    return isinstance(value, _VOLATILITIES)


def as_rates(value: Any, calendar: Calendar) -> Any:
    """A yield term structure as a curve; anything else as it is."""
    if not isinstance(value, _RATES):
        return value
    sampler = _Sampler(value, calendar, _CURVE_DAYS)
    factors = np.array([value.discount(day, True) for day in sampler.days])
    return Curve(
        times=sampler.times, discount_factors=factors / value.discount(sampler.today, True)
    )


def as_volatilities(value: Any, calendar: Calendar, spot: Any) -> Any:
    """A volatility term structure as its curve at the money; anything else as it is."""
    if not is_volatility(value):
        return value
    sampler, spot = _Sampler(value, calendar, _CURVE_DAYS), validated(Positive, spot)
    places = range(len(sampler.days))
    smiles = (
        [sampler.volatility(place, strike) for strike in sampler.strikes(place, np.array([spot]))]
        for place in places[::8]
    )
    if max(map(np.ptp, smiles)) > _SMILE:
        cause = (
            f"has a smile, of which BlackScholes would read the strike {spot:g} alone; pass it to "
            "LocalVolatility as the surface"
        )
        calendar.notes.append(Doubt("volatility", cause, is_confirmable=True))
    return Curve(times=sampler.times, values=[sampler.volatility(place, spot) for place in places])


def as_quotes(value: Any, calendar: Calendar, spots: Any) -> Any:
    """A volatility term structure as rows of (maturity, strike, volatility); else as it is."""
    if not is_volatility(value):
        return value
    sampler = _Sampler(value, calendar, _SURFACE_DAYS)
    spots = np.array([validated(Positive, spot) for spot in np.ravel(spots)])
    nodes = sampler.nodes()
    return [
        (time, float(strike), sampler.volatility(place, strike))
        for place, time in enumerate(sampler.times)
        for strike in (sampler.strikes(place, spots) if nodes is None else nodes)
    ]
