"""Training on grids from coarse to fine, and Y_0 from fresh paths on each."""

import math

import numpy as np

from deepbsde_tf._backend import Array, Tensor, compiled
from deepbsde_tf.engine.evaluation import Estimate, Evaluator
from deepbsde_tf.engine.plan import Plan
from deepbsde_tf.engine.run import Run
from deepbsde_tf.engine.streams import Stream
from deepbsde_tf.engine.training import Trainer
from deepbsde_tf.methods.deep_bsde.scheme import GRIDS, DeepBsdeScheme
from deepbsde_tf.problem import Problem

_COARSEST = 10  # steps
_REFINEMENT = 4
_COARSE_BATCH = 512
_FINER_DAMPING = 0.6  # of the learning rate, on each finer grid
_TRAINING_SHARE = 0.75  # of a time limit
_NOISY, _MORE = 2e-4, 3  # the relative error that a grid aims at, with up to 3 times that work
_WORK = 4e8  # simulated numbers in a default evaluation


def extrapolates(problem: Problem, plan: Plan) -> bool:
    """Whether Y_0 is taken to the limit of small steps. Stated steps mean that grid."""
    settings = plan.settings
    free = settings.steps is None and settings.learning_rate_boundaries is None
    return free and problem.grid(1).size == 2 and not problem.linear and plan.network != "paper"


def grids(problem: Problem, plan: Plan) -> list[Array]:
    """The time grids to train on, coarse to fine; one only if the learning rate is scheduled."""
    if extrapolates(problem, plan):
        return [problem.grid(plan.steps // 2**power) for power in reversed(range(GRIDS))]
    ladder = [problem.grid(plan.steps)]
    while plan.settings.learning_rate_boundaries is None:
        steps = len(ladder[0]) - 1
        coarser = problem.grid(max(steps // _REFINEMENT, _COARSEST))
        if 2 * (len(coarser) - 1) > steps:
            break
        ladder.insert(0, coarser)
    return ladder


def train(kind: type[DeepBsdeScheme], problem: Problem, run: Run) -> DeepBsdeScheme:
    """Train on each grid in turn, giving each about the same number of simulated steps."""
    plan, ladder = run.plan, grids(problem, run.plan)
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
        deadline = run.deadline(_TRAINING_SHARE * (stage + 1) / len(ladder))
        _ = (
            scheme.by_gradients,
            scheme.steers,
        )  # decided now, and not while the loss is being compiled
        trainer = Trainer.of(scheme, run, batch_size)
        trainer.fit(run, stage, int(iterations[stage]), deadline, _FINER_DAMPING**stage)
        if extrapolates(problem, plan) and not final:
            y0 = estimate_y0(scheme, run, stage + 1, deadline)
            scheme.coarser[stage].assign(scheme.constant([y0.mean, y0.error, y0.variance]))
    assert scheme is not None
    return scheme


def estimate_y0(scheme: DeepBsdeScheme, run: Run, draw: int, deadline: float) -> Estimate:
    """Each `draw` has random numbers of its own."""
    problem, chunk = scheme.problem, scheme.chunk_paths

    def on_noise(xi: Tensor) -> Tensor:
        traced = scheme.traced()
        return scheme.estimates(traced, traced.x0[None], xi)

    def evaluator() -> Evaluator:
        sample = compiled(on_noise)
        return Evaluator(lambda key: {"price": sample(scheme.noise(key, chunk))}, run.cluster)

    affordable = _WORK / (max(problem.draws, run.plan.steps) * (len(problem.x0) + 10))
    usual = min(affordable, 2**19) if problem.linear else min(affordable / 3, 2**16)
    chunks = math.ceil((run.plan.settings.paths or usual) / chunk)
    evaluate = scheme.program("price", evaluator)

    def estimate(count: int, first: int) -> Estimate:
        return evaluate(run, Stream.PRICE, count, first=first, deadline=deadline)["price"]

    if extrapolates(problem, run.plan) and not run.plan.settings.paths:
        pilot = estimate(math.ceil(chunks / 16), draw * 2**40 + 2**39)
        needed = pilot.variance.sum() / max(_NOISY**2 * np.sum(pilot.mean**2), 1e-300) / chunk
        chunks = math.ceil(np.clip(needed, chunks / 2, _MORE * chunks))
    return estimate(chunks, draw * 2**40)
