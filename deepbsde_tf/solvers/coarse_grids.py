"""Training on grids from coarse to fine."""

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.solvers.deep_bsde.deep_bsde_scheme import DeepBsdeScheme
from deepbsde_tf.solvers.method import COARSER
from deepbsde_tf.solvers.small_steps import stable_steps
from deepbsde_tf.training.plan import Plan
from deepbsde_tf.training.run import TRAINING_ENDS, Run
from deepbsde_tf.training.trainer import Trainer

_FEWEST_STEPS = 10  # of a coarse grid
_COARSE_BATCH = 512
_FINER_DAMPING = 0.6  # of the learning rate, on each finer grid


def grids(problem: Problem, times: Array, plan: Plan) -> list[Array]:
    """The time grids to train on, from coarse to the final `times`.

    A user's schedule, models, optimizer or callbacks expect one training, and get that grid alone.
    """
    ladder, architecture = [times], plan.architecture
    alone = plan.settings.learning_rate_boundaries is not None or architecture.own
    stable = stable_steps(problem, plan.settings.dtype)
    while architecture.has("coarse-grids") and not alone:
        steps = len(ladder[0]) - 1
        coarser = problem.grid(max(steps // COARSER, _FEWEST_STEPS))
        if 2 * (len(coarser) - 1) > steps or len(coarser) - 1 < stable / 2:
            break
        ladder.insert(0, coarser)
    return ladder


def train(kind: type[DeepBsdeScheme], problem: Problem, times: Array, run: Run) -> DeepBsdeScheme:
    """Train on each grid in turn, giving each about the same number of simulated steps."""
    plan, ladder = run.plan, grids(problem, times, run.plan)
    shares = np.cumsum([1 / (len(times) - 1) for times in ladder])
    iterations = np.diff(np.floor(plan.iterations * shares / shares[-1] + 1e-9), prepend=0)
    scheme = None
    for stage in range(run.checkpoint.stage, len(ladder)):
        coarse, scheme = scheme, run.scheme(kind, problem, ladder[stage])
        if coarse is None:
            scheme.initialise()
        else:
            scheme.refine(coarse)
        final = stage == len(ladder) - 1
        batch_size = plan.batch_size if final else min(plan.batch_size, _COARSE_BATCH)
        deadline = run.deadline(TRAINING_ENDS * (stage + 1) / len(ladder))
        scheme.examine()
        trainer = Trainer.of(scheme, run, batch_size)
        trainer.fit(run, stage, int(iterations[stage]), deadline, _FINER_DAMPING**stage)
    assert scheme is not None
    scheme.network.finish()
    return scheme
