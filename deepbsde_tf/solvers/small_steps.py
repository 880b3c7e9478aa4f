"""An equation's value in the limit of small steps, from one solution on three nested grids.

The grids share their Brownian paths, so their differences are known far better than their values.
They may be finer than the grid that was trained on: each subnetwork then serves its whole period.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from deepbsde_tf.core import timeline
from deepbsde_tf.core.backend import Array, Tensor, tf
from deepbsde_tf.core.extrapolation import Limit, extrapolate
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.equations.domain import ResolvedSde, TracedSde
from deepbsde_tf.equations.examination import TimeCourse, fastest_rates, rounding_error
from deepbsde_tf.equations.features import BOUNDARY
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.solvers.verdict import refuse_divergence
from deepbsde_tf.training.evaluation import Estimate
from deepbsde_tf.training.scheme import Columns, Scheme
from deepbsde_tf.training.streams import normals

Sde = TypeVar("Sde", bound=TracedSde)

STRIDES = (4, 2, 1)  # The steps of the three grids, in those of the finest.
_ENOUGH_STEPS = 40  # A finest grid with fewer cuts each period in four at least.
_MOST_STEPS, _MOST_NUMBERS = 4096, 2**17  # Of the finest grid: its steps, and those times states.
_LONGEST_STEP = 0.5  # Of any grid, times the equation's fastest rate.
_NEGLIGIBLE = 2e-3  # The share of a coefficient's integral that the grids may miss.


def stable_steps(problem: Problem, dtype: str, for_driver: bool = True) -> int:
    """Return the fewest explicit steps that follow an equation's fastest decay or growth."""
    if not isinstance(problem, ResolvedSde):
        return 0
    rate = fastest_rates(problem, dtype)[: 1 + for_driver].max()
    return 4 * math.ceil(problem.maturity * rate / _LONGEST_STEP / 4)


def is_unstable(problem: Problem, dtype: str, steps: int, for_driver: bool = True) -> bool:
    """Tell whether errors grow from one explicit step to the next."""
    return stable_steps(problem, dtype, for_driver) * _LONGEST_STEP > 2 * steps


class NestedGrids:
    """Three grids that resolve a scheme's equation. The finest cuts each period into `parts`."""

    def __init__(
        self, scheme: Scheme, states: Tensor, fewest_parts: int = 1, doublings: int = 0
    ) -> None:
        """Choose the grids. `states` [path, state] are typical of the equation's paths.

        With `doublings`, the steps are halved so many more times, as far as the limits allow.
        """
        self.scheme, h = scheme, np.diff(scheme.times)
        # A boundary's bias is large, and regular only in short steps.
        if BOUNDARY in scheme.problem.features:
            fewest_parts = max(fewest_parts, 4)
        joins = (
            scheme.steps >= _ENOUGH_STEPS / 2
            and np.ptp(h) < 1e-6 * h.mean()
            and not scheme.exercisable[:-1].any()
        )
        choices = [
            parts
            for parts in (2**power for power in range(13))
            if parts >= (fewest_parts if joins else max(fewest_parts, 4))
            and parts * scheme.steps % 4 == 0
            and (parts >= 4 or parts * scheme.steps >= _ENOUGH_STEPS)
        ]
        most = min(_MOST_STEPS, _MOST_NUMBERS / scheme.outline.state_dim) / scheme.steps
        choices = [parts for parts in choices if parts <= max(most, choices[0])]
        choices = choices[min(doublings, len(choices) - 1) :]
        rate = fastest_rates(scheme.problem, scheme.dtype).max()
        stable = [parts for parts in choices if 4 * h.max() / parts * rate <= _LONGEST_STEP]
        course, missed = TimeCourse(scheme.traced(), states), {}
        for parts in stable or choices[-1:]:
            missed[parts] = course.missed_by(timeline.split(scheme.times, np.full(len(h), parts)))
            if missed[parts].share < _NEGLIGIBLE:
                break
        self.parts = min(missed, key=lambda parts: missed[parts].share)
        self.missed, self.steps = missed[self.parts], self.parts * scheme.steps
        self.chunk_paths = max(scheme.chunk_paths // self.parts, min(scheme.chunk_paths, 64))

    def noise(self, key: Tensor) -> Tensor:
        """Draw xi [step, path, noise] for one chunk of paths on the finest grid."""
        shape = [self.steps, self.chunk_paths, self.scheme.outline.random_dim]
        return normals(key, shape, self.scheme.dtype)

    def limit(self, found: dict[str, Estimate], spread: Array) -> Limit:
        """Extrapolate the `grid_columns`. The remainder gains what all three grids miss.

        `spread` [value] is that of the outcomes, by which a miss in X is taken to move Y_0.
        """
        limit, scheme = limit_of(found), self.scheme
        spread = np.maximum(spread, np.sqrt(found["grids"].variance[-1]))
        stated = scheme.problem.on_one_step(scheme.dtype)
        rounding = rounding_error(stated, scheme.dtype, self.steps, limit.value, spread)
        parts = limit.remainder, self.missed.error(spread), rounding
        return limit._replace(remainder=np.linalg.norm(parts, axis=0))


def on_each_grid(
    problem: Sde, xi: Tensor, estimate: Callable[[Sde, Tensor, Tensor], Tensor]
) -> list[Tensor]:
    """Call estimate(problem on a grid, each step's period, its xi), from coarse to fine.

    xi [step, path, noise] is the noise of the finest grid.
    """
    parts, found = xi.shape[0] // problem.steps, []
    for stride in STRIDES:
        periods = tf.constant(np.arange(xi.shape[0])[::stride] // parts, tf.int32)
        found.append(
            estimate(problem.regridded(parts, stride), periods, problem.joined(xi, stride))
        )
    return found


def grid_columns(estimates: list[Tensor]) -> Columns:
    """Turn three grids' estimates [path, value] into the columns that `limit_of` reads."""
    grids = tf.stack(estimates, axis=1)
    return {"grids": grids, "gaps": grids[:, :, None] - grids[:, None]}


def limit_of(found: dict[str, Estimate]) -> Limit:
    """Extrapolate the means of the `grid_columns`. The gaps' variances give their covariance."""
    grids, gaps = found["grids"], found["gaps"]
    covariance = (grids.variance + grids.variance[:, None] - gaps.variance) / (2 * grids.count)
    return extrapolate(grids.mean, covariance)


def one_or_many(values: Array) -> float | Array:
    """Return [value] as a result holds it: a number, unless Y is a vector."""
    return float(values[0]) if len(values) == 1 else np.asarray(values, float)


def cover_step_bias(
    result: Result, scheme: Scheme, limit: Array, limit_error: Array, spread: Array
) -> None:
    """Widen the error of a price on the scheme's grid to hold its distance from the `limit`.

    A price that is beyond all proportion to the limit and to the outcomes' `spread` has diverged.
    Each array is [value].
    """
    bias, error = np.atleast_1d(result.price) - limit, np.hypot(result.std_error, limit_error)
    steps = scheme.steps
    if is_unstable(scheme.problem, scheme.dtype, steps):
        spread = limit_error  # The spread was measured on paths that had blown up.
    refuse_divergence(np.abs(bias), np.abs(limit) + spread)
    result.step_bias, result.step_bias_std_error = one_or_many(bias), one_or_many(error)
    result.error_on_grid, result.std_error = result.std_error, one_or_many(np.hypot(bias, error))
    result.warnings.append(
        f"The price is this scheme's on {steps} steps. Its standard error includes their bias, "
        f"about {', '.join(f'{each:+.2g}' for each in bias)}."
    )
