"""Y_0 from fresh paths: on the grid, or in the limit of small steps."""

import math

import numpy as np

from deepbsde_tf._backend import Tensor, compiled, tf
from deepbsde_tf.engine.evaluation import Estimate, Evaluator
from deepbsde_tf.engine.run import SAMPLING_ENDS, Run
from deepbsde_tf.engine.scheme import Columns
from deepbsde_tf.engine.streams import Stream
from deepbsde_tf.methods.deep_bsde.deep_bsde_scheme import DeepBsdeScheme

_NOISY, _MORE = 3e-4, 3  # the relative error that is aimed at, with up to 3 times the work
_TRAINED_SHARE = 0.5  # or with this share of the paths that training took
_WORK = 4e8  # simulated numbers in a default evaluation


def extrapolates(scheme: DeepBsdeScheme) -> bool:
    """Whether Y_0 is taken to the limit of small steps. Stated steps mean that grid."""
    settings, stops = scheme.plan.settings, scheme.exercisable[:-1].any()
    free = settings.steps is None and settings.learning_rate_boundaries is None
    return free and scheme.guided and scheme.architecture.has("extrapolation") and not stops


def estimate_y0(scheme: DeepBsdeScheme, run: Run) -> dict[str, Estimate]:
    """The columns of `on_grid`, or of `in_the_limit`."""
    problem, chunk, limit = scheme.outline, scheme.chunk_paths, extrapolates(scheme)

    def evaluator() -> Evaluator:
        sample = compiled(lambda xi, guess: (in_the_limit if limit else on_grid)(scheme, xi, guess))
        return Evaluator(lambda key, guess: sample(scheme.noise(key, chunk), guess), run.cluster)

    affordable = _WORK / (max(problem.draws, run.plan.steps) * (problem.state_dim + 10))
    usual = min(affordable, 2**19) if problem.linear else min(affordable / 3, 2**16)
    chunks = math.ceil((run.plan.settings.paths or usual) / chunk)
    evaluate, deadline = scheme.program(("price", limit), evaluator), run.deadline(SAMPLING_ENDS)
    guess = np.zeros(problem.value_dim, scheme.dtype)
    if scheme.guided:  # a poor guess biases Y_0 only a little, so a second pilot's is good
        for first in (0, 2**40):
            few = math.ceil(chunks / 16)
            pilot = evaluate(run, Stream.PILOT, few, guess, first=first, deadline=deadline)["price"]
            guess = pilot.mean.astype(scheme.dtype)
        if not run.plan.settings.paths:
            needed = pilot.variance.sum() / max(_NOISY**2 * np.sum(pilot.mean**2), 1e-300) / chunk
            # A long training deserves a sample that shows how good it was.
            trained = run.plan.iterations * run.plan.batch_size / chunk
            most = max(_MORE * chunks, _TRAINED_SHARE * trained)
            chunks = math.ceil(np.clip(needed, chunks / 2 if limit else chunks, most))
    return evaluate(run, Stream.PRICE, chunks, guess, deadline=deadline)


def on_grid(scheme: DeepBsdeScheme, xi: Tensor, guess: Tensor) -> Columns:
    """`price` [path, value]."""
    problem = scheme.traced()
    if scheme.guided:
        return {"price": scheme.tilted_estimates(xi, guess)}
    return {"price": scheme.estimates(problem, problem.x0[None], xi)}


def in_the_limit(scheme: DeepBsdeScheme, xi: Tensor, guess: Tensor) -> Columns:
    """From Y(h), Y(2h) and Y(4h) by the same networks along the same W; each [path, value].

    `price` is 2 Y(h) - Y(2h), and `change` is that less the same formula one grid coarser.
    """
    estimates = [scheme.tilted_estimates(xi, guess)]
    for _ in range(2):
        xi = tf.reduce_sum(tf.reshape(xi, [-1, 2, *xi.shape[1:]]), axis=1) * 0.5**0.5
        estimates.append(scheme.tilted_estimates(xi, guess))
    fine, middle, coarse = estimates
    price = 2 * fine - middle
    return {"price": price, "change": price - (2 * middle - coarse), "fine": fine, "middle": middle}
