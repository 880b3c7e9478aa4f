"""Paths that go where a driver that depends on z takes the value from.

With theta = df/dz, Y_0 is a mean under the law in which W has the drift theta (Girsanov). The
equation holds along any path, so paths may be given that drift. Along them an error in Z moves Y_0
only in the second order, as f(Z) - theta . Z is stationary.

The density of that law has a variance of about exp(leverage), where the leverage is the mean
integral of |theta|^2. Far above 1, plain paths never see the states that decide the value, and
training needs the drift too.
"""

from collections.abc import Callable

from deepbsde_tf.core.axes import finite
from deepbsde_tf.core.backend import Tensor, tf
from deepbsde_tf.core.problem import Paths, TracedBsde
from deepbsde_tf.equations.discretised import TracedEquation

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
) -> tuple[Paths, Tensor]:
    """The paths of xi + shares theta sqrt(h), and Z = z_at(step, x) along them.

    The drift must not know the future, so theta reads a Y that runs forward from y0 [value]. If
    that is None, it reads g(X_i). `shares` is [path, 1].
    """

    def advance(before: tuple[Tensor, ...], at: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        (x, y, _, _), (step, t, h, noise) = before, at
        y, z = problem.terminal(x) if y0 is None else y, z_at(step, x)
        shock = noise + shares * tilt(problem, t, h, x, y, z)
        y += tf.sqrt(h) * tf.reduce_sum(z * shock[:, None], axis=2) - h * problem.driver(t, x, y, z)
        return problem.step(t, h, x, shock), y, shock, z

    steps, paths, noises = xi.shape
    x0 = tf.tile(problem.x0[None], [paths, 1])
    z = tf.zeros([paths, problem.value_dim, noises], xi.dtype)
    y = z[..., 0] if y0 is None else z[..., 0] + y0
    dates = tf.range(steps), problem.starts, problem.lengths, xi
    x, _, shocks, z = tf.scan(advance, dates, (x0, y, xi[0], z))
    return Paths(tf.concat([x0[None], x], axis=0), shocks), z
