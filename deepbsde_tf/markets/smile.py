"""One asset's local volatility, fitted to implied volatilities through Dupire's forward equation.

The unknowns are local volatilities at a few strikes, constant in time from one maturity to the
next. Any positive values give prices free of arbitrage, so the fit cannot leave that set, however
few, rounded or crossed the quotes are. Prices here are undiscounted calls.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy  # loads each of its parts on first use

from deepbsde_tf._backend import Array

CELLS = 32  # of the table of each slice
_KNOTS = 11  # the most unknowns for one maturity
_NODES, _STEPS = 300, 24  # of the finite differences: strikes, and steps to each maturity
_WING = 0.25  # of the quoted strikes' span: the distance over which the last slope dies away
_SMOOTHNESS = 2e-3  # a bend of 1 in ln sigma counts as this much error in a volatility
_LOG_RANGE = np.log([0.005, 10.0])
_ITERATIONS = 25


@dataclass(frozen=True)
class Quotes:
    maturities: Array
    strikes: Array
    volatilities: Array


@dataclass(frozen=True)
class Drift:
    """What moves the price besides its noise."""

    spot: float
    growth: Callable[[Array], Array]  # ln(forward / spot), were there no cash dividends
    cash_times: Array
    cash: Array

    def forward(self, times: Array) -> Array:
        paid = self.cash * np.exp(-self.growth(self.cash_times))
        left = self.spot - (self.cash_times <= times[:, None] + 1e-9) @ paid
        return np.asarray(np.maximum(left, 1e-6 * self.spot) * np.exp(self.growth(times)))


@dataclass(frozen=True)
class Slice:
    """ln sigma at `knots` of ln strike, until `maturity`."""

    maturity: float
    knots: Array
    logs: Array

    @property
    def wing(self) -> float:
        return float(_WING * np.ptp(self.knots)) or 1.0

    def weights(self, y: Array) -> Array:
        """[y, knot]: ln sigma(y) is this times `logs`. It is smooth, and flat far out."""
        if len(self.knots) == 1:
            return np.ones((len(y), 1))
        spline = scipy.interpolate.CubicSpline(
            self.knots, np.eye(len(self.knots)), bc_type="natural"
        )
        inside = np.clip(y, self.knots[0], self.knots[-1])
        beyond = self.wing * np.tanh((y - inside) / self.wing)
        return np.asarray(spline(inside) + beyond[:, None] * spline(inside, 1))

    def table(self) -> tuple[float, float, Array]:
        """The first ln strike, the width of a cell, and each cell's cubic [cell, 4]."""
        y = np.linspace(self.knots[0] - 3 * self.wing, self.knots[-1] + 3 * self.wing, CELLS + 1)
        sigma = np.exp(np.clip(self.weights(y) @ self.logs, *_LOG_RANGE))
        cubic = scipy.interpolate.CubicSpline(np.arange(CELLS + 1), sigma, bc_type="clamped")
        return y[0], y[1] - y[0], cubic.c[::-1].T


def black_call(forward: Array, strike: Array, deviation: Array) -> Array:
    above = np.log(forward / strike) / deviation + 0.5 * deviation
    return np.asarray(
        forward * scipy.special.ndtr(above) - strike * scipy.special.ndtr(above - deviation)
    )


def black_vega(forward: Array, strike: Array, deviation: Array) -> Array:
    """Per unit of `deviation`."""
    above = np.log(forward / strike) / deviation + 0.5 * deviation
    return np.asarray(forward * np.exp(-0.5 * above**2) / np.sqrt(2 * np.pi))


def implied_deviation(price: Array, forward: Array, strike: Array) -> Array:
    low, high = np.full_like(price, 1e-6), np.full_like(price, 20.0)
    for _ in range(50):
        middle = 0.5 * (low + high)
        expensive = black_call(forward, strike, middle) > price
        low, high = np.where(expensive, low, middle), np.where(expensive, middle, high)
    return low


class _Dupire:
    """c_T = sigma^2 k^2 c_kk / 2, for calls c on strikes k, both over spot exp(growth)."""

    def __init__(self, quotes: Quotes, drift: Drift) -> None:
        deviations = quotes.volatilities * np.sqrt(quotes.maturities)
        reach = max(7 * deviations.max(), 1.5 * np.abs(np.log(quotes.strikes / drift.spot)).max())
        dense = min(2 * deviations.min(), reach)
        self.log_k = dense * np.sinh(np.linspace(-1, 1, _NODES + 1) * np.arcsinh(reach / dense))
        self.k, self.drift = np.exp(self.log_k), drift
        below, above = np.diff(self.k)[:-1], np.diff(self.k)[1:]
        scale = self.k[1:-1] ** 2 / (below + above)
        self.down, self.up = np.pad(scale / below, 1), np.pad(scale / above, 1)

    def _times(self, start: float, end: float) -> Array:
        even = np.linspace(0, 1, _STEPS + 1)
        times = start + (end - start) * (even**2 if start == 0 else even)
        paid = self.drift.cash_times
        return np.union1d(np.append(times[:-1], end), paid[(paid > start) & (paid < end)])

    def evolver(self, start: float, piece: Slice) -> Callable[[Array, Array], Array]:
        """(calls at `start` [node], logs [case, knot]) -> calls at the maturity [case, node]."""
        times = self._times(start, piece.maturity)
        growth = self.drift.growth(times)
        middle = np.log(self.drift.spot) + 0.5 * (growth[1:] + growth[:-1])
        weights = piece.weights((middle[:, None] + self.log_k).ravel()).reshape(
            len(middle), _NODES + 1, -1
        )

        def evolve(calls: Array, logs: Array) -> Array:
            c = np.tile(calls, (len(logs), 1))
            for step, h in enumerate(np.diff(times)):
                variance = h * np.exp(2 * np.clip(logs @ weights[step].T, *_LOG_RANGE))
                # The first steps are implicit: Crank-Nicolson would keep the kink ringing.
                c = self._step(c, variance, 1.0 if start == 0 and step < 3 else 0.5)
                paid = self.drift.cash[self.drift.cash_times == times[step + 1]].sum()
                if paid:  # (S - D - K)^+ is the call struck at K + D
                    moved = self.k + paid / (self.drift.spot * np.exp(growth[step + 1]))
                    c = scipy.interpolate.CubicSpline(self.k, c, axis=1)(
                        np.minimum(moved, self.k[-1])
                    )
            return c

        return evolve

    def _step(self, c: Array, variance: Array, implicit: float) -> Array:
        """All cases are solved as one tridiagonal system; their ends couple nothing."""
        down, up, flat = (variance * self.down).ravel(), (variance * self.up).ravel(), c.ravel()
        change = down * (np.roll(flat, 1) - flat) + up * (np.roll(flat, -1) - flat)
        bands = implicit * np.stack([-np.roll(up, 1), 1 / implicit + down + up, -np.roll(down, -1)])
        solved = scipy.linalg.solve_banded(
            (1, 1), bands, flat + (1 - implicit) * change, check_finite=False
        )
        return np.asarray(solved.reshape(c.shape))


def fit(quotes: Quotes, drift: Drift, near: list[Slice] | None = None) -> tuple[list[Slice], Array]:
    """The slices, and the implied volatility that they give to each quote.

    `near` is a fit to almost the same data, to start from.
    """
    equation, slices, fitted = _Dupire(quotes, drift), list[Slice](), np.empty(len(quotes.strikes))
    calls = np.maximum(1 - equation.k, 0)
    for place, maturity in enumerate(np.unique(quotes.maturities)):
        chosen = quotes.maturities == maturity
        strikes, quoted = quotes.strikes[chosen], quotes.volatilities[chosen]
        start = slices[-1].maturity if slices else 0.0
        guess = near[place] if near else _first_guess(maturity, strikes, quoted)
        piece, calls, fitted[chosen] = _fit_slice(equation, calls, start, guess, strikes, quoted)
        slices.append(piece)
    return slices, fitted


def _first_guess(maturity: float, strikes: Array, quoted: Array) -> Slice:
    order = np.argsort(strikes)
    knots = np.quantile(np.log(strikes), np.linspace(0, 1, min(len(strikes), _KNOTS)))
    return Slice(maturity, knots, np.interp(knots, np.log(strikes[order]), np.log(quoted[order])))


def _fit_slice(
    equation: _Dupire, calls: Array, start: float, guess: Slice, strikes: Array, quoted: Array
) -> tuple[Slice, Array, Array]:
    """From the calls at `start`: the slice, the calls at its maturity, and their volatilities."""
    drift, time, root = equation.drift, np.array([guess.maturity]), guess.maturity**0.5
    evolve = equation.evolver(start, guess)
    unit, forward = drift.spot * np.exp(drift.growth(time)), drift.forward(time)
    wanted = black_call(forward, strikes, quoted * root)
    # A quote so far out that it is worth nothing must not outweigh the others.
    vegas = root * np.maximum(black_vega(forward, strikes, quoted * root), 1e-3 * forward)
    bends = _SMOOTHNESS * np.diff(np.eye(len(guess.knots)), 2, axis=0)

    def prices(later: Array) -> Array:
        return np.asarray(
            unit * scipy.interpolate.CubicSpline(equation.k, later, axis=1)(strikes / unit)
        )

    def residuals(logs: Array) -> Array:
        return np.hstack([(prices(evolve(calls, logs)) - wanted) / vegas, logs @ bends.T])

    logs = _least_squares(residuals, guess.logs)
    later = evolve(calls, logs[None])
    fitted = implied_deviation(prices(later)[0], forward, strikes) / root
    return Slice(guess.maturity, guess.knots, logs), later[0], fitted


def _least_squares(residuals: Callable[[Array], Array], start: Array) -> Array:
    """`residuals` takes many cases at once, so that a Jacobian costs one solution."""
    nudges = 1e-6 * np.eye(len(start) + 1, len(start), k=-1)

    def jacobian(logs: Array) -> Array:
        found = residuals(logs + nudges)
        return np.asarray((found[1:] - found[0]).T / 1e-6)

    inside = np.clip(start, _LOG_RANGE[0] + 1e-3, _LOG_RANGE[1] - 1e-3)
    best = scipy.optimize.least_squares(
        lambda logs: residuals(logs[None])[0],
        inside,
        jacobian,
        _LOG_RANGE,
        xtol=1e-6,
        ftol=1e-6,
        gtol=1e-10,
        max_nfev=_ITERATIONS,
    )
    return np.asarray(best.x)


def arbitrages(quotes: Quotes, drift: Drift) -> list[tuple[str, int]]:
    """The quotes that allow one by more than their rounding: (its kind, the quote's index)."""
    times, strikes = quotes.maturities, quotes.strikes
    forwards, deviations = drift.forward(times), quotes.volatilities * np.sqrt(times)
    prices = black_call(forwards, strikes, deviations)
    slack = 1e-4 * np.sqrt(times) * black_vega(forwards, strikes, deviations) + 1e-10 * forwards
    found, earlier = [], np.empty(0, int)
    for maturity in np.unique(times):
        at = np.flatnonzero(times == maturity)
        at = at[np.argsort(strikes[at])]
        k, c = strikes[at], prices[at]
        rises, falls = np.diff(c), -np.diff(c) - np.diff(k)
        found += [("a call spread", i) for i in at[1:][np.maximum(rises, falls) > slack[at[1:]]]]
        chord = c[:-2] + (c[2:] - c[:-2]) * (k[1:-1] - k[:-2]) / (k[2:] - k[:-2])
        found += [("a butterfly", i) for i in at[1:-1][c[1:-1] > chord + slack[at[1:-1]]]]
        if len(earlier):
            before, now = (np.log(strikes[i] / forwards[i]) for i in (earlier, at))
            floor = np.interp(now, before, deviations[earlier])
            inside = (now >= before[0]) & (now <= before[-1]) | (len(earlier) == 1)
            crossed = inside & (deviations[at] < floor - 1e-3 * np.sqrt(maturity))
            found += [("a calendar spread", i) for i in at[crossed]]
        earlier = at
    return found
