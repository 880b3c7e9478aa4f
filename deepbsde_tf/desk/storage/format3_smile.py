"""The local volatility of runs up to format 3, which stored their quotes and not their fit.

Their networks read this volatility, so it is fitted again exactly as it then was, one maturity
after another. Never change it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.backend import Array, Tensor
from deepbsde_tf.desk.markets.curves import piece_at
from deepbsde_tf.desk.markets.drift import Drift
from deepbsde_tf.desk.markets.local_volatility import LocalVolatility
from deepbsde_tf.desk.markets.smile.quotes import Quotes, black_call, black_vega
from deepbsde_tf.desk.markets.smile.splines import cubic_at, quadratic_noise

CELLS = 32  # of the table of each slice
_KNOTS = 11  # the most unknowns for one maturity
_NODES, _STEPS = 300, 24  # of the finite differences: strikes, and steps to each maturity
_WING = 0.25  # of the quoted strikes' span: the distance over which the last slope dies away
_SMOOTHNESS = 2e-3  # a bend of 1 in ln sigma counts as this much error in a volatility
_LOG_RANGE = np.log([0.005, 10.0])
_ITERATIONS = 25


class CubicTable(NamedTuple):
    """In place of a `SplineTable`: cubics of sigma itself on even cells, and Milstein's steps."""

    starts: Tensor  # [slice]: times
    cells: Tensor  # [slice, asset, 2]: the ln price at which the first begins, and their width
    cubics: Tensor  # [slice, asset, cell, 4]

    def _sigma(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        piece = piece_at(self.starts, t, y)
        cells = ops.take(like(self.cells, y), piece)
        lowest, width = cells[..., 0], cells[..., 1]
        place = ops.clip((y - lowest) / width, 0.0, CELLS - 1e-3)
        (a, b, c, d), p = cubic_at(self.cubics, piece, place)
        return a + p * (b + p * (c + p * d)), (b + p * (2 * c + 3 * p * d)) / width

    def volatility(self, t: Tensor, y: Tensor) -> Tensor:
        return self._sigma(t, y)[0]

    def log_noise(self, t: Tensor, h: Tensor, y: Tensor, growth: Tensor, e: Tensor) -> Tensor:
        sigma, slope = self._sigma(t, y)
        return quadratic_noise(sigma * ops.sqrt(h), 0.5 * sigma * slope * h, e)


def table_of(market: LocalVolatility) -> CubicTable:
    fits = market.for_each_asset(_fit)
    starts = np.append(0.0, np.unique([piece.maturity for fit in fits for piece in fit])[:-1])
    cells, cubics = [], []
    for slices in fits:
        ends = [piece.maturity for piece in slices]
        chosen = np.minimum(np.searchsorted(ends, starts, side="right"), len(ends) - 1)
        tables = [slices[index].table() for index in chosen]
        cells.append([table[:2] for table in tables])
        cubics.append([table[2] for table in tables])
    return CubicTable(starts, np.stack(cells, axis=1), np.stack(cubics, axis=1))


@dataclass(frozen=True)
class _Slice:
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

    def evolver(self, start: float, piece: _Slice) -> Callable[[Array, Array], Array]:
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


def _fit(quotes: Quotes, drift: Drift) -> list[_Slice]:
    equation, slices = _Dupire(quotes, drift), list[_Slice]()
    calls = np.maximum(1 - equation.k, 0)
    for maturity in np.unique(quotes.maturities):
        chosen = quotes.maturities == maturity
        strikes, quoted = quotes.strikes[chosen], quotes.volatilities[chosen]
        start = slices[-1].maturity if slices else 0.0
        guess = _first_guess(maturity, strikes, quoted)
        piece, calls = _fit_slice(equation, calls, start, guess, strikes, quoted)
        slices.append(piece)
    return slices


def _first_guess(maturity: float, strikes: Array, quoted: Array) -> _Slice:
    order = np.argsort(strikes)
    knots = np.quantile(np.log(strikes), np.linspace(0, 1, min(len(strikes), _KNOTS)))
    return _Slice(maturity, knots, np.interp(knots, np.log(strikes[order]), np.log(quoted[order])))


def _fit_slice(
    equation: _Dupire, calls: Array, start: float, guess: _Slice, strikes: Array, quoted: Array
) -> tuple[_Slice, Array]:
    """From the calls at `start`: the slice, and the calls at its maturity."""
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
    return _Slice(guess.maturity, guess.knots, logs), evolve(calls, logs[None])[0]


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
