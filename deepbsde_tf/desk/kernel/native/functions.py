"""exp, log and normal numbers on vectors, each within a few units of the last place."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfinv, ndtri

from deepbsde_tf.core.backend import Array
from deepbsde_tf.desk.kernel.native.vectors import F32, F64, I32, I64, Vector

_LN2_HIGH = 0.693359375  # so few digits that its products with exponents are exact
_LN2_LOW = -2.1219444005469058e-4
_LAYOUT = {F32: (I32, 23, 127), F64: (I64, 52, 1023)}  # its bits, those of the fraction, the bias
_DEGREES = {F32: {"exp": 7, "log": 8, "normal": 15}, F64: {"exp": 13, "log": 20, "normal": 30}}
# Philox 4x32-10, of Salmon, Moraes, Dror and Shaw (2011).
_MULTIPLIERS, _KEY_STEPS, _ROUNDS = (0xD2511F53, 0xCD9E8D57), (0x9E3779B9, 0xBB67AE85), 10


def _fitted(function: Callable[[Array], Array], x: Vector, ends: list[float], name: str) -> Vector:
    """The polynomial that meets `function` on Chebyshev's points between the `ends`."""
    fit = Chebyshev.interpolate(function, _DEGREES[x.element][name], ends).convert(ends, Polynomial)
    offset, scale = map(float, fit.mapparms())
    return (x * scale + offset).polynomial(list(fit.coef))


def exp(x: Vector) -> Vector:
    """2^n exp(r), with |r| at most ln(2) / 2."""
    whole, digits, bias = _LAYOUT[x.element]
    rounder = 1.5 * 2.0**digits  # a sum with this keeps n in its last bits
    shifted = x * (1 / math.log(2)) + rounder
    n = shifted - rounder
    terms = [1 / math.factorial(k) for k in range(_DEGREES[x.element]["exp"] + 1)]
    power = ((shifted.cast("bitcast", whole) + bias) << digits).cast("bitcast", x.element)
    found = (x - n * _LN2_HIGH - n * _LN2_LOW).polynomial(terms) * power
    return (n < 1.0 - bias).choose(0.0, (n > float(bias)).choose(math.inf, found))


def _plain_log(x: Vector) -> Vector:
    """n ln(2) + ln(1 + f) of a positive number, with 1 + f between sqrt(1 / 2) and sqrt(2)."""
    whole, digits, _ = _LAYOUT[x.element]
    bits = x.cast("bitcast", whole)
    exponent = (bits - x.like(0.5**0.5).cast("bitcast", whole)) >> digits
    f = (bits - (exponent << digits)).cast("bitcast", x.element) - 1.0
    n = exponent.cast("trunc", I32).cast("sitofp", x.element)

    def bend(f: Array) -> Array:
        """(ln(1 + f) - f) / f^2, by a series that loses no digits near 0."""
        return np.asarray(Polynomial([(-1) ** (k + 1) / (k + 2) for k in range(60)])(f))

    tail = f * f * _fitted(bend, f, [0.5**0.5 - 1, 2**0.5 - 1], "log")
    return n * _LN2_HIGH + (f + (tail + n * _LN2_LOW))


def log(x: Vector) -> Vector:
    beyond = x.equals(0.0).choose(-math.inf, (x < 0.0).choose(math.nan, x))
    return ((x > 0.0) & (x < math.inf)).choose(_plain_log(x), beyond)


def log1p(x: Vector) -> Vector:
    """With what rounding takes from 1 + x put back."""
    u = x + 1.0
    return log(u) + ((u > 0.0) & (u < math.inf)).choose((x - (u - 1.0)) / u, 0.0)


def normal(bits: Vector, real: object) -> Vector:
    """Phi^-1 at the middle of one of 2^32 cells.

    With p the lesser tail, it is 1 - 2 p times a smooth function of w = -ln(4 p (1 - p)), as in
    Giles (2010). In sqrt(w + 2), one polynomial serves all cells.
    """
    folded = bits ^ (bits >> 31)
    twice = (folded.cast("sitofp", real) + 0.5) * 2.0**-31
    root = (2.0 - _plain_log(twice * (2.0 - twice))).call("sqrt")

    def ratio(root: Array) -> Array:
        product = np.exp(2 - root * root)
        x = np.sqrt(-np.expm1(2 - root * root))
        return np.asarray(np.where(x < 0.9, 2**0.5 * erfinv(x), -ndtri(product / (2 + 2 * x))) / x)

    size = (1.0 - twice) * _fitted(ratio, root, [2**0.5, (2 + 31 * math.log(2)) ** 0.5], "normal")
    return (bits < 0).choose(size, 0.0 - size)


def philox(counter: list[Vector], key: list[Vector]) -> list[Vector]:
    """Four words of random bits. All words have 32 bits, in the lower halves of 64."""
    low = 2**32 - 1
    for _ in range(_ROUNDS):
        first, second = ((counter[2 * k] & low) * _MULTIPLIERS[k] for k in (0, 1))
        counter = [
            (second >> 32) ^ counter[1] ^ key[0],
            second,
            (first >> 32) ^ counter[3] ^ key[1],
            first,
        ]
        key = [word + step for word, step in zip(key, _KEY_STEPS, strict=True)]
    return [word.cast("trunc", I32) for word in counter]
