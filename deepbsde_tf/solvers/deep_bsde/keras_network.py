"""Z_i from Keras models: the user's own, or the published ones."""

import numpy as np

from deepbsde_tf.core.axes import at_steps
from deepbsde_tf.core.backend import Model, Tensor, Variable, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.problem import TracedBsde
from deepbsde_tf.solvers.deep_bsde.paper_network import PaperNetwork
from deepbsde_tf.training.plan import Architecture


class KerasNetwork(PaperNetwork[TracedBsde]):
    def __init__(self, problem: TracedBsde, architecture: Architecture) -> None:
        from deepbsde_tf.networks.stacked import Standardiser
        from deepbsde_tf.training import subnetworks as own_models  # loads TensorFlow

        own, dtype = architecture.own, architecture.dtype
        assert own is not None
        self.architecture, self.log_inputs = architecture, architecture.log_inputs
        self.shrink = self.shrink_for(architecture)
        self.standardise = Standardiser(problem.steps, problem.state_dim, dtype)
        network = own.network
        if network is None or isinstance(network, str):
            network = own_models.feed_forward(architecture.hidden, dtype)
        shape = problem.steps, problem.state_dim, problem.value_dim * problem.noise_dim
        with own_models.seeded(own.seed):
            self.models = own_models.OwnModels(network, shape, dtype, own.may_stack)
        self.models.check_sight()
        self.reads_history = self.models.recurrent

    def layers(self) -> list[list[Variable]]:
        return [self.models.trainable()]

    def state(self) -> dict[str, Variable]:
        return self.standardise.state() | self.models.state()

    def calibrate(self, problem: TracedBsde, x: Tensor, seed: int) -> None:
        """The models keep the first weights that Keras gave them."""
        if self.architecture.has("standardised-inputs"):
            self.standardise.adapt(self._inputs(x, problem.x0).numpy())

    def _run(
        self, problem: TracedBsde, x: Tensor, size: Tensor, steps: Tensor, training: bool
    ) -> Tensor:
        inputs = self.standardise(self._inputs(x, problem.x0), steps)
        outputs, losses = self.models(at_steps(problem.starts, steps), inputs, steps, training)
        shape = [x.shape[0], -1, problem.value_dim, problem.noise_dim]
        return tf.reshape(outputs, shape) * (size * self.shrink), losses

    def z(self, problem: TracedBsde, x: Tensor, size: Tensor, steps: Tensor = None) -> Tensor:
        return self._run(problem, x, size, steps, False)[0]

    def training_z(self, problem: TracedBsde, x: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        z, losses = self._run(problem, x, size, None, True)
        return z, losses

    def finish(self) -> None:
        self.models.settle_first_date()
        self.models.detach()
        self.models.check_sight()

    def own_models(self) -> list[Model]:
        self.models.update_models()
        return list(self.models.models)

    def model(self, problem: TracedBsde, size: Tensor, step: int) -> Model:
        from deepbsde_tf.networks.frozen import Frozen

        if self.reads_history:
            raise InputError("step: a recurrent network serves all dates at once; see subnetworks")

        def z(x: Tensor) -> Tensor:
            found = self.z(problem, x[None], size, np.array([step]))
            return tf.reshape(found, [-1, self.models.outputs])

        return Frozen.model(z, problem.state_dim, self.models.outputs, self.architecture.dtype)
