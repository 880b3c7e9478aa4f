"""Y_0 from fresh paths: on the run's grid, and for an equation in the limit of small steps."""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from deepbsde_tf.core.axes import finite
from deepbsde_tf.core.backend import Array, Tensor, compiled, tf
from deepbsde_tf.core.extrapolation import richardson
from deepbsde_tf.equations.traced import TracedEquation
from deepbsde_tf.solvers import importance_sampling
from deepbsde_tf.solvers.bsde import Bsde, Period
from deepbsde_tf.solvers.small_steps import NestedGrids, grid_columns, on_each_grid
from deepbsde_tf.solvers.tolerance import paths_to_meet
from deepbsde_tf.training.evaluation import Estimate, Evaluator
from deepbsde_tf.training.run import SAMPLING_ENDS, Run
from deepbsde_tf.training.scheme import Columns, Scheme
from deepbsde_tf.training.streams import Stream

_NOISY, _MORE = 3e-4, 3  # the relative error that is aimed at, with up to 3 times the work
_TRAINED_SHARE = 0.5  # or with this share of the paths that training took
_WORK = 4e8  # simulated numbers in a default evaluation
_CHECKING_SHARE = 0.25  # Of a grid's paths, so many measure its distance from the limit.
_LARGEST_PILOT = 4096  # Paths.
_FEWEST_PATHS = 1024  # In a default sample, however costly they are.

Sampler = Callable[[int, Array, Stream, int], dict[str, Estimate]]  # (chunks, guess, stream, first)


class Learned(NamedTuple):
    """What `in_the_limit` reads of a trained scheme. States x are [path, state]."""

    z: Callable[[Tensor, Tensor, Tensor], Tensor]  # (period, t, x) -> [path, value, noise]
    # The value of waiting [time, path, 1] on the grid's dates, by which an obstacle is used. With
    # None, each path takes the larger of the obstacle and its own future.
    waiting: Callable[[Tensor], Tensor] | None
    y: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None  # Like `z`, if Y is learned too.
    # (grid, each step's period, xi) -> Y_0 [path, value], if the state feels the solution.
    y0: Callable[[TracedEquation, Tensor, Tensor], Tensor] | None = None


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
        guess, chunks = _piloted(
            sample, run, np.asarray(scheme.weights()["spread"]), (chunks, chunks), chunk
        )
    return sample(chunks, guess, Stream.PRICE, 0)["price"]


def limit_sampler(
    scheme: Scheme, run: Run, grids: NestedGrids, learned: Learned
) -> tuple[Sampler, float]:
    """Return what averages the columns of `in_the_limit`, and the usual number of its paths."""

    def columns(xi: Tensor, guess: Tensor) -> Columns:
        return in_the_limit(scheme, learned, xi, guess)

    usual = min(_WORK / 3 / (grids.steps * (scheme.outline.state_dim + 10)), 2**16)
    return _sampler(scheme, run, ("limit", grids.parts), columns, grids.noise), usual


def pilot_limit(
    scheme: Scheme, run: Run, grids: NestedGrids, learned: Learned
) -> tuple[dict[str, Estimate], float]:
    """Return a small sample of `in_the_limit`, and the usual number of paths in a whole one."""
    sample, usual = limit_sampler(scheme, run, grids, learned)
    guess = sample(1, np.zeros(scheme.outline.value_dim), Stream.PILOT, 0)["price"].mean
    chunks = math.ceil(max(usual / 16, _FEWEST_PATHS) / grids.chunk_paths)
    return sample(chunks, guess, Stream.PILOT, 2**41), usual


def estimate_limit(
    scheme: Scheme,
    run: Run,
    grids: NestedGrids,
    learned: Learned,
    on_grid: Estimate | None,
    spread: Array,
) -> dict[str, Estimate]:
    """Estimate the columns of `in_the_limit`. To check a price `on_grid` takes fewer paths."""
    (sample, usual), chunk = limit_sampler(scheme, run, grids, learned), grids.chunk_paths
    if on_grid is not None:
        paths = min(_CHECKING_SHARE * on_grid.count, max(usual, _FEWEST_PATHS) * 4**run.effort)
        return sample(math.ceil(paths / chunk), on_grid.mean, Stream.PRICE, 2**40)
    chunks = math.ceil((run.plan.settings.paths or usual) / chunk)
    guess, chunks = _piloted(sample, run, spread, (chunks / 2, chunks), chunk)
    return sample(chunks, guess, Stream.PRICE, 0)


def _sampler(
    scheme: Scheme,
    run: Run,
    name: Hashable,
    columns: Callable[[Tensor, Tensor], Columns],
    noise: Callable[[Tensor], Tensor],
) -> Sampler:
    """Compile columns(xi, guess) for the xi of noise(key), and return what averages it."""

    def evaluator() -> Evaluator:
        sample = compiled(columns)
        return Evaluator(lambda key, guess: sample(noise(key), guess), run.cluster)

    evaluate, deadline = scheme.program(name, evaluator), run.deadline(SAMPLING_ENDS)
    evaluate.trace(scheme, name, run, np.zeros(scheme.outline.value_dim, scheme.dtype))
    return lambda chunks, guess, stream, first: evaluate(
        run, stream, chunks, guess.astype(scheme.dtype), first=first, deadline=deadline
    )


def _piloted(
    sample: Sampler, run: Run, spread: Array, chunks: tuple[float, int], chunk_paths: int
) -> tuple[Array, int]:
    """Return a guess of Y_0 and how many chunks to take, given the fewest and the usual number."""
    (fewest, usual), settings = chunks, run.plan.settings
    # A poor guess biases Y_0 only a little, so a second pilot's is good.
    guess = sample(1, np.zeros(len(spread)), Stream.PILOT, 0)["price"].mean
    pilot = sample(
        math.ceil(min(usual / 16, _LARGEST_PILOT / chunk_paths)), guess, Stream.PILOT, 2**40
    )["price"]
    guess = pilot.mean
    if settings.paths:
        return guess, usual
    if settings.tolerance:
        needed = paths_to_meet(settings, guess, spread, pilot.variance)
        return guess, math.ceil(
            np.clip(needed, 2 * _FEWEST_PATHS, 4 * _MORE * usual * chunk_paths) / chunk_paths
        )
    needed = pilot.variance.sum() / max(_NOISY**2 * np.sum(pilot.mean**2), 1e-300) / chunk_paths
    # A long training deserves a sample that shows how good it was.
    trained = run.history.get("iteration", [0])[-1] * run.plan.batch_size / chunk_paths
    return guess, math.ceil(np.clip(needed, fewest, max(_MORE * usual, _TRAINED_SHARE * trained)))


def in_the_limit(scheme: Scheme, learned: Learned, xi: Tensor, guess: Tensor) -> Columns:
    """Run Y_i = y + f(t_i, X_i, y, Z_i) h, with y = Y_{i+1} - Z_i dW_i, on three nested grids.

    The paths have the drift df/dz, so that an error in Z moves Y_0 only in the second order. A
    `guess` [value] of Y_0 guides that drift. Returns the `grid_columns`, and as `price`
    [path, value] their extrapolation of the first order.
    """

    def y0(grid: TracedEquation, periods: Tensor, xi: Tensor) -> Tensor:
        def at_step(function: Callable[..., Tensor]) -> Callable[[Tensor, Tensor], Tensor]:
            return lambda step, x: function(periods[step], grid.starts[step], x)

        def back(later: Tensor, given: tuple[Period, Columns]) -> Tensor:
            at, known = given
            y = later - at.z_dw + _income(bsde, at, later, known.get("y"))
            return tf.where(at.obstacle > known.get("waiting", y), at.obstacle, y)

        bsde, y_at = Bsde(scheme, grid), learned.y and at_step(learned.y)
        paths, z, y = importance_sampling.tilted(grid, at_step(learned.z), xi, y_at or guess, 1.0)
        known = {} if y_at is None else {"y": y}
        if bsde.exercises_early and learned.waiting is not None:
            parts = xi.shape[0] // scheme.steps
            known["waiting"] = tf.repeat(learned.waiting(paths.x[:-1:parts]), parts, axis=0)
        steps = bsde.periods(bsde.batch(paths), z), known
        return tf.scan(back, steps, grid.terminal(paths.x[-1]), reverse=True)[0]

    estimates = on_each_grid(scheme.traced(), xi, learned.y0 or y0)
    return grid_columns(estimates) | {"price": richardson(*estimates[1:])}


def _income(bsde: Bsde, at: Period, later: Tensor, learned: Tensor | None) -> Tensor:
    """Return f h at the path's own Y, or its tangent at a `learned` Y, along which none strays."""
    if learned is None:
        return bsde.f_h(at, later, hedged=True)
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(learned)
        f_h = bsde.f_h(at, learned)
    growth = finite(tape.gradient(f_h, learned))
    return f_h + tf.math.expm1(growth) * (later - at.z_dw + f_h - learned)
