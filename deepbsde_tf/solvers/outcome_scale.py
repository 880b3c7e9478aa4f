"""The size of what a network has to learn, from the whole problem: g, and the integral of f."""

import math
from typing import TYPE_CHECKING

import numpy as np

from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.axes import finite
from deepbsde_tf.core.backend import Array, Tensor, tf
from deepbsde_tf.core.problem import TracedBsde
from deepbsde_tf.networks.spreads import spread

if TYPE_CHECKING:
    from deepbsde_tf.solvers.bsde import Batch

_DATES = 12  # The dates on which the driver is read.
_FLOOR = 1e-6  # The spread of a Y that never varies, as a share of its size.


def driver_integral(problem: TracedBsde, x: Tensor) -> Array:
    """Estimate the integral of f [path, value] along paths x [time + 1, path, state].

    The driver reads z = 0 and y = g(X_t). A component that is still constant after that may be fed
    by another, as an xVA is by the value, so it is read again with the others' integrals added.
    """
    total = np.zeros((x.shape[1], problem.value_dim))
    if problem.linear:
        return total
    starts, maturity = np.asarray(problem.starts), float(np.sum(problem.lengths))
    every = math.ceil(problem.steps / _DATES)
    dates = range(every // 2, problem.steps, every)
    z = tf.zeros([x.shape[1], problem.value_dim, problem.noise_dim], x.dtype)
    unknown = np.ones(problem.value_dim, bool)
    for _ in range(problem.value_dim):
        rates = []
        for i in dates:
            y = finite(problem.terminal(x[i])) + (1 - starts[i] / maturity) * total
            rates.append(finite(problem.driver(like(starts[i], x), x[i], y, z) + 0 * y))
        total = np.where(unknown, maturity * np.mean(rates, axis=0), total)
        before, unknown = unknown, np.ptp(total, axis=0) == 0
        if not unknown.any() or np.array_equal(before, unknown):
            break
    return total


def spread_of_outcome(problem: TracedBsde, x: Tensor, final: Tensor) -> Array:
    """Return the spread [value] of g(X_T) plus the integral of f. `final` is g [path, value].

    The two are taken to be independent, as Z has work to do even where they cancel.
    """
    g, integral = np.asarray(final, float), driver_integral(problem, x)
    found = np.hypot(g.std(axis=0), spread(integral.T))
    size = np.abs(g).mean(axis=0) + np.abs(integral).mean(axis=0)
    return np.asarray(np.maximum(found, _FLOOR * np.where(size > 0, size, 1)))


def spread_along(problem: TracedBsde, paths: "Batch") -> Array:
    """Return the `spread_of_outcome` of a batch, with that of the time at which its paths leave."""
    g = problem.terminal(paths.x[-1])
    if problem.linear or paths.alive.shape[1] == 1:
        return spread_of_outcome(problem, paths.x, g + tf.reduce_sum(paths.cash, axis=0))
    b = paths.deflators()
    lived = tf.tensordot(problem.lengths, b[:-1], 1) / tf.reduce_sum(problem.lengths)
    paid = b[-1] * g + tf.reduce_sum(b[:-1] * paths.cash, axis=0)
    return spread_of_outcome(problem, paths.x, paid + lived * driver_integral(problem, paths.x))
