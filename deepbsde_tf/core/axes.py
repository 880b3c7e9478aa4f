"""Small operations on tensors whose axes begin with dates and paths."""

import logging
from collections.abc import Callable, Iterable

from deepbsde_tf.core.backend import Nest, Tensor, tf

HUGE = 1e30  # in place of infinity, which has no product with zero


def normal_cdf(x: Tensor) -> Tensor:
    """Phi(x), the standard normal distribution function."""
    return 0.5 + 0.5 * tf.math.erf(x * 0.5**0.5)


def at_steps(table: Tensor, steps: Tensor) -> Tensor:
    """The rows `steps` of a table [time, ...]; all of them for None."""
    return tf.convert_to_tensor(table) if steps is None else tf.gather(table, steps)


def each(function: Callable[[Tensor], Tensor], tensors: Nest) -> Nest:
    """`function` applied to every tensor or array of a structure, in which None stays None."""
    if isinstance(tensors, dict):
        return {name: each(function, tensors[name]) for name in sorted(tensors)}
    if isinstance(tensors, tuple | list):
        parts = [each(function, part) for part in tensors]
        return getattr(type(tensors), "_make", type(tensors))(parts)
    return None if tensors is None else function(tensors)


def leaves(tensors: Nest) -> list[Tensor]:
    """Those of a structure that are not None, in the order in which `each` meets them."""
    found: list[Tensor] = []
    each(found.append, tensors)
    return found


def with_leaves(structure: Nest, tensors: Iterable[Tensor]) -> Nest:
    remaining = iter(tensors)
    return each(lambda _: next(remaining), structure)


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


def vectorised(function: Callable[[Nest], Nest], arguments: Nest) -> Nest:
    """Trace `function` of one slice of the arguments as operations on all slices at once."""

    def is_news(record: logging.LogRecord) -> bool:
        return "validate_indices" not in record.getMessage()  # TensorFlow warns of its own call.

    tf.get_logger().addFilter(is_news)
    try:
        return tf.vectorized_map(function, arguments, warn=False)
    finally:
        tf.get_logger().removeFilter(is_news)


def with_gradients(u: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """Return u(x) [row, value] and its gradient [row, value, state], or 0 where that has none."""
    with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:
        tape.watch(x)
        y = u(x)
        components = tf.unstack(y, axis=1)
    gradients = [tape.gradient(each, x, unconnected_gradients="zero") for each in components]
    return y, finite(tf.stack(gradients, axis=1))


def fixed_gradient(y: Tensor, sources: list[Tensor]) -> list[Tensor]:
    """Return the gradients of the sum of y, as constants of the loss that is being traced.

    Under a second tape, TensorFlow would also trace the higher derivatives of every loop.
    """
    found = tf.gradients(y, sources, unconnected_gradients="zero")
    return [tf.stop_gradient(gradient) for gradient in found]
