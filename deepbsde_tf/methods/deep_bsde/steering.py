"""Training paths that go where a driver that is strong in z takes the value from.

With theta = df/dz, Y_0 is a mean under the law in which W has the drift theta (Girsanov), and
the density of that law has a variance of about exp(leverage), where the leverage is the mean
integral of |theta|^2. Far above 1, plain paths never see the states that decide the value. The
equation holds along any path, so training may use paths with that drift.
"""

from collections.abc import Callable

from deepbsde_tf._backend import Tensor, rows, tf
from deepbsde_tf.methods.deep_bsde.guided_network import finite
from deepbsde_tf.problem import Problem

STRONG = 2.0  # the leverage from which paths are steered
_SWEEPS = 2  # Z is known only along whole paths, so the drift is found by iteration
_FARTHEST = 3.0  # standard deviations by which one step may be steered


def slopes(problem: Problem, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
    """theta [time, path, noise] at times t [time]; for a vector Y, the mean over its components."""

    def on_date(at: tuple[Tensor, ...]) -> Tensor:
        with tf.GradientTape() as tape:
            tape.watch(at[3])
            f = problem.driver(*at)
        return tf.reduce_mean(tape.gradient(f, at[3], unconnected_gradients="zero"), axis=1)

    theta = tf.map_fn(on_date, (t, x, y, z), fn_output_signature=z.dtype)
    return finite(theta)


def leverage(problem: Problem, theta: Tensor) -> Tensor:
    squares = tf.reduce_mean(tf.reduce_sum(theta * theta, axis=2))
    return squares * tf.reduce_sum(problem.lengths)


def steered(problem: Problem, z_of: Callable[[Tensor], Tensor], xi: Tensor) -> Tensor:
    """xi + s theta sqrt(h), with s from 0 to 1 over the paths, so that none is left unseen.

    g(X_i) stands in for Y_i, as the drift must not know the future.
    """
    root_h, moved = tf.sqrt(problem.lengths)[:, None, None], xi
    shares = tf.minimum(tf.cast(tf.range(xi.shape[1]) % 4, xi.dtype) / 2, 1)[:, None]
    for _ in range(_SWEEPS):
        x = problem.simulate(problem.x0[None], moved).x[:-1]
        g = tf.reshape(problem.terminal(rows(x)), [*x.shape[:2], -1])
        shift = root_h * slopes(problem, problem.starts, x, g, z_of(x))
        moved = xi + shares * tf.clip_by_norm(shift, _FARTHEST, axes=[2])
    return tf.stop_gradient(moved)
