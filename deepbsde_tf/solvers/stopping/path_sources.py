"""Where a scheme's paths come from: the kernel, or `Walk` in TensorFlow."""

from collections.abc import Callable

import numpy as np

from deepbsde_tf.core.backend import Array, Tensor, tf
from deepbsde_tf.core.problem import Detail, Paths
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.kernel.noise import Noise, random_noise
from deepbsde_tf.desk.kernel.paths import KernelPaths
from deepbsde_tf.solvers.stopping.traced import TracedTrade
from deepbsde_tf.solvers.stopping.walk import Start
from deepbsde_tf.training.scheme import Scheme

TradeScheme = Scheme[ResolvedTrade, TracedTrade]
# (key, paths), and for `Start.GIVEN` the starts [time, path, state] too. Paths from
# `Start.DISPERSED` are for training, and come in antithetic pairs.
Source = Callable[..., Paths]

MOVES = (
    "innovation",
    "barrier_hedge",
    "tail_hedge",
    "survival",
)  # the `Detail` that the bracket reads


def kernel_paths(
    scheme: TradeScheme,
    wanted: tuple[str, ...],
    start: Start = Start.TODAY,
    on: tuple[Array, Noise] | None = None,
) -> Source:
    """On the scheme's own substeps, or `on` others with their noise. It runs in Python."""
    trade = scheme.problem
    fine, noise = on or (scheme.grid.fine, random_noise(trade, scheme.grid.fine))
    program = KernelPaths(trade, scheme.times, fine, scheme.dtype, noise, wanted, start)

    def paths(key: Tensor, count: int, starts: Tensor = None) -> Paths:
        seed, index = np.asarray(key).tolist()
        return program((seed, index), count, None if starts is None else np.asarray(starts))

    return paths


def walked_paths(
    scheme: TradeScheme, wanted: tuple[str, ...], start: Start = Start.TODAY
) -> Source:
    def walk(xi: Tensor, starts: Tensor) -> Paths:
        problem = scheme.traced()
        if start is Start.GIVEN:
            found = problem.redraw(starts, xi)
        elif start is Start.DISPERSED:
            found = problem.simulate(problem.dispersed(xi[0]), xi[1:], detail=True)
        else:
            found = problem.simulate(problem.x0[None], xi, detail=True)
        return found._replace(detail=Detail(**{k: getattr(found.detail, k) for k in wanted}))

    on_noise, trains = scheme.function(("walk", wanted, start.name), walk), start is Start.DISPERSED

    def paths(key: Tensor, count: int, starts: Tensor = None) -> Paths:
        xi = scheme.noise(tf.cast(key, tf.int64), count // (1 + trains), int(trains), trains)
        found: Paths = on_noise(xi, starts)
        return found

    return paths
