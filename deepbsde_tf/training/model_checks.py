"""Trials of a user's Keras models, which refuse those that would make the price wrong."""

import contextlib
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from deepbsde_tf.core.backend import Model, Tensor, graph, keras, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.independence import check_paths_apart
from deepbsde_tf.core.private_calls import nested_layers
from deepbsde_tf.training.keras_calls import call, call_on_each_date, variables_of, without_cudnn

_ROWS = 7


def made(factory: Callable[[int, int], Model], inputs: int, outputs: int) -> Model:
    """Call the function that makes a date's model, and refuse anything but a model."""
    with _naming(f"the function must take (inputs, outputs), here ({inputs}, {outputs})"):
        model = factory(inputs, outputs)
    if not isinstance(model, keras.Model):
        raise InputError(f"network: the function must return a keras.Model, not {model!r:.60}")
    return model


class Trial:
    """Calls models on random inputs. Making it builds them, and refuses a wrong shape."""

    def __init__(
        self, models: list[Model], shape: tuple[int, int, int], dtype: str, shared: bool, gives: str
    ) -> None:
        self.models, self.dtype, self.recurrent = models, dtype, False
        self.steps, self.inputs, outputs = shape[0], shape[1] + shared, shape[2]
        self.recurrent = shared and _takes_sequences(models[0], self._rows())
        x = self._rows()
        given, wanted = ["batch", *x.shape[1:]], ["batch", *x.shape[1:-1], outputs]
        form, takes = f"{given} to {wanted}".replace("'", ""), "(t, X)" if shared else "X"
        for model in models:
            with _naming(f"must take {takes} and give {gives}, from {form}"), without_cudnn(model):
                found = list(getattr(model(x, training=False), "shape", ()))
            if found != [_ROWS, *wanted[1:]]:
                fix = "; a recurrent layer needs return_sequences=True" if self.recurrent else ""
                told = f"network: must map {form}, but gives {['batch', *found[1:]]}{fix}"
                raise InputError(told.replace("'", ""))

    def _rows(self) -> Tensor:
        shape = [_ROWS, self.steps, self.inputs] if self.recurrent else [_ROWS, self.inputs]
        return tf.constant(np.random.default_rng(0).normal(size=shape), self.dtype)

    @cached_property
    def share_one_architecture(self) -> bool:
        """Whether the models differ only in their weights, and so can be stacked."""
        first, x = self.models[0], self._rows()
        weights = [variable for model in self.models for variable in variables_of(model)]
        if len(set(map(id, weights))) < len(weights) or any(w.constraint for w in weights):
            return False
        if len({_outline(model) for model in self.models}) > 1:
            return False
        for model in self.models[1:]:
            moved = _perturbed_weights(model)
            if not np.allclose(*(call(each, moved, x, False).output for each in (first, model))):
                return False
        on_two_dates = graph(lambda *each: call_on_each_date(first, each, tf.stack([x, x]), True))
        try:
            on_two_dates.get_concrete_function(
                *(tf.stack([w, w]) for w in _perturbed_weights(first))
            )
        except (ValueError, TypeError, NotImplementedError):  # A layer cannot be vectorised.
            return False
        return True

    def check_adapted(self) -> None:
        """Refuse a model that sees other paths or later times."""
        for model in self.models[:1] if self.share_one_architecture else self.models:
            weights = _perturbed_weights(model)  # A last layer that starts at zero would hide it.

            def answer(x: Tensor, model: Model = model, weights: list[Tensor] = weights) -> Tensor:
                x = tf.repeat(x[:, None], self.steps, axis=1) if self.recurrent else x
                return call(model, weights, x, False).output

            check_paths_apart("network", answer, np.zeros(self.inputs), self.dtype)
            for last in {0, self.steps // 2, self.steps - 2} - {-1} if self.recurrent else ():
                x, later = self._rows(), (np.arange(self.steps) > last)[:, None]
                one, other = (call(model, weights, y, False).output for y in (x, x + later))
                if not np.allclose(one[:, : last + 1], other[:, : last + 1], 1e-5, 1e-7):
                    raise InputError(
                        "network: its output at one time changes with later inputs, so Z would see "
                        "the future; use no Bidirectional layer, and make attention or "
                        "convolutions causal"
                    )


def _perturbed_weights(model: Model) -> list[Tensor]:
    """Return a model's weights, with some noise in those that it trains."""
    noise = np.random.default_rng(0)
    return [
        tf.constant(
            v.numpy() + noise.normal(0, 0.2, v.shape) if v.trainable else v.numpy(), v.dtype
        )
        for v in variables_of(model)
    ]


def _outline(model: Model) -> str:
    """Describe what a model's answers do not show, such as its layers' rates and penalties."""
    parts: list[object] = [(v.shape, v.dtype, v.trainable) for v in variables_of(model)]
    for layer in nested_layers(model):
        plain = {k: v for k, v in vars(layer).items() if isinstance(v, float) and k[0] != "_"}
        parts.append((type(layer), plain))
    return repr([parts, [v.regularizer and vars(v.regularizer) for v in model.trainable_variables]])


def _takes_sequences(model: Model, rows: Tensor) -> bool:
    """Tell by the model's stated input, or else by whether it refuses plain `rows`."""
    with contextlib.suppress(AttributeError, ValueError):
        return len(model.input_shape) == 3
    try:
        with without_cudnn(model):
            model(rows, training=False)
    except Exception:
        return True
    return False


@contextlib.contextmanager
def _naming(demand: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        cause = " ".join(str(error).split())
        raise InputError(f"network: {demand} ({type(error).__name__}: {cause:.200})") from error
