"""The random numbers of an equation's jumps.

A step's normal numbers are those of W, and then its `Marks`. It has one jump with the chance
rate h, and otherwise none, which leaves a bias of order h.
"""

from typing import NamedTuple

from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.axes import normal_cdf
from deepbsde_tf.core.backend import Tensor, tf


class Marks(NamedTuple):
    """The normal numbers of one step's jump, each [..., path, size]."""

    arrival: Tensor  # One number. The jump comes if it is large.
    own: Tensor  # Those of that jump.
    spare: Tensor  # Those of a jump that never comes, over which its compensator is a mean.

    @classmethod
    def of(cls, numbers: Tensor) -> "Marks":
        size = numbers.shape[-1] // 2
        return cls(*tf.split(numbers, [1, size, size], axis=-1))

    def arrived(self, chance: Tensor) -> Tensor:
        """Return 1 where a jump of this chance has come, and else 0: [..., path, 1]."""
        return like(0.5 * tf.math.erfc(self.arrival * 0.5**0.5) < chance, self.arrival)


def joined_marks(numbers: Tensor) -> Tensor:
    """Join [step, part, path, number] over the parts, so that a longer step has the same jump.

    It takes the marks of the part whose arrival is the largest, and makes that normal again.
    """
    arrivals = numbers[..., :1]
    largest = tf.reduce_max(arrivals, axis=1)
    chosen = tf.one_hot(tf.argmax(arrivals, axis=1), numbers.shape[1], axis=1, dtype=numbers.dtype)
    uniform = tf.clip_by_value(normal_cdf(largest) ** numbers.shape[1], 1e-7, 1 - 1e-7)
    marks = tf.reduce_sum(chosen * numbers[..., 1:], axis=1)
    return tf.concat([2**0.5 * tf.math.erfinv(2 * uniform - 1), marks], axis=-1)
