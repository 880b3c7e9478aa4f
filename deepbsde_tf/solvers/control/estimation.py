"""The learned control's cost on fresh paths, and how far the best cost may be from it."""

import math

import numpy as np

from deepbsde_tf.core.axes import finite, on_each_date
from deepbsde_tf.core.backend import Tensor, compiled, graph, tf
from deepbsde_tf.core.extrapolation import Limit, richardson
from deepbsde_tf.equations.controlled import TracedControl
from deepbsde_tf.solvers.control.control_scheme import ControlScheme
from deepbsde_tf.solvers.small_steps import STRIDES, NestedGrids, grid_columns, on_each_grid
from deepbsde_tf.solvers.tolerance import paths_to_meet
from deepbsde_tf.training.evaluation import Estimate, Evaluator
from deepbsde_tf.training.run import SAMPLING_ENDS, Run
from deepbsde_tf.training.scheme import Columns
from deepbsde_tf.training.streams import Stream

_NOISY = 2e-4  # the relative error that is aimed at
_WORK = 6e8  # simulated numbers, at most
_PILOT_CHUNKS = 4
_TRIAL_PATHS, _TRIAL_DATES = 1024, 25
_TRIAL_STEPS = 4.0 ** np.linspace(-4, 0, 9)  # in the size of the control
_LONGEST = 2.0  # One path's step, in the usual ones.


def cost_sampler(scheme: ControlScheme, run: Run) -> tuple[NestedGrids, Evaluator]:
    """Return the grids for the states of the scheme's scales, and what averages their `costs`."""
    centre, spread = scheme.scales["state"].numpy()
    states = scheme.constant(centre + spread * np.random.default_rng(0).uniform(-1, 1, (8, 1)))
    grids = NestedGrids(scheme, states, fewest_parts=4, doublings=run.effort)

    def evaluator() -> Evaluator:
        sample = compiled(lambda xi: costs(scheme, xi))
        return Evaluator(lambda key: sample(grids.noise(key)), run.cluster)

    evaluate = scheme.program(("costs", grids.parts), evaluator)
    evaluate.trace(scheme, ("costs", grids.parts), run)
    return grids, evaluate


def estimate_cost(scheme: ControlScheme, run: Run) -> tuple[dict[str, Estimate], Limit]:
    """Estimate the columns of `costs`, and the control's cost in the limit of small steps."""
    problem, (grids, evaluate) = scheme.outline, cost_sampler(scheme, run)
    deadline, paths = run.deadline(SAMPLING_ENDS), run.plan.settings.paths
    if paths is None:
        pilot = evaluate(run, Stream.PILOT, _PILOT_CHUNKS, deadline=deadline)["price"]
        needed = pilot.variance / max((_NOISY * pilot.mean) ** 2, 1e-300)
        most = _WORK / (1.75 * grids.steps * (problem.state_dim + 30))
        paths = int(np.clip(needed, most / 8, most))
        if run.plan.settings.tolerance:
            spread = scheme.scales["cost"].numpy()[1]
            needed = paths_to_meet(run.plan.settings, pilot.mean, spread, pilot.variance)
            paths = int(np.clip(needed, most / 32, 4 * most))
    chunks = math.ceil(max(paths, 1) / grids.chunk_paths)
    found = evaluate(run, Stream.PRICE, chunks, deadline=deadline)
    return found, grids.limit(found, np.sqrt(found["plain"].variance)[None])


def costs(scheme: ControlScheme, xi: Tensor) -> Columns:
    """Follow the same control along the same W on three nested grids, and on the run's own.

    Beside the `grid_columns`, `upper` is Y_0 on the run's grid, and `plain` the same without Z.
    `price` extrapolates Y_0 to the first order, and `offsets` [path, time] Y_i - u(t_i, X_i).
    """
    problem, plain = scheme.traced(), []

    def y0_and_offsets(grid: TracedControl, _: Tensor, xi: Tensor) -> Tensor:
        paths = scheme.rollout(grid, problem.x0, xi)
        y, u, _ = scheme.hedged(grid, paths)
        plain.append(paths.cost)
        misses = paths.weights[:-1] * (y - u)
        return tf.transpose(tf.concat([y[:1], misses[:: xi.shape[0] // scheme.steps]], axis=0))

    found, parts = on_each_grid(problem, xi, y0_and_offsets), xi.shape[0] // scheme.steps
    on_own_grid = (
        found[0]
        if parts == STRIDES[0]
        else y0_and_offsets(problem, None, problem.joined(xi, parts))
    )
    limit = richardson(*found[1:])
    return grid_columns([each[:, :1] for each in found]) | {
        "upper": on_own_grid[:, 0],
        "plain": plain[0],
        "price": limit[:, 0],
        "offsets": limit[:, 1:],
        "offsets on the grid": on_own_grid[:, 1:],
    }


def possible_gain(scheme: ControlScheme, run: Run) -> float:
    """What one step of policy improvement would save, by the learned value:

        sum_i E[Q_i(X_i, a_i) - Q_i(X_i, a')],    Q_i(x, a) = f h + E[u(t_i, x + b h + sigma dW)]

    On each date a' is the best of several steps down the gradient of Q. The gradient and the
    saving use different noise, or noise alone would seem to save something.
    """
    every = math.ceil(scheme.steps / _TRIAL_DATES)
    dates = tf.range(every // 2, scheme.steps, every)

    def q(problem: TracedControl, x: Tensor, outputs: Tensor, xi: Tensor) -> Tensor:
        t, h = tf.gather(problem.starts, dates), tf.gather(problem.lengths, dates)
        x, a = (tf.tile(each, [1, 2, 1]) for each in (x, scheme.control(problem, outputs)))
        signs = tf.sign(tf.concat([xi, -xi], axis=1))
        drift, noise, cost, survival = on_each_date(
            lambda *at: tuple(problem.advance(*at)), t, h, x, a, signs, outputs=4
        )
        outcomes = cost + survival * scheme.u(problem, t + h, x + drift + noise)
        return 0.5 * tf.add(*tf.split(outcomes, 2, axis=1))

    def savings(path: Tensor, one: Tensor, other: Tensor) -> Tensor:
        problem = scheme.traced()
        t, paths = tf.gather(problem.starts, dates), scheme.rollout(problem, problem.x0, path)
        x, inside = tf.gather(paths.x, dates), tf.gather(paths.weights, dates)
        outputs, _ = scheme.outputs(problem, t, x, dates)
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(outputs)
            here = q(problem, x, outputs, one)
        slopes = finite(tape.gradient(here, outputs, unconnected_gradients="zero"))
        size = 1 + tf.sqrt(tf.reduce_mean(outputs * outputs))
        usual = tf.sqrt(tf.reduce_mean(slopes * slopes, axis=[1, 2], keepdims=True))
        # A far longer step of a rare path would end where u has never been trained.
        way = size * tf.clip_by_value(tf.math.divide_no_nan(slopes, usual), -_LONGEST, _LONGEST)
        steps = scheme.constant([0, *_TRIAL_STEPS])
        tried = tf.map_fn(lambda step: q(problem, x, outputs - step * way, other), steps)
        return tf.reduce_mean(inside * finite(tried[0] - tried[1:]), axis=2)

    paths = min(_TRIAL_PATHS, 4 * scheme.chunk_paths)
    path, *signs = (scheme.noise(run.key(Stream.DIAGNOSIS, k), paths) for k in range(3))
    found = scheme.program("savings", lambda: graph(savings))(
        path, *(tf.gather(each, dates) for each in signs)
    ).numpy()
    return float(scheme.steps * np.maximum(found.max(axis=0), 0).mean())
