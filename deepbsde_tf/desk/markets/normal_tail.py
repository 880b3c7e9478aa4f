"""The normal law's upper tail, by a polynomial, which can be vectorised where erfc cannot."""

import functools
import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core.backend import Tensor

LOWEST, HIGHEST = -0.9, 9.0  # the tails are 0.82 and 1e-19
_DEGREE, _POLE = 14, -6.0


def upper_tail(x: Tensor) -> Tensor:
    """P(N > x), to 1e-9 of itself and rounding. x is first clipped to `LOWEST` and `HIGHEST`."""
    x, fit = ops.clip(x, LOWEST, HIGHEST), _fit()
    offset, scale = map(float, fit.mapparms())
    u = offset + scale / (x - _POLE)
    flat = functools.reduce(lambda total, c: total * u + c, fit.coef[::-1].tolist())
    return ops.exp(flat - 0.5 * x * x)


@functools.cache
def _fit() -> Polynomial:
    """Of ln P(N > x) + x^2 / 2, which is nearly flat, in 1 / (x - pole)."""

    def flat(inverse: float) -> float:
        x = 1 / inverse + _POLE
        return math.log(0.5 * math.erfc(x / 2**0.5)) + 0.5 * x * x

    domain = [1 / (HIGHEST - _POLE), 1 / (LOWEST - _POLE)]
    return Chebyshev.interpolate(np.vectorize(flat), _DEGREE, domain).convert(domain, Polynomial)
