"""Whether a user's function treats each path by itself, as every method assumes."""

from collections.abc import Callable

import numpy as np

from deepbsde_tf.core.backend import Array, Nest, Tensor, tf
from deepbsde_tf.core.errors import InputError

_ROWS = 19  # that stay, beside as many that change
_ROUNDING = 1e-4


def states_near(x0: Array, count: int) -> Array:
    """Return the same states [count, state] each time. They keep the signs of x0."""
    moves = np.random.default_rng(0).normal(0, 0.2, (count, len(x0)))
    return np.where(x0 != 0, x0 * np.exp(moves), moves)


def check_paths_apart(name: str, function: Callable[[Tensor], Nest], x0: Array, dtype: str) -> None:
    """`function` of states [path, state] must answer some rows the same whatever the others are."""
    kept, one, other = np.split(states_near(x0, 3 * _ROWS), 3)
    other = np.where(x0 != 0, other * np.exp(0.5), other + 0.5)

    def answers(rest: Array) -> Array:
        parts = tf.nest.flatten(function(tf.constant(np.concatenate([kept, rest]), dtype)))
        arrays = [np.asarray(part, float) for part in parts if part is not None]
        own = [each[:_ROWS] if each.shape[:1] == (2 * _ROWS,) else each for each in arrays]
        return np.concatenate([[0.0], *map(np.ravel, own)])

    def agree(first: Array, second: Array) -> bool:
        size = np.abs(first[np.isfinite(first)]).max()
        return np.allclose(first, second, _ROUNDING, _ROUNDING * 1e-2 * size, equal_nan=True)

    first = answers(one)
    if not agree(first, answers(other)) and agree(first, answers(one)):  # else it draws numbers
        raise InputError(
            f"{name}: its answer for one path changes with the others, as after a mean over axis "
            "0. Each path must be treated alone; reduce over the last axis. For a mean-field term, "
            "derive from MeanFieldEquation, and return what is averaged from its `statistics`"
        )
