"""Calling a Keras model with weights that are held elsewhere."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from deepbsde_tf.core.axes import HUGE
from deepbsde_tf.core.backend import Model, Tensor, Variable, keras, tf
from deepbsde_tf.core.private_calls import nested_layers


class Called(NamedTuple):
    """What one call of a model gives."""

    output: Tensor
    losses: Tensor  # The sum of the model's own losses.
    state: list[Tensor]  # In training, the new values of the variables that are not trained.


def variables_of(model: Model) -> list[Variable]:
    """Return the variables of a model, with the trainable ones first."""
    return [*model.trainable_variables, *model.non_trainable_variables]


@contextlib.contextmanager
def without_cudnn(model: Model) -> Iterator[None]:
    """Keep recurrent layers from cuDNN's kernels, which XLA cannot compile and a CPU cannot run."""
    before = {each: each.use_cudnn for each in nested_layers(model) if hasattr(each, "use_cudnn")}
    for layer in before:
        layer.use_cudnn = False
    try:
        yield
    finally:
        for layer, choice in before.items():
            layer.use_cudnn = choice


def call(model: Model, weights: Sequence[Tensor], x: Tensor, training: bool) -> Called:
    """Call a model on x, with `weights` in place of its `variables_of`."""
    count = len(model.trainable_variables)
    with without_cudnn(model):
        output, state, losses = model.stateless_call(
            weights[:count], weights[count:], x, training=training, return_losses=True
        )
    updated = [each + 0 for each in state] if training else []
    return Called(tf.cast(output, x.dtype), tf.cast(sum(losses), x.dtype), updated)


def call_on_each_date(model: Model, stacks: Sequence[Tensor], x: Tensor, training: bool) -> Called:
    """Call a model on every date in one batched product. All tensors begin with the date axis."""
    if x.shape[0] == 1:
        once = call(model, [stack[0] for stack in stacks], x[0], training)
        return Called(once.output[None], once.losses, [each[None] for each in once.state])
    found: Called = tf.vectorized_map(
        lambda given: call(model, given[:-1], given[-1], training),
        [*stacks, x],
        fallback_to_while_loop=False,
    )
    return found


def settle_norms(models: Sequence[Model], held: Sequence[Variable], stacked: bool) -> None:
    """Make the first date's batch normalisation answer as it did in training.

    All paths start at x0, so there it gave its offset alone. Its moving variance has gone to zero,
    and would magnify the lag of its moving mean without limit. `held` are the first model's
    weights.
    """
    layers = nested_layers(models[0])
    norms = [each for each in layers if isinstance(each, keras.layers.BatchNormalization)]
    variances = {id(each.moving_variance) for each in norms if each.trainable}
    variances -= {id(v) for model in models[1:] for v in variables_of(model)}
    for variable, weight in zip(variables_of(models[0]), held, strict=True):
        if id(variable) in variances:
            values = weight.numpy()
            values[0 if stacked else ...] = HUGE
            weight.assign(values)
