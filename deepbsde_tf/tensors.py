"""Small operations on tensors, each in the form that XLA runs fastest."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from deepbsde_tf._backend import Nest, Tensor, tf

_SHORT_ROW = 8
ON_A_LEVEL = 1e-12  # of a level: 19.98 / 33.3 is 0.6, though its nearest number is not


def on_a_level(level: Tensor, reference: Tensor) -> Tensor:
    """The distance within which a number like `reference` is on a level but for rounding."""
    return abs(level) * (3e-7 if reference.dtype == np.float32 else ON_A_LEVEL)


def like(value: Any, reference: Tensor) -> Tensor:
    """`value` as a tensor of `reference`'s dtype; Python floats keep their full precision."""
    if tf.is_tensor(value):
        return value if value.dtype == reference.dtype else tf.cast(value, reference.dtype)
    return tf.constant(np.asarray(value, dtype=np.float64), reference.dtype)


def normal_cdf(x: Tensor) -> Tensor:
    """Phi(x), the standard normal distribution function."""
    return 0.5 + 0.5 * tf.math.erf(x * 0.5**0.5)


def last_sum(x: Tensor) -> Tensor:
    """The sum over the last axis, by columns or as a product: XLA's own pays for each row."""
    if x.shape[-1] == 1:
        return x[..., 0]
    if x.shape[-1] <= _SHORT_ROW:
        return tf.add_n(tf.unstack(x, axis=-1))
    total = tf.reshape(x, [-1, x.shape[-1]]) @ tf.ones([x.shape[-1], 1], x.dtype)
    return tf.reshape(total, [-1 if size is None else size for size in x.shape[:-1]])


def row_max(x: Tensor) -> Tensor:
    """[row, column] -> [row]. A short row is taken column by column, which XLA fuses."""
    if x.shape[1] > _SHORT_ROW:
        return tf.reduce_max(x, axis=1)

    @tf.custom_gradient
    def maximum(values: Tensor) -> tuple[Tensor, Any]:
        largest = functools.reduce(tf.maximum, tf.unstack(values, axis=1))

        def gradient(upstream: Tensor) -> Tensor:
            leads = like(values == largest[:, None], values)  # columns that tie share it
            return leads * (upstream / last_sum(leads))[:, None]

        return largest, gradient

    return maximum(x)


def at_steps(table: Tensor, steps: Tensor) -> Tensor:
    """The rows `steps` of a table [time, ...]; all of them for None."""
    return tf.convert_to_tensor(table) if steps is None else tf.gather(table, steps)


def each(function: Callable[[Tensor], Tensor], tensors: Nest) -> Nest:
    """`function` applied to every tensor of a structure, in which None stays None."""
    return tf.nest.map_structure(lambda x: None if x is None else function(x), tensors)


def rows(tensors: Nest) -> Nest:
    """[time, path, ...] -> [row, ...], for every tensor in a structure."""
    return each(lambda x: tf.reshape(x, [-1, *x.shape[2:]]), tensors)


def by_time(tensors: Nest, times: int) -> Nest:
    """[row, ...] -> [time, path, ...], for every tensor in a structure."""
    return each(lambda x: tf.reshape(x, [times, -1, *x.shape[1:]]), tensors)


def on_each_date(function: Callable[..., Nest], *arguments: Tensor, outputs: int = 1) -> Nest:
    """`function` of one date's slice of each argument [time, ...], stacked again."""
    dtype = arguments[-1].dtype
    if arguments[-1].shape[0] == 1:
        return each(lambda x: x[None], function(*(argument[0] for argument in arguments)))
    signature = dtype if outputs == 1 else (dtype,) * outputs
    return tf.map_fn(lambda at: function(*at), arguments, fn_output_signature=signature)


def finite(x: Tensor) -> Tensor:
    """With 0 for whatever is not."""
    return tf.where(tf.math.is_finite(x), x, tf.zeros_like(x))
