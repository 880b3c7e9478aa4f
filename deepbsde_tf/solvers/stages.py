"""Training a scheme on its grids from coarse to fine, and in its own stages on each."""

import math
from typing import Any

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.solvers.compiled_scheme import CompiledScheme
from deepbsde_tf.training.run import TRAINING_ENDS, Run
from deepbsde_tf.training.trainer import Trainer

_COARSE_BATCH = 512
_FINER_DAMPING = 0.6  # The learning rate falls by this factor on each finer grid.


def train_in_stages(
    kind: type[CompiledScheme], problem: Problem, grids: list[Array], run: Run
) -> CompiledScheme:
    """Train on each grid in turn, giving each about the same number of simulated steps.

    A scheme has either several grids or several stages of its own, and a checkpoint counts both.
    """
    plan, first = run.plan, min(run.checkpoint.stage, len(grids) - 1)
    shares = np.cumsum([1 / (len(times) - 1) for times in grids])
    iterations = np.diff(np.floor(plan.iterations * shares / shares[-1] + 1e-9), prepend=0)
    scheme: Any = None
    for level in range(first, len(grids)):
        coarse, scheme = scheme, run.scheme(kind, problem, grids[level])
        if coarse is None:
            scheme.scheme.begin(scheme.sample_paths())
        else:
            scheme.scheme.continue_from(coarse.scheme, _nearest_dates(scheme.times, coarse.times))
        is_final, stages = level == len(grids) - 1, scheme.stages
        batch_size = plan.batch_size if is_final else min(plan.batch_size, _COARSE_BATCH)
        trainer, count = Trainer.of(scheme, run, batch_size), math.ceil(iterations[level] / stages)
        for stage in range(max(run.checkpoint.stage - level, 0), stages):
            scheme.stage.assign(scheme.constant(stage))
            deadline = run.deadline(TRAINING_ENDS * (level + (stage + 1) / stages) / len(grids))
            trainer.fit(run, level + stage, count, deadline, _FINER_DAMPING**level)
            scheme.scheme.end_stage(stage)
    assert isinstance(scheme, CompiledScheme)
    return scheme


def _nearest_dates(times: Array, coarse: Array) -> Array:
    """Return the coarse date that is nearest to each of ours. Date 0 has seen one state only."""
    nearest = np.abs(times[:-1, None] - coarse[:-1]).argmin(axis=1)
    nearest[1:] = np.maximum(nearest[1:], min(1, len(coarse) - 2))
    return np.asarray(nearest)
