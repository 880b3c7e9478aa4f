"""The usual size of a sample, which its few largest paths must not decide."""

import numpy as np

from deepbsde_tf._backend import Array

_BULK = 0.95  # the share of a sample that counts in full


def usual_size(sample: Array) -> Array:
    """The root mean square over axis 1, with the largest twentieth cut down to the rest's top.

    Where only that twentieth is not zero, it counts in full.
    """
    sizes = np.abs(sample)
    place = int(_BULK * (sample.shape[1] - 1))
    top = np.partition(sizes, place, axis=1)[:, place : place + 1]
    sizes = np.where(top > 0, np.minimum(sizes, top), sizes)
    return np.sqrt(np.mean(np.square(sizes, dtype=np.float64), axis=1))


def centre_and_spread(sample: Array) -> tuple[Array, Array]:
    """The median over axis 1, and the usual distance from it."""
    middle = sample.shape[1] // 2
    median = np.partition(sample, middle, axis=1)[:, middle : middle + 1]
    return median[:, 0].astype(float), usual_size(sample - median)


def spread(sample: Array) -> Array:
    return centre_and_spread(sample)[1]
