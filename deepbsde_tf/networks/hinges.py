"""Hinges (e + b)^+ in standard normal numbers e: their means, and their directions."""

import itertools
import math

import numpy as np

from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.axes import normal_cdf
from deepbsde_tf.core.backend import Array, Tensor, tf


def hinge_mean(shift: Tensor) -> Tensor:
    """E[(e + b)^+] = b Phi(b) + phi(b), for a standard normal e."""

    @tf.custom_gradient
    def mean(b: Tensor) -> tuple[Tensor, object]:
        # Its derivative is Phi(b) alone; autodiff would compute two more terms that cancel.
        below = normal_cdf(b)
        density = tf.exp(-0.5 * b * b) / math.sqrt(2 * math.pi)
        return b * below + density, lambda upstream: upstream * below

    return mean(shift)


def normalisers(covariance: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
    """1 / sqrt(v_k^T Sigma v_k), which makes v_k . e standard normal; and 1 where it exists, or 0.

    Directions v are [time, shock, hinge]. The covariance Sigma of the shocks e is None (the
    identity), [time, path, shock] (diagonal) or [time, path, shock * shock]. Both results
    broadcast to [time, path, hinge].
    """
    (times, size, hinges), squares = directions.shape, directions * directions
    if covariance is None:
        variance = uncorrelated = tf.reduce_sum(squares, axis=1, keepdims=True)
    elif covariance.shape[2] == size:
        variance = uncorrelated = covariance @ squares
    else:
        outer = tf.reshape(directions[:, :, None] * directions[:, None], [times, size**2, hinges])
        variance, uncorrelated = covariance @ outer, covariance[..., :: size + 1] @ squares
    # Where correlation cancels the variance, rounding would leave the projection not quite unit.
    exists = variance > 1e-3 * uncorrelated + 1e-20
    scale = tf.math.rsqrt(tf.where(exists, variance, tf.ones_like(variance)))
    return scale, like(exists, scale)


def rival_directions(leaders: int, count: int) -> Array:
    """[leader, hinge]: single leaders and differences of two, the highest ranks first."""
    basis = np.eye(leaders)
    pairs = itertools.combinations_with_replacement(range(leaders), 2)
    ranked = sorted(pairs, key=lambda pair: (pair[0] + pair[1], pair[1]))[1:]
    chosen = itertools.islice(itertools.cycle(ranked), count)
    return np.stack([basis[b] - (a != b) * basis[a] for a, b in chosen], axis=1)
