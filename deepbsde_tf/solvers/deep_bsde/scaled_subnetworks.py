"""The subnetworks of Z, with our scaling of their inputs and outputs. This loads TensorFlow."""

from collections.abc import Callable, Sequence

import numpy as np

from deepbsde_tf.core.axes import at_steps
from deepbsde_tf.core.backend import Model, Tensor, Variable, keras, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.networks.frozen import Frozen
from deepbsde_tf.networks.stacked import Standardiser, first_kernels
from deepbsde_tf.solvers.bsde import Bsde
from deepbsde_tf.training.keras_calls import settle_norms
from deepbsde_tf.training.settings import OWN
from deepbsde_tf.training.subnetworks import Factory, Subnetworks

_WIDE_LAYER = 10  # A last layer of more units sums more terms, so its output is scaled down.
_LOWEST_PRICE = 1e-6  # This share of the spot floors a logarithm: an Euler step can go below zero.
_MOMENTUM = 0.8  # A moving mean must have settled even after a short training.


def feed_forward(hidden: Sequence[int], dtype: str, published: bool) -> Factory:
    """Return the maker of the paper's subnetwork, which has ReLU layers of these widths.

    The `published` one begins with batch normalisation, as in Han, Jentzen and E, and has Keras's
    first weights. Otherwise `ScaledSubnetworks.calibrate` sets them.
    """

    def build(inputs: int, outputs: int) -> Model:
        layers = [keras.Input([inputs], dtype=dtype)]
        if published:
            layers.append(keras.layers.BatchNormalization(momentum=_MOMENTUM, dtype=dtype))
        start = "glorot_uniform" if published else "zeros"
        layers += [keras.layers.Dense(n, "relu", True, start, dtype=dtype) for n in hidden]
        last = keras.layers.Dense(outputs, kernel_initializer="zeros", dtype=dtype)
        return keras.Sequential([*layers, last])

    return build


class ScaledSubnetworks(Subnetworks):
    """Z_i = size phi_i((X_i - mean_i) / spread_i). `without` turns either scaling off.

    Args:
        problem: The problem, whose `architecture` chooses the models.
        z_unit: Returns the size [value, 1] of an entry of Z.
    """

    def __init__(self, problem: Bsde, z_unit: Callable[[], Tensor]) -> None:
        choices, own = problem.architecture, problem.architecture.own
        self.are_ours = choices.network != OWN
        network = own.network if own and callable(own.network) else None
        super().__init__(
            network or feed_forward(choices.hidden, problem.dtype, published=not self.are_ours),
            (problem.steps, problem.state_dim, problem.value_dim * problem.noise_dim),
            problem.dtype,
            may_stack=own is None or own.may_stack,
            alike=self.are_ours,
        )
        self.problem, self._z_unit = problem, z_unit
        self.standardise = Standardiser(problem.steps, problem.state_dim, problem.dtype)
        self.shrink = 1.0
        if choices.has("scaled-outputs"):
            self.shrink = min(1.0, _WIDE_LAYER / choices.hidden[-1])
        in_units: dict[int, Model] = {}
        self._in_units = lambda: in_units  # Behind a function, or tf.Module would search it.

    def __call__(  # type: ignore[override]
        self, x: Tensor, training: bool = False, dates: Tensor = None, t: Tensor = None
    ) -> Tensor:
        """Map X [time, path, state] to Z [time, path, value, noise], on all dates or on `dates`."""
        t = at_steps(self.problem.traced().starts, dates) if t is None else t
        outputs = super().__call__(self.standardise(self._inputs(x), dates), t, training, dates)
        shape = [x.shape[0], -1, self.problem.value_dim, self.problem.noise_dim]
        return tf.reshape(outputs, shape) * (self._z_unit() * self.shrink)

    def _inputs(self, x: Tensor) -> Tensor:
        """Return X, or ln X where Z depends on a sum of logarithms, which few units can't learn."""
        if not self.problem.architecture.log_inputs:
            return x
        return keras.ops.log(keras.ops.maximum(x, _LOWEST_PRICE * self.problem.traced().x0))

    def state(self) -> dict[str, Variable]:
        return self.standardise.state() | super().state()

    def calibrate(self, x: Tensor, seed: int) -> None:
        """Scale the inputs by a sample x [time, path, state], and draw our first weights.

        All dates start alike, with Z = 0. ReLU units start active, as a dead one never recovers.
        """
        if self.problem.architecture.has("standardised-inputs"):
            self.standardise.adapt(self._inputs(x).numpy())
        if self.are_ours:
            emphasis = np.full(self.inputs, self.inputs**-0.5)
            kernels = first_kernels(emphasis, self.problem.architecture.hidden, seed)
            weights = [*(each for kernel in kernels for each in (kernel, 1.0)), 0.0, 0.0]
            for stack, values in zip(self.trainable(), weights, strict=True):
                stack.assign(np.broadcast_to(values, stack.shape))

    def finish(self) -> None:
        """End the training."""
        if self.are_ours:
            return
        if not self.shared:
            settle_norms(self._models(), self._weights()[0], self.stacked)
        self.detach()

    def model_at(self, date: int) -> Model:
        """Return a user's model as it is, and ours between layers that scale it to X and Z."""
        model = super().model_at(date)
        if self.are_ours and date not in self._in_units():
            x = keras.Input([self.inputs], dtype=self.precision)
            size = np.repeat(self._z_unit().numpy() * self.shrink, self.problem.noise_dim)
            z = model(self.standardise.as_layers(date, self._inputs(x)))
            rescaled = keras.layers.Rescaling(size.tolist(), dtype=self.precision)(z)
            self._in_units()[date] = keras.Model(x, rescaled)
        return self._in_units().get(date, model)

    def copy_of(self, date: int) -> Model:
        """Return a Keras model from X_i to Z_i [batch, value * noise] that shares no weights."""
        if self.recurrent:
            raise InputError("step: a recurrent network serves all dates at once; see subnetworks")
        if self.are_ours:
            copy = keras.models.clone_model(self[date])
            copy.set_weights(self[date].get_weights())
            return copy

        def z(x: Tensor) -> Tensor:
            return tf.reshape(self(x[None], dates=np.array([date])), [-1, self.outputs])

        return Frozen.model(z, self.inputs, self.outputs, self.precision)
