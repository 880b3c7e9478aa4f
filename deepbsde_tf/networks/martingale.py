"""Martingale increments whose conditional mean is zero for any weights."""

import itertools
import math

import numpy as np

from deepbsde_tf._backend import Array, Tensor, keras, like, normal_cdf, tf


class Directions(tf.Module):
    """Learned hinge directions [time, shock, hinge]; every date starts from `start`."""

    def __init__(self, steps: int, start: Array, dtype: str) -> None:
        super().__init__()
        self.vectors = keras.Variable(np.tile(start, (steps, 1, 1)), dtype=dtype, name="directions")
        self.tracked = self.vectors.value


def hinge_mean(shift: Tensor) -> Tensor:
    """E[(e + b)^+] = b Phi(b) + phi(b), for a standard normal e."""
    return shift * normal_cdf(shift) + tf.exp(-0.5 * shift * shift) / math.sqrt(2 * math.pi)


def hinge(normal: Tensor, shift: Tensor) -> Tensor:
    """(e + b)^+ - b Phi(b) - phi(b): a kink at e = -b, with mean zero."""

    @tf.custom_gradient
    def term(e: Tensor, b: Tensor) -> tuple[Tensor, object]:
        # The mean's derivative is Phi(b) alone; autodiff would compute two terms that cancel.
        def gradient(upstream: Tensor) -> tuple[Tensor, Tensor]:
            active = like(e + b > 0, e)
            return upstream * active, upstream * (active - normal_cdf(b))

        return tf.nn.relu(e + b) - hinge_mean(b), gradient

    return term(tf.broadcast_to(normal, tf.shape(shift)), shift)


def linearised_hinge(normal: Tensor, shift: Tensor) -> Tensor:
    """Phi(b) e, the projection of `hinge` on e."""
    return normal_cdf(shift) * normal


def unit_projections(
    shocks: Tensor, covariance: Tensor, directions: Tensor
) -> tuple[Tensor, Tensor]:
    """v_k . e / sqrt(v_k^T Sigma v_k), standard normal, and 1 where it exists or else 0.

    Shocks e are [time, path, shock] and directions v are [time, shock, hinge]. The covariance
    Sigma is None (the identity), [time, path, shock] (diagonal) or [time, path, shock, shock].
    Both results broadcast to [time, path, hinge].
    """
    squares = directions * directions
    if covariance is None:
        variance = uncorrelated = tf.reduce_sum(squares, axis=1, keepdims=True)
    elif covariance.shape.rank == 3:
        variance = uncorrelated = covariance @ squares
    else:
        times, size, hinges = directions.shape
        outer = tf.reshape(directions[:, :, None] * directions[:, None], [times, size**2, hinges])
        variance = tf.reshape(covariance, [times, -1, size**2]) @ outer
        uncorrelated = tf.linalg.diag_part(covariance) @ squares
    # Where correlation cancels the variance, rounding would leave the projection not quite unit.
    exists = variance > 1e-3 * uncorrelated + 1e-20
    scale = tf.math.rsqrt(tf.where(exists, variance, tf.ones_like(variance)))
    return (shocks @ directions) * scale, like(exists, shocks)


def rival_directions(leaders: int, count: int) -> Array:
    """[leader, hinge]: single leaders and differences of two, the highest ranks first."""
    basis = np.eye(leaders)
    pairs = itertools.combinations_with_replacement(range(leaders), 2)
    ranked = sorted(pairs, key=lambda pair: (pair[0] + pair[1], pair[1]))[1:]
    chosen = itertools.islice(itertools.cycle(ranked), count)
    return np.stack([basis[b] - (a != b) * basis[a] for a, b in chosen], axis=1)
