"""Random numbers that depend on the seed, their purpose and their index alone."""

import enum

from deepbsde_tf._backend import Tensor, tf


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


def random_key(seed: int, stream: Stream, index: int = 0, leg: int = 0) -> Tensor:
    """The key [2] of the `index`th draw from a stream."""
    return tf.constant([(seed * 16 + stream) * 4 + leg, index], tf.int64)


def substream(key: Tensor, index: Tensor) -> Tensor:
    """A key for more numbers that belong to the same draw; index 0 is the key itself."""
    return key + tf.cast(index, tf.int64) * [2**50, 0]


def normals(key: Tensor, shape: list[int], dtype: str) -> Tensor:
    """Standard normal numbers. Call it outside XLA, whose generator is slower and differs."""
    return tf.random.stateless_normal(shape, key, dtype=dtype, alg="philox")


def inverted(uniform: Tensor) -> Tensor:
    """Phi^-1 of numbers in [0, 1], each at the middle of a cell that the precision can hold."""
    cells = 2.0 ** (23 if uniform.dtype == tf.float32 else 30)
    cell = tf.minimum(tf.floor(uniform * cells), cells - 1)
    return 2**0.5 * tf.math.erfinv((cell + 0.5) * (2 / cells) - 1)


def quick_normals(key: Tensor, shape: list[Tensor], dtype: str) -> Tensor:
    """By inversion, in half the time of `normals`, on whose digits the paper's tables rest."""
    return inverted(tf.random.stateless_uniform(shape, key, dtype=dtype, alg="philox"))
