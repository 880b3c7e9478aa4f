"""The baselines that are linear least squares."""

from collections.abc import Callable

import numpy as np

from deepbsde_tf.core.backend import Array
from experiments.baselines.game import Game, Rule, inputs

Basis = Callable[[Array], Array]
_RANDOM_UNITS = 20  # as Herrera et al. take


def _fit(design: Array, target: Array) -> Array:
    design = design.astype(float)
    return np.linalg.lstsq(design.T @ design, design.T @ target, rcond=1e-13)[0]


def _backward(game: Game, paths: int, basis: Callable[[Array, Array], Array]) -> Rule:
    """Longstaff and Schwartz (2001): regress the cash flow, date by date, in the money."""
    x, payoffs = game.paths(paths)
    cash, fits = payoffs[-1].copy(), {}
    for date in range(game.dates - 1, 0, -1):
        cash *= game.discount
        paying = np.flatnonzero(payoffs[date] > 0)
        design = basis(x[date, paying], payoffs[date, paying])
        fits[date] = _fit(design, cash[paying]).astype("f")
        stopped = paying[payoffs[date, paying] > design @ fits[date]]
        cash[stopped] = payoffs[date, stopped]
    return lambda date, x, payoff: payoff > basis(x, payoff) @ fits[date]


def sorted_least_squares(game: Game, paths: int = 200_000) -> Rule:
    """The speed baseline for a max-call: polynomials in the five highest prices."""

    def basis(x: Array, payoff: Array) -> Array:
        top = np.sort(x, axis=1)[:, :-6:-1].T - np.float32(1.25)
        first, second, third = top[:3]
        cubes = [first**2 * first, first**2 * second, first * second**2, second**2 * second]
        pairs = [first * second, first * third, second * third]
        return np.array([np.ones_like(first), *top, *top**2, *pairs, *cubes, (first**2) ** 2]).T

    return _backward(game, paths, basis)


def _random_layer(game: Game, size: int) -> Basis:
    """A hidden layer that is drawn once and never trained, beside a constant."""
    kernel = game.random.normal(size=(size, _RANDOM_UNITS)).astype("f")
    bias = game.random.normal(size=_RANDOM_UNITS).astype("f")

    def basis(features: Array) -> Array:
        hidden = features @ kernel + bias
        # Twenty random units cannot find the payoff among many prices, so it is passed on too.
        return np.column_stack(
            [np.maximum(hidden, 0.5 * hidden), features[:, -3:], np.ones_like(hidden[:, 0])]
        )

    return basis


def randomised_least_squares(game: Game, paths: int = 100_000) -> Rule:
    """Herrera, Krach, Ruyssen and Teichmann (2021), RLSM."""
    layer = _random_layer(game, len(game.start) + 1)
    return _backward(game, paths, lambda x, payoff: layer(inputs(x, payoff)))


def _q_iteration(game: Game, paths: int, basis: Basis) -> Rule:
    """One function of the state and the time for all dates, iterated to its fixed point."""

    def design(date: int, x: Array, payoff: Array) -> Array:
        time = np.full(len(x), date / game.dates, "f")
        return basis(np.column_stack([inputs(x, payoff), time, 1 - time]))

    x, payoffs = game.paths(paths)
    designs = np.array([design(date, x[date], payoffs[date]) for date in range(game.dates)])
    flat = designs.reshape(-1, designs.shape[2]).astype(float)
    projection, weights = np.linalg.pinv(flat.T @ flat, rcond=1e-12), np.zeros(flat.shape[1])
    for _ in range(3 * game.dates):
        waiting = np.vstack([(flat @ weights).reshape(game.dates, -1)[1:], np.zeros(paths)])
        weights = projection @ (game.discount * np.maximum(payoffs[1:], waiting).ravel() @ flat)
    return lambda date, x, payoff: payoff > design(date, x, payoff) @ weights


def fitted_q_iteration(game: Game, paths: int = 20_000) -> Rule:
    """Tsitsiklis and Van Roy (2001), with a quadratic basis; pairs of prices up to d = 20."""

    def basis(features: Array) -> Array:
        size = features.shape[1]
        first, second = np.triu_indices(size)
        kept = (size <= 23) | (first == second) | (second >= size - 3)
        products = features[:, first[kept]] * features[:, second[kept]]
        return np.column_stack([features, products])

    return _q_iteration(game, paths, basis)


def randomised_q_iteration(game: Game, paths: int = 50_000) -> Rule:
    """Herrera, Krach, Ruyssen and Teichmann (2021), RFQI."""
    return _q_iteration(game, paths, _random_layer(game, len(game.start) + 3))
