"""Random numbers that depend on the seed, their purpose and their index alone."""

import enum

import numpy as np

from deepbsde_tf.core.backend import Tensor, tf

Key = tuple[int, int]


class Stream(enum.IntEnum):
    """Independent random streams: a price never shares paths with a decision that led to it."""

    CALIBRATION = 0
    TRAINING = 1
    PILOT = 2
    PRICE = 3
    GREEKS = 4
    GAMMA = 5
    DIAGNOSIS = 6
    STEP_BIAS = 7
    RISK = 8
    SAMPLE = 9


def key_numbers(seed: int, stream: Stream, index: int = 0, leg: int = 0) -> Key:
    """The key of the `index`th draw from a stream."""
    return (seed * 16 + stream) * 4 + leg, index


def random_key(seed: int, stream: Stream, index: int = 0, leg: int = 0) -> Tensor:
    """The same as a tensor [2]."""
    return tf.constant(key_numbers(seed, stream, index, leg), tf.int64)


def substream(key: Tensor, index: Tensor) -> Tensor:
    """A key for more numbers that belong to the same draw; the int64 index 0 is the key itself."""
    return key + index * np.array([2**50, 0])


def normals(key: Tensor, shape: list[int], dtype: str) -> Tensor:
    """Standard normal numbers. Call it outside XLA, whose generator is slower and differs."""
    return tf.random.stateless_normal(shape, key, dtype=dtype, alg="philox")
