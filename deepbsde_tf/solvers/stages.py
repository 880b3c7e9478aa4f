"""Training a scheme in rounds from coarse grids to fine ones, and in its own stages in each."""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.solvers.compiled_scheme import CompiledScheme
from deepbsde_tf.solvers.deep_bsde.base import DeepBsde
from deepbsde_tf.training.run import TRAINING_ENDS, Run
from deepbsde_tf.training.trainer import Trainer

_COARSE_BATCH = 512
_DAMPING = 0.6  # The learning rate falls by this factor from round to round.


class Round(NamedTuple):
    """So many iterations on one grid, with a schedule of their own for the learning rate."""

    times: Array
    iterations: int


def of_equal_work(grids: list[Array], iterations: int) -> list[Round]:
    """Share out the iterations so that each grid simulates about the same number of steps."""
    shares = np.cumsum([1 / (len(times) - 1) for times in grids])
    counts = np.diff(np.floor(iterations * shares / shares[-1] + 1e-9), prepend=0)
    return [Round(times, int(count)) for times, count in zip(grids, counts, strict=True)]


def train_in_rounds(
    final: CompiledScheme,
    rounds: list[Round],
    run: Run,
    is_good: Callable[[], bool] | None = None,
) -> None:
    """Train the scheme of the last round's grid. Training ends early once that one `is_good`.

    A scheme has either several rounds or several stages of its own, and a checkpoint counts both.
    """
    schemes = {len(final.times): final}

    def on(times: Array, earlier: CompiledScheme | None) -> CompiledScheme:
        if len(times) not in schemes:
            schemes[len(times)] = run.scheme(type(final), final.problem, times)
        scheme = schemes[len(times)]
        if earlier is None:
            scheme.scheme.begin(scheme.sample_paths())
        elif earlier is not scheme:
            ours, theirs = cast(DeepBsde, scheme.scheme), cast(DeepBsde, earlier.scheme)
            ours.continue_from(theirs, _nearest_dates(times, earlier.times))
        return scheme

    scheme = None
    for level in range(min(run.checkpoint.stage, len(rounds) - 1), len(rounds)):
        scheme = on(rounds[level].times, scheme)
        is_coarse, stages = scheme is not final, scheme.stages
        batch_size = min(run.plan.batch_size, _COARSE_BATCH if is_coarse else math.inf)
        trainer = Trainer.of(scheme, run, int(batch_size))
        trainer.trace(run)
        for stage in range(max(run.checkpoint.stage - level, 0), stages):
            scheme.stage.assign(scheme.constant(stage))
            deadline = run.deadline(TRAINING_ENDS * (level + (stage + 1) / stages) / len(rounds))
            count = math.ceil(rounds[level].iterations / stages)
            trainer.fit(run, level + stage, count, deadline, _DAMPING**level)
            scheme.scheme.end_stage(stage)
        if is_good and level < len(rounds) - 1:
            on(final.times, scheme)
            if is_good():
                return


def _nearest_dates(times: Array, coarse: Array) -> Array:
    """Return the coarse date that is nearest to each of ours. Date 0 has seen one state only."""
    nearest = np.abs(times[:-1, None] - coarse[:-1]).argmin(axis=1)
    nearest[1:] = np.maximum(nearest[1:], min(1, len(coarse) - 2))
    return np.asarray(nearest)
