"""The usual size of a sample, which its few largest paths must not decide."""

import numpy as np

from deepbsde_tf.core.backend import Array

_BULK = 0.95  # the share of a sample that counts in full
_NEARLY_ALL, _LEAP = 0.995, 50  # a lognormal law of variance 8 grows 14-fold between the two


def usual_size(sample: Array) -> Array:
    """The root mean square over axis 1, with the largest twentieth cut down to the rest's top.

    Where the rest is nothing beside that twentieth, as for a rare jump, it counts in full.
    """
    sizes = np.abs(sample)
    places = [int(share * (sample.shape[1] - 1)) for share in (_BULK, _NEARLY_ALL)]
    top, far = np.split(np.partition(sizes, places, axis=1)[:, places], 2, axis=1)
    sizes = np.where(_LEAP * top > far, np.minimum(sizes, top), sizes)
    return np.sqrt(np.mean(np.square(sizes, dtype=np.float64), axis=1))


def centre_and_spread(sample: Array) -> tuple[Array, Array]:
    """The median over axis 1, and the usual distance from it."""
    middle = sample.shape[1] // 2
    median = np.partition(sample, middle, axis=1)[:, middle : middle + 1]
    return median[:, 0].astype(float), usual_size(sample - median)


def spread(sample: Array) -> Array:
    return centre_and_spread(sample)[1]
