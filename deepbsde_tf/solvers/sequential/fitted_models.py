"""The Keras models of a sequential scheme. Importing this loads TensorFlow."""

from collections.abc import Callable, Sequence

import numpy as np

from deepbsde_tf.core.backend import Model, Tensor, Variable, keras, tf
from deepbsde_tf.networks.frozen import Frozen
from deepbsde_tf.networks.stacked import first_kernels
from deepbsde_tf.solvers.bsde import Bsde
from deepbsde_tf.training import model_checks
from deepbsde_tf.training.keras_calls import variables_of
from deepbsde_tf.training.subnetworks import Factory, Subnetworks


def _smooth_layers(hidden: Sequence[int], dtype: str) -> Factory:
    def build(inputs: int, outputs: int) -> Model:
        layers = [keras.layers.Dense(n, "silu", True, "zeros", dtype=dtype) for n in hidden]
        last = keras.layers.Dense(outputs, kernel_initializer="zeros", dtype=dtype)
        return keras.Sequential([keras.Input([inputs], dtype=dtype), *layers, last])

    return build


class FittedModels(Subnetworks):
    """The fitted model of each date, and the `current` one, which is in training.

    Args:
        network: The user's function that makes a model, or None for ours.
        shape: The numbers of dates, inputs and outputs.
        problem: The problem, with the run's `hidden` layers.
        z: Returns Z [path, value, noise] for a date and states.
    """

    def __init__(
        self,
        network: Factory | None,
        shape: tuple[int, int, int],
        problem: Bsde,
        z: Callable[[int, Tensor], Tensor],
    ) -> None:
        factory = network or _smooth_layers(problem.architecture.hidden, problem.dtype)

        def built(inputs: int, outputs: int) -> Model:
            model = model_checks.made(factory, inputs, outputs)
            if network is not None:
                model_checks.Trial([model], shape, problem.dtype, False, "Y and Z").check_adapted()
            return model

        super().__init__(built, shape, problem.dtype, alike=True)
        current = built(*shape[1:])
        self._current, self._z, self.problem, self.are_ours = (
            lambda: current,
            z,
            problem,
            not network,
        )

    @property
    def current(self) -> Model:
        return self._current()

    def start(self, seed: int) -> None:
        """Give our model its first weights, with outputs of zero. A user's keeps its own."""
        if self.are_ours:
            kernels = first_kernels(
                np.full(self.inputs, 0.5), self.problem.architecture.hidden, seed
            )
            weights = [*(each for kernel in kernels for each in (kernel, 0.0)), 0.0, 0.0]
            for variable, values in zip(self.current.trainable_variables, weights, strict=True):
                variable.assign(np.broadcast_to(values, variable.shape))

    def keep(self, date: int) -> None:
        """Store the current model's weights as those of a date."""
        for stack, variable in zip(self._weights()[0], variables_of(self.current), strict=True):
            stack.value[date].assign(variable.value)

    def state(self) -> dict[str, Variable]:
        return super().state() | {
            f"current.{k}": v for k, v in enumerate(variables_of(self.current))
        }

    def copy_of(self, date: int) -> Model:
        """Return a Keras model from X_i to Z_i [batch, value * noise] that shares no weights."""
        problem = self.problem
        size = problem.value_dim * problem.noise_dim
        return Frozen.model(
            lambda x: tf.reshape(self._z(date, x), [-1, size]),
            problem.state_dim,
            size,
            problem.dtype,
        )
