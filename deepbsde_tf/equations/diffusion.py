"""Products with sigma, which is [path or 1, state, noise], or if diagonal fits [path, state]."""

from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.backend import Tensor, tf


def as_sigma(returned: Tensor, x: Tensor, constant_matrix: bool) -> Tensor:
    """From what a user's `diffusion` has returned. A `constant_matrix` is [state, noise]."""
    sigma = like(returned, x)
    return sigma[None] if constant_matrix else sigma


def diffused(sigma: Tensor, dw: Tensor) -> Tensor:
    """sigma dW: [path, noise] -> [path, state]."""
    if sigma.shape.rank != 3:
        return sigma * dw
    if sigma.shape[0] == 1:  # one product serves all paths
        return tf.matmul(dw, sigma[0], transpose_b=True)
    return tf.reduce_sum(sigma * dw[:, None], axis=2)


def z_from(sigma: Tensor, gradient: Tensor) -> Tensor:
    """sigma^T gradient: [path, value, state] -> [path, value, noise]."""
    if sigma.shape.rank == 3:
        return gradient @ sigma
    return gradient * (sigma * tf.ones_like(gradient[:, 0]))[:, None]


def variances(sigma: Tensor, x: Tensor) -> Tensor:
    """Return each state's variance per unit of time, and that of their sum: [path, state + 1]."""
    if sigma.shape.rank != 3:
        each = sigma * sigma * tf.ones_like(x)
        return tf.concat([each, tf.reduce_sum(each, axis=1, keepdims=True)], axis=1)
    with_sum = tf.concat([sigma, tf.reduce_sum(sigma, axis=1, keepdims=True)], axis=1)
    return tf.reduce_sum(with_sum * with_sum, axis=2) * tf.ones_like(x[:, :1])


def covariance(sigma: Tensor, x: Tensor) -> Tensor:
    """Return sigma sigma^T: [path or 1, state, state]."""
    if sigma.shape.rank == 3:
        return tf.matmul(sigma, sigma, transpose_b=True)
    return tf.linalg.diag(sigma * sigma * tf.ones_like(x))
