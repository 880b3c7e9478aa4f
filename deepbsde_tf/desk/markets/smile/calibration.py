"""One asset's local volatility, fitted to all its quotes at once.

Any values of ln sigma give prices free of arbitrage, so the fit cannot leave that set, however few,
rounded or crossed the quotes are. It minimises Cauchy's loss of the errors, in units of each
quote's noise, plus the surface's roughness in strike and in time, by Gauss-Newton steps.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.limits import MAX_EXPIRIES
from deepbsde_tf.desk.markets.backward_equation import Variance
from deepbsde_tf.desk.markets.drift import Drift
from deepbsde_tf.desk.markets.smile.dupire import Dupire
from deepbsde_tf.desk.markets.smile.quotes import Quotes, black_call, black_vega, implied_deviation
from deepbsde_tf.desk.markets.smile.splines import CELLS, KNOTS, Slice, cubics_of, variance_of

_NOISE, _TICK = 5e-4, 1e-5  # of a quote: in its volatility, and as a share of the forward
_OF_SPREAD, _TIGHTEST = 0.35, 0.1  # with a bid and an ask: of half the spread; of that usual noise
_MOST_FITTED = 60, 8000  # maturities and quotes; of more, an even sample is fitted
_OUTLIER = 3.0  # noises, at which a quote has half its weight
# The roughness that costs as much as an error of one noise, in one unit of u and of ln t:
_USUAL_BEND, _USUAL_RESHAPING, _USUAL_SHIFT = 0.5, 0.06, 1.0
_ANCHOR = 1e-2  # a slight pull toward the first guess decides what nothing else does
_LOG_RANGE = np.log([0.005, 10.0])
_ITERATIONS, _FEW_ITERATIONS, _HALVINGS = 40, 3, 6
_LONGEST_STEP, _SETTLED = 0.5, 2e-4  # in ln sigma; and the share of the loss that a step gains


@dataclass(frozen=True)
class Smile:
    slices: list[Slice]
    values: Array  # [slice, knot]: of ln sigma

    @property
    def variance(self) -> Variance:
        return variance_of(self.slices, cubics_of(self.values))


@dataclass(frozen=True)
class Fit(Smile):
    volatilities: Array  # [quote]: the implied ones of the model
    errors: Array  # [quote]: in units of each one's noise


def _descended(
    quotes: Quotes, drift: Drift, start: Smile | None, iterations: int
) -> tuple[list[Slice], "Descent"]:
    slices, guess = _first_guess(quotes, drift)
    equation = Dupire(quotes.maturities, quotes.strikes, drift, slices)
    wanted, _, noise = targets(quotes, drift)
    values = guess if start is None else np.array([_carried_over(start, s) for s in slices])
    descent = Descent(equation, wanted, noise, _roughness(slices), guess, values)
    descent.run(iterations)
    return slices, descent


def _carried_over(smile: Smile, piece: Slice) -> Array:
    """The values [knot] that give a slice the volatility which `smile` has there."""
    u = piece.lowest + piece.width * np.linspace(0, CELLS, 4 * CELLS)
    late = piece.maturity - 1e-6
    variances = smile.variance(late, piece.maturity, piece.centre + piece.scale * np.sinh(u)) / 1e-6
    return np.asarray(np.linalg.lstsq(piece.basis(u), 0.5 * np.log(variances))[0])


def fitted_smile(quotes: Quotes, drift: Drift, start: Smile | None) -> Smile:
    """The values alone, for a caller that will fit again: a few steps on from a `start`."""
    slices, descent = _descended(
        _sample(quotes), drift, start, _FEW_ITERATIONS * (1 if start else 3)
    )
    return Smile(slices, descent.values)


def calibrate(every: Quotes, drift: Drift) -> Fit:
    slices, descent = _descended(_sample(every), drift, None, _ITERATIONS)
    prices = Dupire(every.maturities, every.strikes, drift, slices).prices(descent.values)
    deviations = implied_deviation(prices, drift.forward(every.maturities), every.strikes)
    wanted, _, noise = targets(every, drift)
    return Fit(
        slices=slices,
        values=descent.values,
        volatilities=deviations / np.sqrt(every.maturities),
        errors=(prices - wanted) / noise,
    )


def descent_at(every: Quotes, drift: Drift, fit: Fit) -> tuple[Quotes, "Descent"]:
    """The quotes that were fitted, and the descent where it ended."""
    quotes = _sample(every)
    equation = Dupire(quotes.maturities, quotes.strikes, drift, fit.slices)
    wanted, _, noise = targets(quotes, drift)
    descent = Descent(equation, wanted, noise, _roughness(fit.slices), fit.values, fit.values)
    descent.outlier = _OUTLIER
    return quotes, descent


def targets(quotes: Quotes, drift: Drift) -> tuple[Array, Array, Array]:
    """Each quote's price, its vega, and its noise."""
    forwards, root = drift.forward(quotes.maturities), np.sqrt(quotes.maturities)
    terms = forwards, quotes.strikes, quotes.volatilities * root
    vegas, spreads = root * black_vega(*terms), quotes.half_spreads(forwards)
    usual = np.hypot(_NOISE * vegas, _TICK * forwards)
    noise = np.where(spreads > 0, np.hypot(_OF_SPREAD * spreads, _TIGHTEST * usual), usual)
    return black_call(*terms), vegas, noise


def _evenly(ends: Array, count: int) -> Array:
    """Up to `count` of these maturities, the last among them, evenly in their square roots."""
    if len(ends) <= count:
        return ends
    wanted = np.linspace(ends[0] ** 0.5, ends[-1] ** 0.5, count) ** 2
    return np.asarray(ends[np.unique(np.abs(ends - wanted[:, None]).argmin(axis=1))])


def _sample(quotes: Quotes) -> Quotes:
    ends, (most_ends, most_quotes) = np.unique(quotes.maturities), _MOST_FITTED
    if len(ends) > MAX_EXPIRIES:
        raise InputError(
            f"surface: an asset has more maturities than the limit of {MAX_EXPIRIES:,}"
        )
    if len(quotes.strikes) > most_ends * KNOTS / 4:
        quotes = quotes.only(np.isin(quotes.maturities, _evenly(ends, most_ends)))
    order = np.lexsort([quotes.strikes, -quotes.maturities])
    return quotes.only(np.sort(order[:: -(-len(order) // most_quotes)]))


def _first_guess(quotes: Quotes, drift: Drift) -> tuple[list[Slice], Array]:
    """The slices, with each one's implied volatilities for its local ones: [slice, knot]."""
    ends = _evenly(np.unique(quotes.maturities), _MOST_FITTED[0])
    owners, slices, guess = np.searchsorted(ends, quotes.maturities), [], []
    for place, (end, centre) in enumerate(zip(ends, np.log(drift.forward(ends)), strict=True)):
        own = np.flatnonzero(owners == place)
        own = own[np.argsort(quotes.strikes[own])]
        y = np.log(quotes.strikes[own])
        # A running median keeps one mistyped quote out of the guess.
        logs = scipy.ndimage.median_filter(np.log(quotes.volatilities[own]), 3, mode="mirror")
        piece = Slice.covering(end, centre, np.exp(np.interp(centre, y, logs)) * end**0.5, y)
        slices.append(piece)
        guess.append(np.interp(piece.knots, piece.u(y), logs))
    return slices, np.clip(guess, *_LOG_RANGE)


def _roughness(slices: list[Slice]) -> Array:
    """R such that v^T R v is the cost of the bends in u, and of the changes between slices."""
    count = len(slices) * KNOTS
    picks, rows = np.eye(count).reshape(len(slices), KNOTS, count), []
    for piece, pick in zip(slices, picks, strict=True):
        rows.append(np.diff(pick, 2, axis=0) / (_USUAL_BEND * piece.width**1.5))
    ends = np.array([0, *(piece.maturity for piece in slices)])
    for place, gap in enumerate(np.diff(np.log(ends[1:] + ends[:-1]))):
        earlier, later = slices[place : place + 2]
        change = later.basis(later.knots) @ picks[place + 1]
        change -= earlier.basis(later.knots) @ picks[place]
        shift = change[np.abs(later.knots).argmin()]  # at the money: the term structure
        rows.append((change - shift) * (later.width / gap) ** 0.5 / _USUAL_RESHAPING)
        rows.append(shift[None] / (_USUAL_SHIFT * gap**0.5))
    matrix = np.concatenate(rows)
    return np.asarray(matrix.T @ matrix)


class Descent:
    """Reweighted Gauss-Newton steps. The loss forgives less as the errors fall."""

    def __init__(
        self,
        equation: Dupire,
        wanted: Array,
        noise: Array,
        roughness: Array,
        guess: Array,
        start: Array,
    ) -> None:
        self.equation, self.wanted, self.noise = equation, wanted, noise
        self.roughness, self.guess, self.outlier = roughness, guess, np.inf
        self._move_to(start)

    def _move_to(self, values: Array) -> None:
        self.values = np.clip(values, *_LOG_RANGE)
        self.prices, jacobian = self.equation.solve(self.values)
        self.errors = (self.prices - self.wanted) / self.noise
        self.jacobian = jacobian / self.noise[:, None]

    def _loss(self) -> float:
        values, away = self.values.ravel(), (self.values - self.guess).ravel()
        misfit = self.outlier**2 * np.log1p((self.errors / self.outlier) ** 2).sum()
        return float(misfit + values @ self.roughness @ values + _ANCHOR * away @ away)

    def _solved(self, errors: Array, pull: Array | float, weights: Array) -> Array:
        """The change [..., slice, knot] that best undoes `errors` [..., quote] and a `pull`."""
        roots = np.sqrt(weights)
        weighted = roots[:, None] * self.jacobian
        curvature = weighted.T @ weighted + self.roughness + _ANCHOR * np.eye(self.values.size)
        slope = (roots * errors) @ weighted + pull
        change = np.linalg.solve(curvature, slope.reshape(-1, self.values.size).T).T
        return -change.reshape(*errors.shape[:-1], *self.values.shape)

    def response(self, changes: Array) -> Array:
        """The change in the values as the wanted prices change.

        A quote counts by the loss's curvature at its error, which is none for an outlier.
        """
        squares = (self.errors / self.outlier) ** 2
        curvatures = np.maximum(1 - squares, 0) / (1 + squares) ** 2
        return self._solved(-changes / self.noise, 0.0, curvatures)

    def run(self, iterations: int) -> None:
        self.outlier = max(_OUTLIER * float(np.quantile(np.abs(self.errors), 0.75)), _OUTLIER)
        for _ in range(iterations):
            before, start = self._loss(), self.values
            pull = self.roughness @ start.ravel() + _ANCHOR * (start - self.guess).ravel()
            step = self._solved(self.errors, pull, 1 / (1 + (self.errors / self.outlier) ** 2))
            step *= _LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP)
            for halving in range(_HALVINGS):
                self._move_to(start + step / 2**halving)
                if self._loss() <= before:
                    break
            if self.outlier == _OUTLIER and before - self._loss() <= _SETTLED * (before + 1):
                return
            self.outlier = max(self.outlier / 2, _OUTLIER)
