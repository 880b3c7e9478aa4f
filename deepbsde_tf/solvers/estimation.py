"""Y_0 from fresh paths: on the run's grid, and for an equation in the limit of small steps."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from deepbsde_tf.core.axes import HUGE
from deepbsde_tf.core.backend import Array, Tensor, compiled, tf
from deepbsde_tf.core.extrapolation import richardson
from deepbsde_tf.equations.discretised import TracedEquation
from deepbsde_tf.solvers import importance_sampling
from deepbsde_tf.solvers.small_steps import NestedGrids, grid_columns, on_each_grid
from deepbsde_tf.training.evaluation import Estimate, Evaluator
from deepbsde_tf.training.run import SAMPLING_ENDS, Run
from deepbsde_tf.training.scheme import Columns, Scheme
from deepbsde_tf.training.streams import Stream

_NOISY, _MORE = 3e-4, 3  # the relative error that is aimed at, with up to 3 times the work
_TRAINED_SHARE = 0.5  # or with this share of the paths that training took
_WORK = 4e8  # simulated numbers in a default evaluation
_CHECKING_SHARE = 0.25  # Of a grid's paths, so many measure its distance from the limit.
_FEWEST_PATHS = 1024  # In a default sample, however costly they are.

Sampler = Callable[[int, Array, Stream, int], dict[str, Estimate]]  # (chunks, guess, stream, first)


class Learned(NamedTuple):
    """What `in_the_limit` reads of a trained scheme. States x are [path, state]."""

    z: Callable[[Tensor, Tensor, Tensor], Tensor]  # (period, t, x) -> [path, value, noise]
    # The value of waiting [time, path, 1] on the grid's dates, by which an obstacle is used. With
    # None, each path takes the larger of the obstacle and its own future.
    waiting: Callable[[Tensor], Tensor] | None


def estimate_on_grid(
    scheme: Scheme, run: Run, tilted: Callable[[Tensor, Tensor], Tensor] | None = None
) -> Estimate:
    """Estimate the scheme's own Y_0 [value] on its grid.

    `tilted` takes xi and a guess of Y_0 to estimates by importance sampling, if there are such.
    """
    problem, chunk = scheme.outline, scheme.chunk_paths

    def on_grid(xi: Tensor, guess: Tensor) -> Columns:
        if tilted is not None:
            return {"price": tilted(xi, guess)}
        traced = scheme.traced()
        return {"price": scheme.estimates(traced, traced.x0[None], xi)}

    sample = _sampler(scheme, run, "price", on_grid, lambda key: scheme.noise(key, chunk))
    affordable = _WORK / (max(problem.draws, run.plan.steps) * (problem.state_dim + 10))
    usual = min(affordable, 2**19) if problem.linear else min(affordable / 3, 2**16)
    chunks = math.ceil((run.plan.settings.paths or usual) / chunk)
    guess = np.zeros(problem.value_dim)
    if tilted is not None:
        guess, chunks = _piloted(sample, run, guess, (chunks, chunks), chunk)
    return sample(chunks, guess, Stream.PRICE, 0)["price"]


def estimate_limit(
    scheme: Scheme, run: Run, grids: NestedGrids, learned: Learned, on_grid: Estimate | None
) -> dict[str, Estimate]:
    """Estimate the columns of `in_the_limit`. To check a price `on_grid` takes fewer paths."""
    problem, chunk = scheme.outline, grids.chunk_paths

    def columns(xi: Tensor, guess: Tensor) -> Columns:
        return in_the_limit(scheme.traced(), learned, xi, guess)

    sample = _sampler(scheme, run, ("limit", grids.parts), columns, grids.noise)
    usual = min(_WORK / 3 / (grids.steps * (problem.state_dim + 10)), 2**16)
    if on_grid is not None:
        paths = min(_CHECKING_SHARE * on_grid.count, max(usual, _FEWEST_PATHS))
        return sample(math.ceil(paths / chunk), on_grid.mean, Stream.PRICE, 2**40)
    chunks = math.ceil((run.plan.settings.paths or usual) / chunk)
    guess, chunks = _piloted(sample, run, np.zeros(problem.value_dim), (chunks / 2, chunks), chunk)
    return sample(chunks, guess, Stream.PRICE, 0)


def _sampler(
    scheme: Scheme,
    run: Run,
    name: object,
    columns: Callable[[Tensor, Tensor], Columns],
    noise: Callable[[Tensor], Tensor],
) -> Sampler:
    """Compile columns(xi, guess) for the xi of noise(key), and return what averages it."""

    def evaluator() -> Evaluator:
        sample = compiled(columns)
        return Evaluator(lambda key, guess: sample(noise(key), guess), run.cluster)

    evaluate, deadline = scheme.program(name, evaluator), run.deadline(SAMPLING_ENDS)
    return lambda chunks, guess, stream, first: evaluate(
        run, stream, chunks, guess.astype(scheme.dtype), first=first, deadline=deadline
    )


def _piloted(
    sample: Sampler, run: Run, guess: Array, chunks: tuple[float, int], chunk_paths: int
) -> tuple[Array, int]:
    """Return a guess of Y_0 and how many chunks to take, given the fewest and the usual number."""
    fewest, usual = chunks
    for first in (0, 2**40):  # A poor guess biases Y_0 only a little, so a second pilot's is good.
        pilot = sample(math.ceil(usual / 16), guess, Stream.PILOT, first)["price"]
        guess = pilot.mean
    if run.plan.settings.paths:
        return guess, usual
    needed = pilot.variance.sum() / max(_NOISY**2 * np.sum(pilot.mean**2), 1e-300) / chunk_paths
    # A long training deserves a sample that shows how good it was.
    trained = run.plan.iterations * run.plan.batch_size / chunk_paths
    return guess, math.ceil(np.clip(needed, fewest, max(_MORE * usual, _TRAINED_SHARE * trained)))


def in_the_limit(problem: TracedEquation, learned: Learned, xi: Tensor, guess: Tensor) -> Columns:
    """Run Y_i = y + f(t_i, X_i, y, Z_i) h, with y = Y_{i+1} - Z_i dW_i, on three nested grids.

    The paths have the drift df/dz, so that an error in Z moves Y_0 only in the second order. A
    `guess` [value] of Y_0 guides that drift. Returns the `grid_columns`, and as `price`
    [path, value] their extrapolation of the first order.
    """

    def y0(grid: TracedEquation, periods: Tensor, xi: Tensor) -> Tensor:
        def z_at(step: Tensor, x: Tensor) -> Tensor:
            return learned.z(periods[step], grid.starts[step], x)

        def back(later: Tensor, at: Columns) -> Tensor:
            y = later - tf.sqrt(at["h"]) * tf.reduce_sum(at["z"] * at["xi"][:, None], axis=2)
            y += at["h"] * grid.driver(at["t"], at["x"], y, at["z"])
            if "obstacle" not in at:
                return y
            return tf.where(at["obstacle"] > at.get("waiting", y), at["obstacle"], y)

        paths, z = importance_sampling.tilted(grid, z_at, xi, guess, 1.0)
        steps = {"t": grid.starts, "h": grid.lengths, "x": paths.x[:-1], "xi": paths.shocks, "z": z}
        steps |= _stopping(problem, learned, paths.x[:-1])
        return tf.scan(back, steps, problem.terminal(paths.x[-1]), reverse=True)[0]

    estimates = on_each_grid(problem, xi, y0)
    return grid_columns(estimates) | {"price": richardson(*estimates[1:])}


def _stopping(problem: TracedEquation, learned: Learned, x: Tensor) -> Columns:
    """Return the `obstacle` and any value of `waiting`, [step, path, 1], along finer paths x."""
    if not problem.exercisable[:-1].any():
        return {}
    parts = x.shape[0] // problem.steps
    found = {"obstacle": problem.exercise_values(x[::parts])[..., None]}
    if learned.waiting is not None:
        found["waiting"] = learned.waiting(x[::parts])
    found = {name: tf.repeat(values, parts, axis=0) for name, values in found.items()}
    allowed = np.repeat(problem.exercisable[:-1], parts) & (np.arange(x.shape[0]) % parts == 0)
    return found | {"obstacle": tf.where(allowed[:, None, None], found["obstacle"], -HUGE)}
