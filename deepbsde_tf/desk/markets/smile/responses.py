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
from deepbsde_tf.desk.markets.market import AGEING, BEND, STICKY_STRIKE
from deepbsde_tf.desk.markets.smile.calibration import Descent, Fit, calibrate, descent_at, targets
from deepbsde_tf.desk.markets.smile.dupire import Dupire
from deepbsde_tf.desk.markets.smile.quotes import Quotes
from deepbsde_tf.desk.markets.smile.splines import CELLS, Slice, cubics_of

_SHIFT = 1e-4
_BEND_STEP = 0.2  # Of the standard deviation by the first expiry.
# A quote steers the buckets by its nearness to a pillar to this power, and half as much if its
# volatility is only known to within the noise below.
_PEAKED, _VAGUE, _RIDGE = 8, 0.01, 1e-3


class Calibration:
    """The fit and its responses, each made when it is first needed."""

    def __init__(self, quotes: Quotes, drift: Drift) -> None:
        self._quotes, self._drift = quotes, drift

    @cached_property
    def fit(self) -> Fit:
        return calibrate(self._quotes, self._drift)

    def response(self, greek: str) -> Array:
        """Return the change in the spline values for a unit of a Greek's bump."""
        if greek in (BEND, AGEING):
            return self._bend if greek == BEND else self._ageing
        return (self._bucketed if greek in pillars.NAMES else self._parallel)[greek]

    @cached_property
    def _settled(self) -> tuple[Quotes, Descent]:
        return descent_at(self._quotes, self._drift, self.fit)

    @cached_property
    def _bend(self) -> Array:
        """The second derivative in the spot, which undoes what the first leaves of the misses."""
        (quotes, descent), spot = self._settled, self._drift.spot
        step = _BEND_STEP * spot * min(piece.scale for piece in self.fit.slices)
        misses = -2 * (descent.wanted - descent.prices)
        for move in (step, -step):
            drift = dataclasses.replace(self._drift, spot=spot + move)
            values = self.fit.values + move * self._parallel[STICKY_STRIKE]
            equation = Dupire(quotes.maturities, quotes.strikes, drift, self.fit.slices)
            misses += targets(quotes, drift)[0] - equation.prices(values)
        return descent.response(misses / step**2)

    @cached_property
    def _ageing(self) -> Array:
        """The derivative in today's date, while every expiry keeps its date and its volatility."""
        (quotes, descent), drift = self._settled, self._drift
        soon = float(
            np.min(drift.drop_times[drift.drop_times > 0], initial=quotes.maturities.min())
        )
        years = _SHIFT * soon
        rate = float(drift.growth(np.array([years]))[0]) / years

        def growth(times: Array) -> Array:
            return np.asarray(drift.growth(times) - years * rate * np.minimum(times / soon, 1))

        aged = dataclasses.replace(drift, growth=growth)
        shorter = quotes.volatilities * np.sqrt(1 - years / quotes.maturities)
        wanted = targets(dataclasses.replace(quotes, volatilities=shorter), aged)[0]
        equation = Dupire(quotes.maturities, quotes.strikes, aged, self.fit.slices)
        equation.shorten(soon, years)
        misses = wanted - descent.wanted - (equation.prices(self.fit.values) - descent.prices)
        return descent.response(misses / years)

    @cached_property
    def _parallel(self) -> dict[str, Array]:
        (quotes, descent), drift = self._settled, self._drift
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
        (quotes, descent), drift = self._settled, self._drift
        by_maturity = buckets.tents(quotes.maturities)
        by_strike = buckets.tents(quotes.strikes / drift.spot, pillars.MONEYNESS)
        rho = np.zeros((pillars.GRID[0], *self.fit.values.shape))
        for pillar in np.flatnonzero(buckets.reached(quotes.maturities.max())):
            faster = _faster(drift, np.arange(len(rho)) == pillar)
            rho[pillar] = self._to(descent, quotes, quotes, faster)
        tents = np.reshape(by_maturity[:, None] * by_strike, (-1, len(quotes.strikes)))
        vega = _sharpened(descent, quotes, drift, tents).reshape(*pillars.GRID, *rho.shape[1:])
        return {"vega_buckets": vega, "rho_buckets": rho}

    def _to(
        self, descent: Descent, quotes: Quotes, new: Quotes, drift: Drift, guess: Array | float = 0
    ) -> Array:
        """Per unit of the shift that has made the `new` quotes and this `drift`."""
        equation = Dupire(new.maturities, new.strikes, drift, self.fit.slices)
        moved = equation.prices(self.fit.values + _SHIFT * guess) - descent.prices
        quoted = targets(new, drift)[0] - targets(quotes, self._drift)[0]
        return np.asarray(guess + descent.response((quoted - moved) / _SHIFT))


def _sharpened(descent: Descent, quotes: Quotes, drift: Drift, tents: Array) -> Array:
    """Return the responses [bucket, slice, knot] to the `tents` [bucket, quote].

    A smooth fit rounds a tent's peak, and moves its neighbours' pillars instead. So the responses
    are mixed until each moves its own pillar by 1, and the others by 0. Their sum stays the same.
    """
    _, vegas, noise = targets(quotes, drift)
    responses = descent.response(tents * vegas)
    moved = responses.reshape(len(tents), -1) @ descent.jacobian.T * noise / vegas.clip(1e-300)
    weights = tents.max(axis=0) ** _PEAKED / (1 + (noise / _VAGUE / vegas.clip(1e-30)) ** 2)
    moved = np.where(weights > 1e-9, moved, 0)
    # What the fit misses of the tents' sum is no leak between them, and is left as it is.
    leaks = tents * moved.sum(axis=0) - moved
    gram = (moved * weights) @ moved.T
    gram += _RIDGE * max(np.trace(gram), 1e-9) / len(gram) * np.eye(len(gram))
    mixing = np.linalg.solve(gram, (moved * weights) @ leaks.T).T
    return np.asarray(responses + np.tensordot(mixing, responses, 1))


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
