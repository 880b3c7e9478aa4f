"""The strikes of volatilities that are quoted by delta. QuantLib has the formulas."""

from collections.abc import Callable

import numpy as np
import QuantLib as ql

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError, within
from deepbsde_tf.core.parameters import Keys, Share, Volatility, key_of, validated
from deepbsde_tf.desk.markets.drift import Drift
from deepbsde_tf.desk.schema.dates import Calendar

AT_THE_MONEY = "atm"  # It stands among the deltas for the strike of a straddle that has none.
_CONVENTIONS = {
    "forward": ql.DeltaVolQuote.Fwd,
    "spot": ql.DeltaVolQuote.Spot,
    "forward-premium": ql.DeltaVolQuote.PaFwd,
    "spot-premium": ql.DeltaVolQuote.PaSpot,
}


def strikes_at_deltas(
    columns: Keys,
    drift: Drift,
    interest: Callable[[Array], Array],
    calendar: Calendar,
    convention: object,
) -> Array:
    """Return the strike of each row of `maturity`, `delta` and `volatility`.

    A put's delta is negative. `interest` is the integral of the rate up to each time.
    """
    kind = _CONVENTIONS.get(key_of(convention).replace("_", "-"))
    if kind is None:
        raise InputError(
            "delta_convention: a surface by delta needs to know whether its deltas are in the spot "
            'or the forward, and include the premium; state delta_convention = "forward", or '
            '"spot", "forward-premium" or "spot-premium"'
        )
    with within("surface: delta: "):
        stated = [key_of(each) != AT_THE_MONEY for each in columns["delta"]]
        deltas = np.zeros(len(stated))
        deltas[stated] = [validated(Share, each) for each in columns["delta"][stated]]
        deltas /= 100 if np.abs(deltas).max() > 1 else 1
        if not np.all((np.abs(deltas) < 1) & ((deltas != 0) == stated)):
            raise InputError("must lie between 0 and 1 for a call, or -1 and 0 for a put")
    with within("surface: volatility: "):
        volatilities = np.array([validated(Volatility, each) for each in columns["volatility"]])
    times = np.maximum([calendar.time("surface", each) for each in columns["maturity"]], 1e-9)
    discounts = np.exp(-interest(times))
    foreign = discounts * drift.forward(times) / drift.spot
    rows = zip(deltas, discounts, foreign, volatilities * np.sqrt(times), strict=True)
    return np.array([_strike(kind, drift.spot, *row) for row in rows])


def _strike(
    kind: int, spot: float, delta: float, discount: float, foreign: float, deviation: float
) -> float:
    side = ql.Option.Put if delta < 0 else ql.Option.Call
    try:
        formulas = ql.BlackDeltaCalculator(side, kind, spot, discount, foreign, deviation)
        if delta == 0:
            return float(formulas.atmStrike(ql.DeltaVolQuote.AtmDeltaNeutral))
        return float(formulas.strikeFromDelta(delta))
    except RuntimeError:
        raise InputError(
            f"surface: delta: no strike has a delta of {delta:g} under this delta_convention; "
            "give a put's delta as a negative number"
        ) from None
