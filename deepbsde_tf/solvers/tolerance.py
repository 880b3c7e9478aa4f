"""The `tolerance` of an equation or a control problem.

It is the width of the 95% interval over the size of Y_0, or over the spread of Y where Y_0 is near
zero. A method aims its work at it. If that is not enough, it is run again with more of everything.
"""

import math

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.limits import MAX_ITERATIONS, MAX_PATHS
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.training.evaluation import Z95
from deepbsde_tf.training.plan import Plan
from deepbsde_tf.training.settings import Settings

_NEAR_ZERO = 0.1  # Of the spread.
_OF_SAMPLING = 0.6  # The share of the allowed error that sampling may take.
_MOST_STEPS = 1000


def size_of(y0: Array, spread: Array) -> Array:
    """Return what a relative error of Y_0 [value] is measured against."""
    return np.where(np.abs(y0) > _NEAR_ZERO * spread, np.abs(y0), spread)


def allowed_error(settings: Settings, y0: Array, spread: Array) -> Array:
    """Return the standard error [value] that meets the tolerance, or 0 if none is stated."""
    return np.asarray((settings.tolerance or 0) * size_of(y0, spread) / (2 * Z95))


def paths_to_meet(settings: Settings, y0: Array, spread: Array, variance: Array) -> float:
    """Return how many paths of this variance [value] the stated tolerance needs."""
    allowed = _OF_SAMPLING * allowed_error(settings, y0, spread)
    return float(np.max(variance / np.maximum(allowed**2, 1e-300)))


def excess(result: Result, settings: Settings) -> float:
    """Return the largest ratio of a result's error to the allowed one."""
    allowed = allowed_error(settings, np.ravel(result.price), np.ravel(result.spread))
    return float(np.max(np.ravel(result.std_error) / np.maximum(allowed, 1e-300)))


def with_more_effort(plan: Plan, stated: Settings, result: Result) -> Settings:
    """Return the settings of the next try. What the user has `stated` stays as it is."""
    more = {
        "iterations": min(3 * plan.iterations, MAX_ITERATIONS),
        "paths": int(np.clip(4 * result.paths, 100, MAX_PATHS)),
    }
    if result.step_bias is not None:  # The price is that of the grid, whose bias is of order h.
        factor = np.clip(1.3 * excess(result, stated), 2, 6)
        more["steps"] = max(min(plan.steps * math.ceil(factor), _MOST_STEPS), plan.steps)
    return stated.replace(**{k: v for k, v in more.items() if getattr(stated, k) is None})
