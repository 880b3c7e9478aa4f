"""The paper's networks: Z_i = phi_i(X_i), with two ReLU layers for each t_i."""

from typing import Generic

import numpy as np

from deepbsde_tf.core.backend import Model, Tensor, Variable, keras, tf
from deepbsde_tf.core.problem import T
from deepbsde_tf.training.optimizers import Adam, Layers, Optimizer
from deepbsde_tf.training.plan import Architecture

_WIDE_LAYER = 10  # units; a wider last layer sums more terms, so its output is scaled down
_LOWEST_PRICE = 1e-6  # of the spot, under a logarithm: an Euler step can go below zero


class PaperNetwork(Generic[T]):
    """Z in units of `size` [value, 1], an entry of Z if all noises share the variance of g."""

    reads_history = False

    def __init__(self, problem: T, architecture: Architecture) -> None:
        self.log_inputs, self.shrink = architecture.log_inputs, self.shrink_for(architecture)
        states = problem.state_dim
        self.emphasis = np.full(states, states**-0.5)
        self.build(problem, architecture, {"z": problem.value_dim * problem.noise_dim}, "relu")

    def build(
        self, problem: T, architecture: Architecture, heads: dict[str, int], activation: str
    ) -> None:
        from deepbsde_tf.networks.stacked import Subnetworks  # loads TensorFlow

        self.architecture = architecture
        self.subnetworks = Subnetworks(
            problem.steps,
            len(self.emphasis),
            architecture.hidden,
            heads,
            activation=activation,
            dtype=architecture.dtype,
        )

    @staticmethod
    def shrink_for(architecture: Architecture) -> float:
        scaled = architecture.has("scaled-outputs")
        return min(1.0, _WIDE_LAYER / architecture.hidden[-1]) if scaled else 1.0

    def layers(self) -> Layers:
        return self.subnetworks.layers()

    def optimizer(self, layers: Layers) -> Optimizer:
        return Adam(layers, self.architecture.has("tuned-adam"))

    def state(self) -> dict[str, Variable]:
        """Every variable, by name; each has the date as its first axis."""
        return self.subnetworks.state()

    def calibrate(self, problem: T, x: Tensor, seed: int) -> None:
        """Draw the first weights, and scale the inputs by a sample x [time, path, state]."""
        self.subnetworks.initialise(self.emphasis, seed)
        if self.architecture.has("standardised-inputs"):
            self.subnetworks.standardise.adapt(self._inputs(x, problem.x0).numpy())

    def _inputs(self, x: Tensor, x0: Tensor) -> Tensor:
        """X, or ln X where Z depends on a sum of those: d + 10 units cannot learn d logarithms."""
        return keras.ops.log(keras.ops.maximum(x, _LOWEST_PRICE * x0)) if self.log_inputs else x

    def z(self, problem: T, x: Tensor, size: Tensor, steps: Tensor = None) -> Tensor:
        """[time, path, state] -> [time, path, value, noise], on all dates or at `steps`."""
        outputs = self.subnetworks(self._inputs(x, problem.x0), steps)["z"]
        shape = [x.shape[0], -1, problem.value_dim, problem.noise_dim]
        return tf.reshape(outputs, shape) * (size * self.shrink)

    def training_z(self, problem: T, x: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        """`z` on all dates as training sees it, and what the networks add to the loss."""
        return self.z(problem, x, size), 0.0

    def finish(self) -> None:
        """Called after training."""

    def own_models(self) -> list[Model] | None:
        return None

    def model(self, problem: T, size: Tensor, step: int) -> Model:
        """A Keras model with a copy of one date's weights: X_i -> Z_i [batch, value * noise]."""
        scale, x0 = np.repeat(size.numpy() * self.shrink, problem.noise_dim), problem.x0.numpy()
        return self.subnetworks.subnetwork(step, scale, lambda x: self._inputs(x, x0))
