"""Arithmetic that is written once, and serves tensors, NumPy's arrays and recorded values alike.

Built-in markets and contracts use nothing else, so the same lines run in TensorFlow, replay the
past, and make the kernel's program. TensorFlow is touched only for a tensor, and then in the form
that XLA runs fastest.
"""

import functools
import operator
from collections.abc import Callable, Sequence

import numpy as np

from deepbsde_tf.core.backend import Tensor, is_loaded, tf
from deepbsde_tf.core.recorded import values
from deepbsde_tf.core.recorded.values import Value, is_literal

ON_A_LEVEL = 1e-12  # of a level: 19.98 / 33.3 is 0.6, though its nearest number is not
_SHORT_ROW = 8


def is_tensor(x: object) -> bool:
    plain = isinstance(x, Value | np.ndarray | np.generic | float | int)
    return not plain and is_loaded() and bool(tf.is_tensor(x))


def _elementwise(name: str, in_tensorflow: str) -> Callable[..., Tensor]:
    def operate(*operands: Tensor) -> Tensor:
        if any(isinstance(each, Value) for each in operands):
            return values.elementwise(name, *operands)
        if any(map(is_tensor, operands)):
            return operator.attrgetter(in_tensorflow)(tf)(*operands)
        found = values.ELEMENTWISE[name](*operands)
        return found.item() if all(map(is_literal, operands)) else found

    return operate


exp, log = _elementwise("exp", "exp"), _elementwise("log", "math.log")
log1p, sqrt = _elementwise("log1p", "math.log1p"), _elementwise("sqrt", "sqrt")
maximum, minimum = _elementwise("maximum", "maximum"), _elementwise("minimum", "minimum")
floor, clip = _elementwise("floor", "floor"), _elementwise("clip", "clip_by_value")
equal, where = _elementwise("equal", "equal"), _elementwise("where", "where")


def expm1(x: Tensor) -> Tensor:
    """Of what is the same on all paths."""
    return tf.math.expm1(x) if is_tensor(x) else np.expm1(x)


def relu(x: Tensor) -> Tensor:
    return tf.nn.relu(x) if is_tensor(x) else maximum(0.0, x)


def ratio(above: Tensor, below: Tensor) -> Tensor:
    """0 where `below` is."""
    vanishes = equal(below, 0.0)
    return where(vanishes, like(0.0, below), above / where(vanishes, like(1.0, below), below))


def like(value: Tensor, reference: Tensor) -> Tensor:
    """Numbers or a condition, fit for arithmetic with `reference`, in its precision."""
    if is_tensor(reference):
        if is_tensor(value):
            return value if value.dtype == reference.dtype else tf.cast(value, reference.dtype)
        return tf.constant(np.asarray(value, dtype=np.float64), reference.dtype)
    if isinstance(value, Value):
        return value
    return float(value) if is_literal(value) else np.asarray(value, float)


def filled(number: float, reference: Tensor) -> Tensor:
    """In the shape of `reference`."""
    if isinstance(reference, Value):
        return values.literal(number, reference.width, reference.rank)
    return number * (tf if is_tensor(reference) else np).ones_like(reference)


def on_a_level(level: Tensor, reference: Tensor) -> Tensor:
    """The distance within which a number like `reference` is on a level but for rounding.

    A record does not know the precision that it will run in, and allows for the lesser.
    """
    if isinstance(reference, Value):
        return abs(level) * (ON_A_LEVEL if values.is_table(reference) else 3e-7)
    return abs(level) * (3e-7 if reference.dtype == np.float32 else ON_A_LEVEL)


def by_row(x: Tensor) -> Tensor:
    """A number or [row], to broadcast against [row, column]."""
    if is_literal(x):
        return x
    if isinstance(x, Value):
        return values.columns(x, 0, 1)
    return (tf if is_tensor(x) else np).reshape(x, [-1, 1])


def concat(parts: Sequence[Tensor]) -> Tensor:
    """Of parts [row, column], side by side."""
    if any(isinstance(part, Value) for part in parts):
        return values.joined(parts)
    return tf.concat(parts, axis=1) if any(map(is_tensor, parts)) else np.hstack(parts)


def last_sum(x: Tensor) -> Tensor:
    """The sum over the last axis, by columns or as a product: XLA's own pays for each row."""
    if not is_tensor(x):
        return values.reduced("add", x) if isinstance(x, Value) else x.sum(axis=-1)
    if x.shape[-1] == 1:
        return x[..., 0]
    if x.shape[-1] <= _SHORT_ROW:
        return tf.add_n(tf.unstack(x, axis=-1))
    total = tf.reshape(x, [-1, x.shape[-1]]) @ tf.ones([x.shape[-1], 1], x.dtype)
    return tf.reshape(total, [-1 if size is None else size for size in x.shape[:-1]])


def row_mean(x: Tensor) -> Tensor:
    """[row, column] -> [row]."""
    return tf.reduce_mean(x, axis=1) if is_tensor(x) else last_sum(x) * (1 / x.shape[1])


def row_max(x: Tensor) -> Tensor:
    """[row, column] -> [row]. A short row is taken column by column, which XLA fuses."""
    if not is_tensor(x):
        return values.reduced("maximum", x) if isinstance(x, Value) else x.max(axis=1)
    if x.shape[1] > _SHORT_ROW:
        return tf.reduce_max(x, axis=1)

    @tf.custom_gradient
    def largest_of(row: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        largest = functools.reduce(tf.maximum, tf.unstack(row, axis=1))

        def gradient(upstream: Tensor) -> Tensor:
            leads = like(row == largest[:, None], row)  # columns that tie share it
            return leads * (upstream / last_sum(leads))[:, None]

        return largest, gradient

    return largest_of(x)


def matmul(x: Tensor, matrix: Tensor) -> Tensor:
    """[row, i] @ [i, j], where the matrix is the same on all paths and dates."""
    return values.product(x, matrix) if isinstance(x, Value) else x @ matrix


def transposed(matrix: Tensor) -> Tensor:
    return tf.transpose(matrix) if is_tensor(matrix) else matrix.T


def take(table: Tensor, rows: Tensor) -> Tensor:
    """`rows` are whole numbers that are the same on all paths."""
    return tf.gather(table, rows) if is_tensor(table) else table[rows]


def count(conditions: Tensor) -> Tensor:
    """How many hold in each row, as whole numbers; they are the same on all paths."""
    if is_tensor(conditions):
        return tf.reduce_sum(tf.cast(conditions, tf.int32), axis=1)
    return conditions.sum(axis=1)


def look_up(entries: Tensor, index: Tensor) -> list[Tensor]:
    """Four [row, column], from the places `index` (real numbers) among the `entries` [..., 4]."""
    if isinstance(index, Value):
        return values.looked_up(entries, index)
    if is_tensor(index):
        found = tf.gather(tf.reshape(entries, [-1, 4]), tf.cast(index, tf.int32))
        return list(tf.unstack(found, axis=2))
    return list(np.moveaxis(entries.reshape(-1, 4)[index.astype(int)], 2, 0))


def pick(choices: Tensor, index: Tensor) -> Tensor:
    """The columns `index` [row, count] of `choices`: [row, column], or [column] for all rows."""
    if isinstance(index, Value):
        return values.picked(choices, index)
    if choices.shape.rank == 2:  # This is faster than a gather by rows.
        index += choices.shape[1] * tf.range(tf.shape(index)[0])[:, None]
    return tf.gather(tf.reshape(choices, [-1]), index)


def fixed(x: Tensor) -> Tensor:
    """With no derivative."""
    if isinstance(x, Value):
        return values.marked(x, "fixed")
    return tf.stop_gradient(x) if is_tensor(x) else x


def with_gradient(
    function: Callable[[Tensor], Tensor | None], x: Tensor
) -> tuple[Tensor, Tensor] | None:
    """y = function(x) [row] and its gradient in each row of x; None if the function gives that."""
    if isinstance(x, Value):
        from deepbsde_tf.core.recorded import derivatives  # Only the kernel records values.

        return derivatives.with_gradient(function, x)
    with tf.GradientTape() as tape:
        tape.watch(x)
        y = function(x)
    if y is None:
        return None
    # The gradient of a reduction forgets its width.
    return y, tf.ensure_shape(tape.gradient(y, x, unconnected_gradients="zero"), x.shape)


def gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    found = with_gradient(function, x)
    assert found is not None
    return found[1]
