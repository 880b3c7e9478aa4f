"""How one asset's fit responds to its quotes, its spot and its curves, to first order.

Each response is the change in the spline values, [..., slice, knot]. It is one more Gauss-Newton
step of the fit, toward the prices that the moved quotes have.
"""

import dataclasses
from functools import cached_property

import numpy as np

from deepbsde_tf.core import pillars
from deepbsde_tf.core.backend import Array
from deepbsde_tf.desk.markets import buckets
from deepbsde_tf.desk.markets.drift import Drift
from deepbsde_tf.desk.markets.smile.calibration import Descent, Fit, calibrate, descent_at, targets
from deepbsde_tf.desk.markets.smile.dupire import Dupire
from deepbsde_tf.desk.markets.smile.quotes import Quotes
from deepbsde_tf.desk.markets.smile.splines import CELLS, Slice, cubics_of

_SHIFT = 1e-4


class Calibration:
    """The fit and its responses, each made when it is first needed."""

    def __init__(self, quotes: Quotes, drift: Drift) -> None:
        self._quotes, self._drift = quotes, drift

    @cached_property
    def fit(self) -> Fit:
        return calibrate(self._quotes, self._drift)

    def response(self, greek: str) -> Array:
        return (self._bucketed if greek in pillars.NAMES else self._parallel)[greek]

    @cached_property
    def _parallel(self) -> dict[str, Array]:
        (quotes, descent), drift = descent_at(self._quotes, self._drift, self.fit), self._drift
        rho = self._to(descent, quotes, quotes, _faster(drift, np.ones(pillars.GRID[0])))
        higher = dataclasses.replace(drift, spot=drift.spot * np.exp(_SHIFT))
        following = dataclasses.replace(quotes, strikes=quotes.strikes * np.exp(_SHIFT))
        # A new fit would centre its splines on the new forwards, and so begins from moved ones.
        moved = -np.array(list(map(_slope, self.fit.slices, self.fit.values)))
        deltas = {
            name: self._to(descent, quotes, each, higher, moved) / drift.spot
            for name, each in (
                ("delta_sticky_strike", quotes),
                ("delta_sticky_moneyness", following),
            )
        }
        vega = descent.response(targets(quotes, drift)[1])
        return {"vega": vega, "rho": rho, "dividend_rho": -rho, **deltas}

    @cached_property
    def _bucketed(self) -> dict[str, Array]:
        (quotes, descent), drift = descent_at(self._quotes, self._drift, self.fit), self._drift
        by_maturity = buckets.tents(quotes.maturities)
        by_strike = buckets.tents(quotes.strikes / drift.spot, pillars.MONEYNESS)
        rho = np.zeros((pillars.GRID[0], *self.fit.values.shape))
        for pillar in np.flatnonzero(buckets.reached(quotes.maturities.max())):
            faster = _faster(drift, np.arange(len(rho)) == pillar)
            rho[pillar] = self._to(descent, quotes, quotes, faster)
        vega = descent.response(by_maturity[:, None] * by_strike * targets(quotes, drift)[1])
        return {"vega_buckets": vega, "rho_buckets": rho}

    def _to(
        self, descent: Descent, quotes: Quotes, new: Quotes, drift: Drift, guess: Array | float = 0
    ) -> Array:
        """Per unit of the shift that has made the `new` quotes and this `drift`."""
        equation = Dupire(new.maturities, new.strikes, drift, self.fit.slices)
        moved = equation.prices(self.fit.values + _SHIFT * guess) - descent.prices
        quoted = targets(new, drift)[0] - targets(quotes, self._drift)[0]
        return np.asarray(guess + descent.response((quoted - moved) / _SHIFT))


def _faster(drift: Drift, shares: Array) -> Drift:
    """With the zero rates of these buckets shifted."""

    def growth(times: Array) -> Array:
        return np.asarray(drift.growth(times) + _SHIFT * times * (shares @ buckets.tents(times)))

    return dataclasses.replace(drift, growth=growth)


def _slope(piece: Slice, values: Array) -> Array:
    """The spline [knot] that is nearest to a slice's derivative in the log price."""
    u, cubics = piece.lowest + piece.width * np.linspace(0, CELLS, 4 * CELLS), cubics_of(values)
    y = piece.centre + piece.scale * np.sinh(u)
    up, down = (piece.log_volatility(y + side * 1e-6, cubics) for side in (1, -1))
    return np.asarray(np.linalg.lstsq(piece.basis(u), (up - down) / 2e-6)[0])
