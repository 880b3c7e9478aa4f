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
from deepbsde_tf.desk.markets.smile.quotes import Quotes, black_vega, implied_deviation
from deepbsde_tf.desk.markets.smile.splines import CELLS, Slice, cubics_of

_SHIFT = 1e-4
_BEND_STEP = 0.2  # Of the standard deviation by the first expiry.
# A pillar is sharpened if its own tent moves it by this much, if its vega is this share of the
# spot, and if it lies no further beyond the last expiry than this factor.
_REACHED, _LEAST_VEGA, _BEYOND = 0.25, 1e-3, 1.1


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
        responses = descent.response(tents * targets(quotes, drift)[1])
        vega = _sharpened(responses, self.fit, quotes, drift).reshape(*pillars.GRID, *rho.shape[1:])
        return {"vega_buckets": vega, "rho_buckets": rho}

    def _to(
        self, descent: Descent, quotes: Quotes, new: Quotes, drift: Drift, guess: Array | float = 0
    ) -> Array:
        """Per unit of the shift that has made the `new` quotes and this `drift`."""
        equation = Dupire(new.maturities, new.strikes, drift, self.fit.slices)
        moved = equation.prices(self.fit.values + _SHIFT * guess) - descent.prices
        quoted = targets(new, drift)[0] - targets(quotes, self._drift)[0]
        return np.asarray(guess + descent.response((quoted - moved) / _SHIFT))


def _sharpened(responses: Array, fit: Fit, quotes: Quotes, drift: Drift) -> Array:
    """Mix the buckets' `responses` [bucket, slice, knot], and keep each maturity's sum.

    A smooth fit rounds a tent's peak, and moves its neighbours' pillars instead. After the mixing,
    a bucket moves the implied volatility at its own strike's pillar, and not at the other strikes'.
    A pillar that the quotes hardly reach is left as it is.
    """
    grid = np.meshgrid(pillars.MATURITIES, pillars.MONEYNESS, indexing="ij")
    near = np.flatnonzero(grid[0].ravel() <= _BEYOND * quotes.maturities.max())
    if not len(near):
        return responses
    years, strikes = grid[0].ravel()[near], grid[1].ravel()[near] * drift.spot
    prices, jacobian = Dupire(years, strikes, drift, fit.slices).solve(fit.values)
    forwards = drift.forward(years)
    deviations = np.nan_to_num(implied_deviation(prices, forwards, strikes)).clip(1e-4)
    vegas = np.sqrt(years) * black_vega(forwards, strikes, deviations)
    moved = responses.reshape(len(responses), -1) @ jacobian.T / vegas.clip(1e-300)
    own = (vegas > _LEAST_VEGA * drift.spot) & (np.diag(moved[near]) > _REACHED)
    moved, near = moved[:, own], near[own]
    by_maturity = moved.reshape(*pillars.GRID, -1).sum(axis=1, keepdims=True)
    at_strike = np.arange(pillars.GRID[1])[:, None] == near % pillars.GRID[1]
    leaks = np.reshape(by_maturity * at_strike, moved.shape) - moved
    return np.asarray(
        responses + np.tensordot(leaks @ np.linalg.pinv(moved[near], 0.05), responses[near], 1)
    )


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
