"""The chance that a path stays inside a boundary over one step, and where it leaves.

A path that is watched only on a grid leaves late, by order sqrt(h). So between two states at the
distances d_0 and d_1, it is taken to have left with the chance of a Brownian bridge,

    exp(-2 d_0 d_1 / (s_0 s_1 h)),    s = |sigma^T grad d|.

That leaves a bias of order h (Gobet, 2000), and makes the outcome continuous in the noise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.axes import finite
from deepbsde_tf.core.backend import Tensor, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.equations.diffusion import z_from

_LEAST_RATIO = 0.5  # Of the two speeds. The distance may have no slope at one end, as at a centre.
_LARGEST_EXPONENT = 200.0  # It keeps the gradient finite where a state has no noise.


class Crossing(NamedTuple):
    """What a boundary does to one step."""

    survival: Tensor  # The chance [path] of having stayed inside.
    point: Tensor  # The boundary's point [path, state] that is nearest to the step's end.


def distance_of(stated: Any, t: Tensor, x: Tensor) -> Tensor:
    """Return the user's `boundary_distance` as [path]."""
    distance = like(stated.boundary_distance(t, x), x)
    if list(distance.shape[1:]) not in ([], [1]) or distance.shape.rank == 0:
        raise InputError(
            f"boundary_distance: must return one number for each path, not {distance.shape}; "
            "take the least of several distances with tf.reduce_min(..., axis=1)"
        )
    return tf.reshape(distance, [-1])


def value_on(stated: Any, terminal: Callable[[Tensor], Tensor], t: Tensor, x: Tensor) -> Tensor:
    """Return the user's `boundary_value` as [path, value]. It is g(x) by default."""
    g = terminal(x)
    if not callable(getattr(stated, "boundary_value", None)):
        return g
    value = like(stated.boundary_value(t, x), x)
    return (value[:, None] if value.shape.rank == 1 else value) + tf.zeros_like(g)


def outside(
    stated: Any, terminal: Callable[[Tensor], Tensor], t: Tensor, x: Tensor, y: Tensor, z: Tensor
) -> tuple[Tensor, Tensor]:
    """Return a learned Y, or None, and Z, with the boundary's value and 0 where x is outside."""
    has_left = distance_of(stated, t, x)[:, None] <= 0
    if y is not None:
        y = tf.where(has_left, value_on(stated, terminal, t, x), y)
    return y, tf.where(has_left[..., None], tf.zeros_like(z), z)


def crossing(stated: Any, sigma: Tensor, t: Tensor, h: Tensor, x: Tensor, end: Tensor) -> Crossing:
    """Return the `Crossing` of a step from x at t to `end`, both [path, state]."""
    (before, first), (after, last) = _with_slope(stated, t, x), _with_slope(stated, t + h, end)
    speeds = (z_from(sigma, slope[:, None])[:, 0] for slope in (first, last))
    one, other = (tf.sqrt(tf.reduce_sum(each * each, axis=1) + 1e-20) for each in speeds)
    one, other = tf.maximum(one, _LEAST_RATIO * other), tf.maximum(other, _LEAST_RATIO * one)
    product = 2 * tf.nn.relu(before) * tf.nn.relu(after)
    survival = -tf.math.expm1(-product / (one * other * h + product / _LARGEST_EXPONENT + 1e-18))
    inward = tf.math.divide_no_nan(last, tf.reduce_sum(last * last, axis=1, keepdims=True))
    return Crossing(survival, end - after[:, None] * inward)


def _with_slope(stated: Any, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the distance and its gradient. That of a norm at its centre counts as 0."""
    fixed = tf.stop_gradient(x)
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(fixed)
        distance = distance_of(stated, t, fixed)
    slope = tf.stop_gradient(finite(tape.gradient(distance, fixed, unconnected_gradients="zero")))
    return tf.stop_gradient(distance) + tf.reduce_sum(slope * (x - fixed), axis=1), slope
