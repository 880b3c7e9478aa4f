"""One Keras model for each t_i, in a `tf.Module`. Importing this loads TensorFlow.

A hundred separate models take most of a minute to compile. So where they differ only in their
weights, those are stacked by date, and one model's arithmetic runs on all dates at once.
"""

import contextlib
import random
from collections.abc import Callable, Iterator

import numpy as np

from deepbsde_tf.core.axes import at_steps
from deepbsde_tf.core.backend import Model, Tensor, Variable, keras, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.training import model_checks
from deepbsde_tf.training.dated_models import DatedModels
from deepbsde_tf.training.keras_calls import call, call_on_each_date, variables_of
from deepbsde_tf.training.optimizers import Layers

Factory = Callable[[int, int], Model]  # It takes the numbers of inputs and of outputs.


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed Python's generator, from which Keras seeds its initializers, and then put it back."""
    state = random.getstate()
    random.seed(seed)
    try:
        yield
    finally:
        random.setstate(state)


class Subnetworks(DatedModels):
    """The models phi_0, ..., phi_{n-1}. `subnetworks[i]` is phi_i, with its trained weights.

    Args:
        network: A function that makes the model of one date, or one model of (t, X) for all.
        shape: The numbers of dates, inputs and outputs.
        dtype: The precision.
        may_stack: Whether the optimizer treats stacked weights as it would separate ones.
        alike: Whether the models are known to share one sound architecture, and need no checks.
        gives: The letter of the output, for messages.
    """

    def __init__(
        self,
        network: Factory | Model,
        shape: tuple[int, int, int],
        dtype: str,
        *,
        may_stack: bool = True,
        alike: bool = False,
        gives: str = "Z",
    ) -> None:
        (self.steps, self.inputs, self.outputs), self.precision = shape, dtype
        self.shared = isinstance(network, keras.Model)
        if self.shared:
            super().__init__(1, lambda date: network)
        else:
            super().__init__(self.steps, lambda date: model_checks.made(network, *shape[1:]))
        self.recurrent, self.stacked = False, alike
        if alike:  # The first model runs all dates. The others are built when they are asked for.
            weights = [[_copy(v, np.stack([v.numpy()] * self.steps)) for v in self._variables(0)]]
        else:
            # The trial builds a model that states no input, so its weights are read afterwards.
            self._trial = model_checks.Trial(self._models(), shape, dtype, self.shared, gives)
            weights = [self._variables(date) for date in range(len(self))]
            self._trial.check_adapted()
            self.recurrent = self._trial.recurrent
            self.stacked = not self.shared and may_stack and self._trial.share_one_architecture
            if self.stacked:
                by_variable = zip(*weights, strict=True)
                weights = [[_copy(v[0], np.stack([w.numpy() for w in v])) for v in by_variable]]
        losses: list[Tensor] = []
        self._losses, self._detached = lambda: losses, False
        self._hold(weights)
        if not self.trainable():
            raise InputError("network: has no trainable weights")

    def __call__(
        self, x: Tensor, t: Tensor, training: bool = False, dates: Tensor = None
    ) -> Tensor:
        """Map x [time, path, inputs] at times t [time] to phi_i(x_i), [time, path, outputs].

        The first axis covers all dates, or else those in `dates`.
        """
        held, first = self._weights(), self._raw(0)
        self._losses().clear()
        values = [[variable.value for variable in each] for each in held]
        if self.stacked:
            found = [call_on_each_date(first, [at_steps(v, dates) for v in values[0]], x, training)]
            output = found[0].output
        elif self.shared:
            given = tf.concat([t[:, None, None] * tf.ones_like(x[..., :1]), x], axis=2)
            found = [call(first, values[0], self._for_one_model(given), training)]
            output = self._by_date(found[0].output, x.shape[0])
        elif dates is None:
            each_date = zip(self._models(), values, tf.unstack(x), strict=True)
            found = [call(*each, training) for each in each_date]
            output = tf.stack([each.output for each in found])
        else:
            return tf.stack([self._switched(values, dates[k], x[k]) for k in range(x.shape[0])])
        self._losses().extend(tf.reduce_sum(each.losses) for each in found)
        for variables, each in zip(held, found, strict=True):
            for variable, value in zip(variables[::-1], each.state[::-1], strict=False):
                variable.assign(value)
        return output

    def losses(self) -> Tensor:
        """Return the sum of the regularisers' losses in the last call."""
        return sum(self._losses())

    def model_at(self, date: int) -> Model:
        model = self._raw(date)
        if self.stacked and not self._detached:
            for variable, stack in zip(variables_of(model), self._weights()[0], strict=True):
                variable.assign(stack.value[date])
        return model

    def layers(self) -> Layers:
        """Return the `trainable` variables as one group."""
        return [self.trainable()]

    def trainable(self) -> list[Variable]:
        """Return the variables that training moves. If they are stacked, each begins [time]."""
        found = [
            variable
            for date, held in enumerate(self._weights())
            for variable in held[: len(self._raw(date).trainable_variables)]
        ]
        return list({id(variable): variable for variable in found}.values())

    def state(self) -> dict[str, Variable]:
        """Return every variable, by name."""
        return {
            f"own.{place}.{k}": variable
            for place, held in enumerate(self._weights())
            for k, variable in enumerate(held)
        }

    def detach(self) -> None:
        """Give a user's models their trained weights, and go on with copies of those.

        Whatever then becomes of the models, the solution keeps its answers.
        """
        for date in range(len(self)):
            self.model_at(date)
        self._hold([[_copy(v, v.numpy()) for v in held] for held in self._weights()])
        self._detached = True
        self._trial.check_adapted()

    def _hold(self, weights: list[list[Variable]]) -> None:
        self._weights = lambda: weights
        # tf.Module does not find the variables of Keras 3 by itself.
        self.tracked = [variable.value for held in weights for variable in held]

    def _raw(self, date: int) -> Model:
        return super().model_at(date)

    def _models(self) -> list[Model]:
        return [self._raw(date) for date in range(len(self))]

    def _variables(self, date: int) -> list[Variable]:
        return variables_of(self._raw(date))

    def _for_one_model(self, x: Tensor) -> Tensor:
        if not self.recurrent:
            return tf.reshape(x, [-1, x.shape[2]])
        # Z_0 alone is asked for without the later states, which it does not read.
        return tf.transpose(tf.repeat(x, self.steps // x.shape[0], axis=0), [1, 0, 2])

    def _by_date(self, output: Tensor, dates: int) -> Tensor:
        if self.recurrent:
            return tf.transpose(output, [1, 0, 2])[:dates]
        return tf.reshape(output, [dates, -1, self.outputs])

    def _switched(self, values: list[list[Tensor]], date: Tensor, x: Tensor) -> Tensor:
        """Call the one of several different models that a tensor chooses."""
        branches = [
            lambda model=model, each=each: call(model, each, x, False).output
            for model, each in zip(self._models(), values, strict=True)
        ]
        return tf.switch_case(tf.cast(date, tf.int32), branches)


def _copy(variable: Variable, values: Tensor) -> Variable:
    return keras.Variable(
        values, dtype=variable.dtype, trainable=variable.trainable, name=variable.name
    )
