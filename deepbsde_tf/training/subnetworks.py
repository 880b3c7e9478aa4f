"""A user's Keras models as the subnetworks. Importing this loads TensorFlow.

A hundred models of their own would take most of a minute to compile. So where they differ in their
weights alone, those are stacked by date, and one model's arithmetic is run on all at once.
"""

import contextlib
import random
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from deepbsde_tf.core.axes import HUGE, at_steps
from deepbsde_tf.core.backend import Model, Tensor, Variable, graph, keras, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.independence import check_paths_apart

Factory = Callable[[int, int], Model]  # (inputs, outputs)

_MOMENTUM = 0.8  # of a moving mean, which must have settled even after a short training
_ROWS = 7  # of a trial


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Keras takes an initializer's seed from Python's generator, which is put back afterwards."""
    state = random.getstate()
    random.seed(seed)
    try:
        yield
    finally:
        random.setstate(state)


def feed_forward(hidden: Sequence[int], dtype: str) -> Factory:
    """The published subnetwork: batch normalisation, as in Han, Jentzen and E, and ReLU layers."""

    def build(inputs: int, outputs: int) -> Model:
        layers = [keras.layers.Dense(width, "relu", dtype=dtype) for width in hidden]
        first = keras.layers.BatchNormalization(momentum=_MOMENTUM, dtype=dtype)
        last = keras.layers.Dense(outputs, kernel_initializer="zeros", dtype=dtype)
        return keras.Sequential([keras.Input([inputs], dtype=dtype), first, *layers, last])

    return build


@contextlib.contextmanager
def _without_cudnn(model: Model) -> Iterator[None]:
    """Keep recurrent layers from cuDNN's kernels, which XLA cannot compile and a CPU cannot run."""
    before = {
        each: each.use_cudnn for each in model._flatten_layers() if hasattr(each, "use_cudnn")
    }
    for layer in before:
        layer.use_cudnn = False
    try:
        yield
    finally:
        for layer, choice in before.items():
            layer.use_cudnn = choice


def _apply(model: Model, weights: Sequence[Tensor], x: Tensor, training: bool) -> list[Tensor]:
    """The output, the sum of the model's own losses, and then what it does not train, updated."""
    count = len(model.trainable_variables)
    with _without_cudnn(model):
        output, state, losses = model.stateless_call(
            weights[:count], weights[count:], x, training=training, return_losses=True
        )
    penalty = tf.cast(sum(losses), x.dtype)
    return [tf.cast(output, x.dtype), penalty, *(each + 0 for each in state if training)]


def _variables(model: Model) -> list[Variable]:
    return [*model.trainable_variables, *model.non_trainable_variables]


class OwnModels(tf.Module):
    """[time, path, inputs] -> [time, path, outputs], by a model for each date or one for all."""

    def __init__(
        self,
        network: Factory | Model,
        shape: tuple[int, int, int],
        dtype: str,
        may_stack: bool,
        gives: str = "Z",
    ) -> None:
        """`shape` is (dates, inputs, outputs)."""
        super().__init__()
        (self.steps, self.inputs, self.outputs), self.precision = shape, dtype
        self.shared, self.recurrent = isinstance(network, keras.Model), False
        models = [network] if self.shared else [self._made(network) for _ in range(self.steps)]
        # Behind functions, as tf.Module would wrap the lists and search Keras's layers.
        self._models = lambda: models
        self._check_shapes(gives)
        weights = [_variables(model) for model in models]
        self.stacked = not self.shared and may_stack and self._are_alike()
        if self.stacked:
            weights = [[_stacked(by_date) for by_date in zip(*weights, strict=True)]]
        self._weights: Callable[[], list[list[Variable]]] = lambda: weights
        self.tracked = [variable.value for each in weights for variable in each]
        if not self.trainable():
            raise InputError("network: has no trainable weights")

    @property
    def models(self) -> list[Model]:
        return self._models()

    def _made(self, factory: Factory) -> Model:
        with _naming(
            f"the function must take (inputs, outputs), here ({self.inputs}, {self.outputs})"
        ):
            model = factory(self.inputs, self.outputs)
        if not isinstance(model, keras.Model):
            raise InputError(f"network: the function must return a keras.Model, not {model!r:.60}")
        return model

    def _trial(self, rows: int = _ROWS) -> Tensor:
        shape = [rows, *[self.steps] * self.recurrent, self.inputs + self.shared]
        return tf.constant(np.random.default_rng(0).normal(size=shape), self.precision)

    def _check_shapes(self, gives: str) -> None:
        if self.shared:
            self.recurrent = _takes_sequences(self.models[0], self._trial())
        x = self._trial()
        given, wanted = ["batch", *x.shape[1:]], ["batch", *x.shape[1:-1], self.outputs]
        form = f"{given} to {wanted}".replace("'", "")
        takes = "(t, X)" if self.shared else "X"
        for model in self.models:
            with _naming(f"must take {takes} and give {gives}, from {form}"), _without_cudnn(model):
                found = model(x, training=False)
            if list(getattr(found, "shape", ())) != [_ROWS, *wanted[1:]]:
                fix = "; a recurrent layer needs return_sequences=True" * self.recurrent
                shape = ["batch", *getattr(found, "shape", ())[1:]]
                raise InputError(
                    f"network: must map {form}, but gives {shape}{fix}".replace("'", "")
                )

    def _are_alike(self) -> bool:
        """Whether the first model, with another's weights, is that other one."""
        first, x = self.models[0], self._trial()
        weights = [variable for model in self.models for variable in _variables(model)]
        if len(set(map(id, weights))) < len(weights) or any(w.constraint for w in weights):
            return False
        if len({_outline(model) for model in self.models}) > 1:
            return False
        for model in self.models[1:]:
            moved = _jostled(model)
            if not np.allclose(*(_apply(each, moved, x, False)[0] for each in (first, model))):
                return False

        def vectorised(*stacks: Tensor) -> list[Tensor]:
            return _on_each_date(first, stacks, tf.stack([x, x]), True)

        try:
            graph(vectorised).get_concrete_function(*(tf.stack([w, w]) for w in _jostled(first)))
        except (ValueError, TypeError, NotImplementedError):  # a layer that cannot be vectorised
            return False
        return True

    def check_sight(self) -> None:
        """A model that sees later times, or other paths, would make the price wrong in silence."""
        for model in self.models[:1] if self.stacked else self.models:
            weights = _jostled(model)  # a last layer that starts at zero would hide it

            def answer(x: Tensor, model: Model = model, weights: list[Tensor] = weights) -> Tensor:
                x = tf.repeat(x[:, None], self.steps, axis=1) if self.recurrent else x
                return _apply(model, weights, x, False)[0]

            check_paths_apart(
                "network", answer, np.zeros(self.inputs + self.shared), self.precision
            )
            for last in {0, self.steps // 2, self.steps - 2} - {-1} if self.recurrent else ():
                x, later = self._trial(), (np.arange(self.steps) > last)[:, None]
                one, other = (_apply(model, weights, y, False)[0] for y in (x, x + later))
                if not np.allclose(one[:, : last + 1], other[:, : last + 1], 1e-5, 1e-7):
                    raise InputError(
                        "network: its output at one time changes with later inputs, so Z would see "
                        "the future; use no Bidirectional layer, and make attention or "
                        "convolutions causal"
                    )

    def trainable(self) -> list[Variable]:
        pairs = zip(self.models, self._weights(), strict=False)
        found = [v for model, each in pairs for v in each[: len(model.trainable_variables)]]
        return list({id(variable): variable for variable in found}.values())

    def state(self) -> dict[str, Variable]:
        return {
            f"own.{place}.{k}": variable
            for place, each in enumerate(self._weights())
            for k, variable in enumerate(each)
        }

    def update_models(self) -> None:
        """Give the user's models the weights that have been trained for them."""
        for place, model in enumerate(self.models):
            held = self._weights()[0 if self.stacked else place]
            for variable, trained in zip(_variables(model), held, strict=True):
                if variable is not trained:
                    variable.assign(trained.value[place] if self.stacked else trained.value)

    def settle_first_date(self) -> None:
        """After training, make the first date's batch normalisation answer as it did in training.

        All paths start at x0, so there it gave its offset alone. Its moving variance has gone to
        zero, and would magnify the lag of its moving mean without limit.
        """
        if self.shared:
            return
        first = self.models[0]
        layers = first._flatten_layers()
        norms = [each for each in layers if isinstance(each, keras.layers.BatchNormalization)]
        variances = {id(each.moving_variance) for each in norms if each.trainable}
        variances -= {id(v) for model in self.models[1:] for v in _variables(model)}
        for variable, held in zip(_variables(first), self._weights()[0], strict=True):
            if id(variable) in variances:
                values = held.numpy()
                values[0 if self.stacked else ...] = HUGE
                held.assign(values)

    def detach(self) -> None:
        """After training: whatever becomes of the models, the solution keeps its answers."""
        self.update_models()
        copies = [[_copy(v, v.numpy()) for v in each] for each in self._weights()]
        self._weights = lambda: copies
        self.tracked = [variable.value for each in copies for variable in each]

    def __call__(
        self, t: Tensor, x: Tensor, steps: Tensor, training: bool = False
    ) -> tuple[Tensor, Tensor]:
        """At times t [time], on all dates or at `steps`; and the models' own losses."""
        held, first = self._weights(), self.models[0]
        values = [[variable.value for variable in each] for each in held]
        if self.stacked:
            stacks = [at_steps(value, steps) for value in values[0]]
            found = [_on_each_date(first, stacks, x, training)]
            output = found[0][0]
        elif self.shared:
            given = tf.concat([t[:, None, None] * tf.ones_like(x[..., :1]), x], axis=2)
            found = [_apply(first, values[0], self._for_one_model(given), training)]
            output = self._by_date(found[0][0], x.shape[0])
        elif steps is None:
            found = [
                _apply(*each, training)
                for each in zip(self.models, values, tf.unstack(x), strict=True)
            ]
            output = tf.stack([each[0] for each in found])
        else:
            return self._at_steps(values, x, steps), 0.0
        for each, (_, _, *updated) in zip(held, found, strict=True):
            for variable, value in zip(each[len(each) - len(updated) :], updated, strict=True):
                variable.assign(value)
        return output, tf.add_n([tf.reduce_sum(each[1]) for each in found])

    def _for_one_model(self, x: Tensor) -> Tensor:
        if not self.recurrent:
            return tf.reshape(x, [-1, x.shape[2]])
        # Z_0 alone is asked for without the later states, which it does not read.
        return tf.transpose(tf.repeat(x, self.steps // x.shape[0], axis=0), [1, 0, 2])

    def _by_date(self, output: Tensor, dates: int) -> Tensor:
        if self.recurrent:
            return tf.transpose(output, [1, 0, 2])[:dates]
        return tf.reshape(output, [dates, -1, self.outputs])

    def _at_steps(self, values: list[list[Tensor]], x: Tensor, steps: Tensor) -> Tensor:
        def one(step: Tensor, states: Tensor) -> Tensor:
            branches = [
                lambda model=model, each=each: _apply(model, each, states, False)[0]
                for model, each in zip(self.models, values, strict=True)
            ]
            return tf.switch_case(tf.cast(step, tf.int32), branches)

        return tf.stack([one(steps[place], x[place]) for place in range(x.shape[0])])


def _on_each_date(
    model: Model, stacks: Sequence[Tensor], x: Tensor, training: bool
) -> list[Tensor]:
    if x.shape[0] == 1:
        return [each[None] for each in _apply(model, [s[0] for s in stacks], x[0], training)]
    found: list[Tensor] = tf.vectorized_map(
        lambda given: _apply(model, given[:-1], given[-1], training),
        [*stacks, x],
        fallback_to_while_loop=False,
    )
    return found


def _copy(variable: Variable, values: Tensor) -> Variable:
    return keras.Variable(
        values, dtype=variable.dtype, trainable=variable.trainable, name=variable.name
    )


def _stacked(by_date: Sequence[Variable]) -> Variable:
    return _copy(by_date[0], np.stack([variable.numpy() for variable in by_date]))


def _jostled(model: Model) -> list[Tensor]:
    """Its weights, with some noise in those that it trains."""
    noise = np.random.default_rng(0)
    return [
        tf.constant(
            v.numpy() + noise.normal(0, 0.2, v.shape) if v.trainable else v.numpy(), v.dtype
        )
        for v in _variables(model)
    ]


def _outline(model: Model) -> str:
    """What its answers in a trial do not show: the layers' rates, penalties and so on."""
    parts: list[object] = [(v.shape, v.dtype, v.trainable) for v in _variables(model)]
    for layer in model._flatten_layers():
        plain = {k: v for k, v in vars(layer).items() if isinstance(v, float) and k[0] != "_"}
        parts.append((type(layer), plain))
    return repr([parts, [v.regularizer and vars(v.regularizer) for v in model.trainable_variables]])


def _takes_sequences(model: Model, rows: Tensor) -> bool:
    """By its stated input; or if it states none, by whether it refuses plain `rows`."""
    with contextlib.suppress(AttributeError, ValueError):
        return len(model.input_shape) == 3
    try:
        with _without_cudnn(model):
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
