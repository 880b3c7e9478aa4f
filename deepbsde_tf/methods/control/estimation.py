"""The learned control's cost on fresh paths, and how far the best cost may be from it."""

import math

import numpy as np

from deepbsde_tf._backend import Tensor, compiled, graph, tf
from deepbsde_tf.engine.evaluation import Estimate, Evaluator
from deepbsde_tf.engine.run import SAMPLING_ENDS, Run
from deepbsde_tf.engine.scheme import Columns
from deepbsde_tf.engine.streams import Stream, normals
from deepbsde_tf.methods.control.control_scheme import ControlScheme
from deepbsde_tf.tensors.axes import finite, on_each_date

_FINEST = 4  # parts of a step
_NOISY = 2e-4  # the relative error that is aimed at
_WORK = 6e8  # simulated numbers, at most
_PILOT_CHUNKS = 4
_TRIAL_PATHS, _TRIAL_DATES = 1024, 25
_TRIAL_STEPS = 4.0 ** np.linspace(-4, 1, 11)  # in the size of the control


def estimate_cost(scheme: ControlScheme, run: Run) -> dict[str, Estimate]:
    """The columns of `costs`. Stated steps mean that grid."""
    problem, settings, chunk = scheme.outline, run.plan.settings, scheme.chunk_paths
    parts = 1 if settings.steps else _FINEST
    shape, sample = [parts * scheme.steps, chunk, problem.noise_dim], compiled(costs)
    evaluate = Evaluator(lambda key: sample(scheme, normals(key, shape, scheme.dtype)), run.cluster)
    deadline, paths = run.deadline(SAMPLING_ENDS), settings.paths
    if paths is None:
        pilot = evaluate(run, Stream.PILOT, _PILOT_CHUNKS, deadline=deadline)["price"]
        needed = pilot.variance / max((_NOISY * pilot.mean) ** 2, 1e-300)
        most = _WORK / ((2 * parts - 1) * scheme.steps * (problem.state_dim + 30))
        paths = int(np.clip(needed, most / 8, most))
    return evaluate(run, Stream.PRICE, math.ceil(max(paths, 1) / chunk), deadline=deadline)


def costs(scheme: ControlScheme, xi: Tensor) -> Columns:
    """The same control along the same W, on the grid and, if xi is finer, at h / 2 and h / 4.

    `upper` is Y_0(h), and `plain` the same without Z. `price` is the limit
    (8 Y_0(h/4) - 6 Y_0(h/2) + Y_0(h)) / 3, and `change` is that less 2 Y_0(h/4) - Y_0(h/2).
    `offsets` [path, time] is the like limit of Y_i - u(t_i, X_i).
    """
    problem, found = scheme.traced(), []
    while True:
        parts = xi.shape[0] // scheme.steps
        finer = problem.split(parts)
        paths = scheme.rollout(finer, problem.x0, xi)
        y, u, _ = scheme.hedged(finer, paths)
        found.append(tf.transpose(tf.concat([y[:1], (y - u)[::parts]], axis=0)))
        if parts == 1:
            break
        xi = tf.reduce_sum(tf.reshape(xi, [-1, 2, *xi.shape[1:]]), axis=1) * 0.5**0.5
    limit = first_order = found[0]
    if len(found) > 1:
        fine, middle, coarse = found
        limit, first_order = (8 * fine - 6 * middle + coarse) / 3, 2 * fine - middle
    return {
        "upper": found[-1][:, 0],
        "plain": paths.final + tf.reduce_sum(paths.steps.cost, axis=0),
        "price": limit[:, 0],
        "change": (limit - first_order)[:, 0],
        "offsets": limit[:, 1:],
    }


def possible_gain(scheme: ControlScheme, run: Run) -> float:
    """What one step of policy improvement would save, by the learned value:

        sum_i E[Q_i(X_i, a_i) - Q_i(X_i, a')],    Q_i(x, a) = f h + E[u(t_i, x + b h + sigma dW)]

    On each date a' is the best of several steps down the gradient of Q. The gradient and the
    saving use different noise, or noise alone would seem to save something.
    """
    problem, every = scheme.traced(), math.ceil(scheme.steps / _TRIAL_DATES)
    dates = tf.range(every // 2, scheme.steps, every)
    t, h = tf.gather(problem.starts, dates), tf.gather(problem.lengths, dates)

    def q(x: Tensor, outputs: Tensor, xi: Tensor) -> Tensor:
        a = scheme.control(problem, outputs)
        drift, noise, cost = on_each_date(
            lambda *at: tuple(problem.step(*at)), t, h, x, a, tf.sign(xi), outputs=3
        )
        up, down = (scheme.value(problem, t + h, x + drift + s * noise)[0] for s in (1, -1))
        return cost + 0.5 * (up + down)

    def savings(path: Tensor, one: Tensor, other: Tensor) -> Tensor:
        x = tf.gather(scheme.rollout(problem, problem.x0, path).x, dates)
        outputs, _ = scheme.outputs(problem, t, x, dates)
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(outputs)
            here = q(x, outputs, one)
        slopes = finite(tape.gradient(here, outputs, unconnected_gradients="zero"))
        size = 1 + tf.sqrt(tf.reduce_mean(outputs * outputs))
        usual = tf.sqrt(tf.reduce_mean(slopes * slopes, axis=[1, 2], keepdims=True))
        way, here = size * tf.math.divide_no_nan(slopes, usual), q(x, outputs, other)
        return tf.map_fn(
            lambda step: tf.reduce_mean(finite(here - q(x, outputs - step * way, other)), axis=1),
            scheme.constant(_TRIAL_STEPS),
        )

    paths = min(_TRIAL_PATHS, 4 * scheme.chunk_paths)
    path, *signs = (scheme.noise(run.key(Stream.DIAGNOSIS, k), paths) for k in range(3))
    found = graph(savings)(path, *(tf.gather(each, dates) for each in signs)).numpy()
    return float(scheme.steps * np.maximum(found.max(axis=0), 0).mean())
