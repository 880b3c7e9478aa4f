"""The limit of a value as its steps shrink. Every method extrapolates with this code."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from deepbsde_tf.core.backend import Array

_CERTAINTY = 2.0  # Standard errors by which three values must depart from the expected order.
_CLEARLY_LOWER = 0.85  # Below this share of the expected order, the measured one is used.
_SLOWEST_RATIO = 1.1  # Values that converge more slowly get the error of this ratio.
_LEAST_DOUBT, _DOUBT = 0.7, 0.35  # See `extrapolate`.


class Limit(NamedTuple):
    """An extrapolated value. Each member has the shape of one grid's value."""

    value: Array
    sampling_error: Array
    remainder: Array  # What the steps may still add to `value`.
    order: Array  # The order in the step that was used.

    @property
    def error(self) -> Array:
        return np.asarray(np.hypot(self.sampling_error, self.remainder))


def richardson(coarse: Array, fine: Array, order: float = 1) -> Array:
    """Remove the term in h^order from the values at steps of 2h and h."""
    return fine + (fine - coarse) / (2**order - 1)


def extrapolate(values: ArrayLike, covariance: ArrayLike = 0.0, order: float = 1) -> Limit:
    """Take the values at steps of 4h, 2h and h to steps of zero, measuring their order.

    Let L be `richardson` of the last two values, and c its change from that of the first two. The
    limit is L + k c. If c is within its noise, k is 0. If the differences shrink by a ratio r that
    is clearly below 2^order, as for a running maximum or an exit time, k is 1 / (r - 1), down to
    half the expected order. Otherwise k removes the term of the next order. Three values cannot
    tell a small term of a lower order from that one, so the remainder is never below 0.7 |c|.

    Args:
        values: [3, ...], from the coarsest grid to the finest.
        covariance: [3, 3, ...], of their sampling errors.
        order: the order in the step that is expected.
    """
    found, covariances = np.asarray(values, float), np.asarray(covariance, float)
    coarse, middle, fine = np.eye(3).reshape(3, 3, *[1] * (found.ndim - 1))
    first_guess = richardson(middle, fine, order)
    change = first_guess - richardson(coarse, middle, order)

    def error_of(weights: Array) -> Array:
        variance = np.sum(weights * weights[:, None] * covariances, axis=(0, 1))
        return np.asarray(np.sqrt(np.maximum(variance, 0)))

    c = np.sum(change * found, axis=0)
    first, second = np.diff(found, axis=0)
    ratio = np.divide(first, second, out=np.full(np.shape(c), np.inf), where=second != 0)
    is_clear = np.abs(c) > _CERTAINTY * error_of(change)
    is_lower = is_clear & (ratio > 0) & (ratio < 2 ** (_CLEARLY_LOWER * order))
    used = np.where(is_lower, np.maximum(ratio, 2 ** (order / 2)), 2.0**order)
    k = np.where(is_lower, 1 / (used - 1), is_clear / (2 ** (order + 1) - 1))
    beyond = np.where(is_lower, 1 / (np.maximum(ratio, _SLOWEST_RATIO) - 1) - k, 0)
    doubt = np.maximum(np.maximum(_DOUBT * k, beyond), _LEAST_DOUBT)
    weights = first_guess + k * change
    return Limit(np.sum(weights * found, 0), error_of(weights), doubt * np.abs(c), np.log2(used))
