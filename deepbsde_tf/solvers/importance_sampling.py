"""Paths that go where a driver that depends on z takes the value from.

With theta = df/dz, Y_0 is a mean under the law in which W has the drift theta (Girsanov). The
equation holds along any path, so paths may be given that drift. Along them an error in Z moves Y_0
only in the second order, as f(Z) - theta . Z is stationary.

The density of that law has a variance of about exp(leverage), where the leverage is the mean
integral of |theta|^2. Far above 1, plain paths never see the states that decide the value, and
training needs the drift too.
"""

from collections.abc import Callable
from typing import Any

from deepbsde_tf.core.axes import finite
from deepbsde_tf.core.backend import Tensor, tf
from deepbsde_tf.core.problem import Paths, TracedBsde
from deepbsde_tf.equations.traced import TracedEquation

STRONG = 2.0  # the leverage from which training paths get a drift
_LARGEST_TILT = 3.0  # standard deviations by which one step may be shifted


def driver_slope(problem: TracedBsde, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
    """theta [path, noise] on one date; for a vector Y, the mean over its components."""
    with tf.GradientTape() as tape:
        tape.watch(z)
        f = problem.driver(t, x, y, z)
    return finite(tf.reduce_mean(tape.gradient(f, z, unconnected_gradients="zero"), axis=1))


def tilt(problem: TracedBsde, t: Tensor, h: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
    """theta sqrt(h) [path, noise], which is added to one step's normal numbers."""
    shift = tf.sqrt(h) * driver_slope(problem, t, x, y, z)
    return tf.clip_by_norm(shift, _LARGEST_TILT, axes=[1])


def leverage(problem: TracedBsde, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> float:
    """T E|theta|^2 over states [time, path, ...] at times t [time]."""
    theta = tf.stack([driver_slope(problem, *at) for at in zip(t, x, y, z, strict=True)])
    squares = tf.reduce_mean(tf.reduce_sum(theta * theta, axis=2))
    return float(squares * tf.reduce_sum(problem.lengths))


def tilted(
    problem: TracedEquation,
    z_at: Callable[[Tensor, Tensor], Tensor],
    xi: Tensor,
    y0: Tensor,
    shares: Tensor,
) -> tuple[Paths, Tensor, Tensor]:
    """Return the paths of xi + shares theta sqrt(h), with Z = z_at(step, x) and the Y of theta.

    The drift must not know the future, so theta reads a Y that runs forward from y0 [value]. If
    that is None, it reads g(X_i), and if it is a function like `z_at`, that. `shares` is [path, 1].
    """

    def advance(before: tuple[Any, ...], at: tuple[Tensor, ...]) -> tuple[Any, ...]:
        (walked, y, _, _, _), (step, t, h, numbers) = before, at
        x = walked["x"]
        y = y0(step, x) if callable(y0) else problem.terminal(x) if y0 is None else y
        z = z_at(step, x)
        numbers += tf.pad(shares * tilt(problem, t, h, x, y, z), [[0, 0], [0, problem.extra_noise]])
        z_dw = tf.sqrt(h) * tf.reduce_sum(z * numbers[:, None, : problem.noise_dim], axis=2)
        later = y + z_dw - h * problem.driver(t, x, y, z)
        return problem.advance(walked, t, h, numbers), later, numbers, z, y

    steps, paths, _ = xi.shape
    x0 = tf.tile(problem.x0[None], [paths, 1])
    z = tf.zeros([paths, problem.value_dim, problem.noise_dim], xi.dtype)
    y = z[..., 0] if y0 is None or callable(y0) else z[..., 0] + y0
    dates = tf.range(steps), problem.starts, problem.lengths, xi
    walked, _, numbers, z, y = tf.scan(advance, dates, (problem.setting_out(x0), y, xi[0], z, y))
    return problem.paths_of(x0, walked, numbers), z, y
