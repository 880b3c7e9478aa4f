"""Scrambles of Sobol's sequence, on the direction numbers of Joe and Kuo (2008)."""

import functools

import numpy as np
import QuantLib as ql

from deepbsde_tf.core.backend import Array
from deepbsde_tf.desk.kernel.native.instructions import GROUP, SOBOL_BITS
from deepbsde_tf.desk.kernel.program.executable import Points

_DIRECTIONS = 30  # and so 2^30 points in a scramble


@functools.lru_cache(128)
def scramble(dimensions: int, seed: tuple[int, ...]) -> Points:
    """One randomisation, whose mean is unbiased, and independent of the others'.

    It is Matousek's linear scramble with a digital shift. SciPy has the same, but takes longer to
    import than a note takes to price.
    """
    random = np.random.default_rng(seed)
    bits = random.integers(2**SOBOL_BITS, size=(SOBOL_BITS + 1, dimensions, 1), dtype=np.uint32)
    # A digit stays, and flips each later one at random.
    places = (1 << np.arange(SOBOL_BITS, dtype=np.uint32))[:, None, None]
    directions = np.bitwise_xor.reduce(_digits(dimensions) & (places | bits[1:] & (places - 1)))
    first = bits[0]
    while first.shape[1] < GROUP:  # point i adds the directions of i's bits
        first = np.hstack([first, first ^ directions[:, first.shape[1].bit_length() - 1, None]])
    return Points(np.ascontiguousarray(directions), first)


@functools.lru_cache(8)
def _digits(dimensions: int) -> Array:
    """Masks, all ones for a binary 1: [digit, dimension, direction]."""
    numbers = np.zeros((dimensions, SOBOL_BITS), np.uint32)
    for k in range(_DIRECTIONS):
        # QuantLib goes in Gray's order, in which direction k alone makes point 2^(k + 1) - 1.
        generator = ql.SobolRsg(dimensions, 0, ql.SobolRsg.JoeKuoD6)
        generator.skipTo(2 ** (k + 1) - 2)
        numbers[:, k] = generator.nextInt32Sequence()
    return np.asarray(-(numbers >> np.arange(SOBOL_BITS, dtype=np.uint32)[:, None, None] & 1))
