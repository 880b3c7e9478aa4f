"""Why a run's estimate was not finite, where the problem can say."""

import dataclasses
from collections.abc import Callable
from typing import cast

import numpy as np

from deepbsde_tf.core.backend import tf
from deepbsde_tf.core.problem import OnGrid, Paths, Problem, TracedBsde
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.kernel.noise import sobol_noise
from deepbsde_tf.desk.kernel.paths import KernelPaths
from deepbsde_tf.desk.kernel.payouts import TASK_PATHS, path_cost
from deepbsde_tf.solvers.registry import METHODS
from deepbsde_tf.solvers.small_steps import is_unstable, stable_steps
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.streams import Key, Stream, normals

_SEARCH_WORK = 2e9  # of the search; see `path_cost`


def cause_of_failure(problem: Problem, run: Run) -> str | None:
    """Say why a run failed, or return None.

    An equation may be too stiff for its steps. A contract is walked in a form that remembers its
    first amount that is not finite.
    """
    method, steps = METHODS[run.plan.method], run.plan.steps
    if is_unstable(problem, run.plan.settings.dtype, steps, method.steps_the_driver):
        needed = stable_steps(problem, run.plan.settings.dtype, method.steps_the_driver)
        return (
            f"the run diverged, as {steps} steps are too long for this stiff equation; state "
            f"steps={needed} or more. An exact_step cures a stiff drift, and the method residual "
            "a stiff driver"
        )
    finder = problem.contract.failure_finder() if isinstance(problem, ResolvedTrade) else None
    if finder is None or not isinstance(problem, ResolvedTrade):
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
            xi = normals(tf.constant(key, tf.int64), [grid.draws, count, trade.noise_dim], dtype)
            return traced.simulate(traced.x0[None], xi)

    for index in range(max(int(_SEARCH_WORK / TASK_PATHS / path_cost(trade, len(fine) - 1)), 1)):
        codes = np.asarray(paths(run.numbers(Stream.PRICE, index), TASK_PATHS).x)[-1, :, -1]
        if codes.any():
            return finder.failure(float(codes[codes > 0].min()))
    return None
