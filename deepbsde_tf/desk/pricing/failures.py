"""Why a run's estimate was not finite, where the problem can say."""

import dataclasses
from collections.abc import Callable
from typing import cast

import numpy as np

from deepbsde_tf.core.backend import tf
from deepbsde_tf.core.problem import OnGrid, Paths, TracedBsde
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.kernel.noise import sobol_noise
from deepbsde_tf.desk.kernel.paths import KernelPaths
from deepbsde_tf.desk.kernel.payouts import TASK_PATHS
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.streams import Key, Stream, normals

_SEARCH_WORK = 2e9  # of the search; see `path_cost`


def cause_of_failure(problem: ResolvedTrade, run: Run) -> str | None:
    """Walk the contract in a form that remembers its first amount that is not finite."""
    finder = problem.contract.failure_finder()
    if finder is None:
        return None
    trade, dtype = dataclasses.replace(problem, option=finder), run.plan.settings.dtype
    ends = np.array([0.0, trade.maturity])
    fine = trade.with_substeps(trade.grid(1), run.plan.model_steps)
    paths: Callable[[Key, int], Paths]
    if trade.fits_kernel:
        paths = KernelPaths(trade, ends, fine, dtype, sobol_noise(trade, fine), ())
    else:
        grid = OnGrid.of(trade, ends, fine, dtype)

        def paths(key: Key, count: int) -> Paths:
            traced = cast(TracedBsde, grid.shape.filled(tf.constant(grid.numbers)))
            xi = normals(tf.constant(key, tf.int64), [grid.draws, count, trade.random_dim], dtype)
            return traced.simulate(traced.x0[None], xi)

    for index in range(max(int(_SEARCH_WORK / TASK_PATHS / trade.path_cost(len(fine) - 1)), 1)):
        codes = np.asarray(paths(run.numbers(Stream.PRICE, index), TASK_PATHS).x)[-1, :, -1]
        if codes.any():
            return finder.failure(float(codes[codes > 0].min()))
    return None
