"""What the backward and forward schemes share: subnetworks, scales and a value network."""

from abc import abstractmethod
from typing import Self

import numpy as np

from deepbsde_tf.core.axes import HUGE, finite
from deepbsde_tf.core.backend import Model, Tensor, Variable, tf
from deepbsde_tf.solvers.bsde import Batch, Bsde
from deepbsde_tf.solvers.bsde_scheme import BsdeScheme
from deepbsde_tf.solvers.learned_value import LearnedValue
from deepbsde_tf.solvers.outcome_scale import spread_along
from deepbsde_tf.training.optimizers import Layers
from deepbsde_tf.training.scheme import FEW_PATHS, Columns
from deepbsde_tf.training.settings import OWN

_VALUE_LAYERS = (32, 32)
_FEWEST_ALIVE = 4  # On a date with fewer paths inside a boundary, their mean says little.
_VALUE_PATHS = 16  # So many paths of each batch train the value network.


class DeepBsde(BsdeScheme):
    """A scheme that learns Z_i = phi_i(X_i), and gets Y from a `recursion` along each path.

    Attributes:
        subnetworks: The `tf.Module` with a Keras model for each t_i. It maps X [n, path, state]
            to Z [n, path, value, noise].
        spread: That of g(X_T) plus the integral of f, [value].
        value: A network for u(t, x), which no recursion reads, or None.
        offsets: What `centre_value` adds to that network on each date, [n, value].
        hedges_driver: Whether f reads Y_{i+1} - Z_i dW_i in place of Y_{i+1}.
    """

    learns_y = False

    def __init__(self, problem: Bsde) -> None:
        super().__init__(problem)
        choices = problem.architecture
        self.spread = problem.table(np.ones(problem.value_dim))
        self.subnetworks = self.make_subnetworks()
        self.value, self.offsets = None, problem.table(np.zeros((problem.steps, problem.value_dim)))
        if choices.learns_value:
            self.value = LearnedValue(problem.traced(), _VALUE_LAYERS, problem.dtype)
        self.hedges_driver = choices.driver_input == "hedged" and not problem.linear
        self.reads_history = self.subnetworks.recurrent
        # Models that start from different weights have units with nothing in common.
        self.blends_dates = choices.network != OWN

    def make_subnetworks(self) -> Model:
        """Return the models that the run's `network` and `hidden` ask for."""
        # This loads TensorFlow.
        from deepbsde_tf.solvers.deep_bsde.scaled_subnetworks import ScaledSubnetworks

        return ScaledSubnetworks(self.problem, self.z_unit)

    @abstractmethod
    def recursion(self, paths: Batch, z: Tensor) -> Tensor:
        """Return Y_i for i < n, [n, path, value], given Z [n, path, value, noise]."""

    def before_exercise(self, paths: Batch, z: Tensor) -> Tensor:
        """Return the same before any exercise at t_i."""
        return self.recursion(paths, z)

    @property
    def unit(self) -> Tensor:
        """The unit [value] of Y in what is trained."""
        is_scaled = self.problem.architecture.has("scaled-outputs")
        return self.spread if is_scaled else tf.ones_like(self.spread)

    def z_unit(self) -> Tensor:
        """Return the size [value, 1] of an entry of Z, if all noises share the variance of Y."""
        if not self.problem.architecture.has("scaled-outputs"):
            return self.unit[:, None]
        maturity = tf.reduce_sum(self.problem.traced().lengths)
        return self.spread[:, None] * tf.math.rsqrt(maturity * self.problem.noise_dim)

    def report(self, paths: Batch, loss: Tensor, y0: Tensor, y: Tensor = None) -> Columns:
        """Return what a training step minimises and logs, given the published `loss` [value].

        The objective is that loss in units of Y, with the models' regularisers. The value
        network's regression is added to it, and leaves the training of Z alone.
        """
        objective = tf.reduce_sum(loss / tf.square(self.unit)) + self.subnetworks.losses()
        return {
            "objective": objective + self.value_loss(paths, y),
            "loss": tf.reduce_sum(loss),
            "price": tf.reduce_mean(y0[:, 0]),
        }

    def value_loss(self, paths: Batch, y: Tensor = None) -> Tensor:
        """Return the loss of the value network's regression on the recursion's Y_i, if not on y."""
        if self.value is None:
            return 0.0
        few = paths.first(_VALUE_PATHS)
        if y is None:
            y = self.before_exercise(few, self.subnetworks(few.x[:-1]))
        target = y[:, :_VALUE_PATHS]
        return self.value.regression_loss(self.problem.traced(), few.x[:-1], target, few.alive)

    def begin(self, paths: Batch) -> None:
        """Draw the first weights. Scale the inputs by the spread of X, and the outputs by Y's."""
        problem, seed = self.problem.traced(), self.problem.seed
        self.subnetworks.calibrate(paths.x[:-1], seed)
        if self.value is not None:
            self.value.calibrate(problem, paths.x[:, :FEW_PATHS], seed)
        self.spread.assign(spread_along(problem, paths).astype(self.problem.dtype))
        self.offsets.assign(tf.zeros_like(self.offsets))

    def continue_from(self, coarse: Self, nearest: np.ndarray) -> None:
        """Take the weights of a coarser grid, whose date `nearest[i]` stands for our date i."""
        by_date, theirs = [*self.subnetworks.state(), "offsets", "guide"], coarse.named_variables()
        for name, variable in self.named_variables().items():
            values = theirs[name].numpy()
            variable.assign(values[nearest] if name in by_date else values)

    def end_stage(self, stage: int) -> None:
        if stage == self.stages - 1:
            self.subnetworks.finish()

    def solution(self, i: int, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.solution_within(tf.constant(i), self.problem.t(i), x)

    def solution_within(self, i: Tensor, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the value network's Y, or None without one, and subnetwork i's Z."""
        z = self.subnetworks(x[None], dates=i[None], t=t[None])[0]
        if self.value is None:
            return None, z
        problem = self.problem.traced()
        y = self.value(problem, t[None], x[None])[0] + tf.gather(self.offsets, i)
        return tf.nn.relu(y) if problem.never_negative else y, z

    def along_paths(self, paths: Batch) -> tuple[Tensor, Tensor]:
        """Return the recursion's own Y, and Z."""
        z = self.subnetworks(paths.x[:-1])
        return self.recursion(paths, z), z

    def own_y0(self) -> Tensor:
        return None

    def learned_value(self, t: Tensor, x: Tensor) -> Tensor:
        """Return the value network's u [time, path, value] at any times t [time]."""
        assert self.value is not None
        return self.value(self.problem.traced(), t, x)

    def centre_value(self, paths: Batch) -> None:
        """Shift the value network on each date to the mean of the recursion's Y along these paths.

        That mean is far more exact than the network's, and it is what a chained equation feels.
        """
        if self.value is None or self.problem.exercises_early:
            return

        def misses(paths: Batch) -> Tensor:
            paths = self.own_paths(paths)
            learned = self.learned_value(self.problem.traced().starts, paths.x[:-1])
            weights = paths.deflators()[:-1] * tf.ones_like(learned)
            total = tf.reduce_sum(weights * finite(self.along_paths(paths)[0] - learned), axis=1)
            return total / (tf.reduce_sum(weights, axis=1) + _FEWEST_ALIVE)

        self.offsets.assign(self.problem.traced_once("offsets", misses)(paths))

    def learned_waiting(self, x: Tensor) -> Tensor:
        """Return the value network's Y_i [n, path, value]. Without one, nothing beats waiting."""
        if self.value is None:
            return tf.zeros_like(x[..., :1]) + HUGE
        problem = self.problem.traced()
        return self.value(problem, problem.starts, x)

    def trained_layers(self) -> Layers:
        layers: Layers = self.subnetworks.layers()
        return layers if self.value is None else layers + self.value.network.layers()

    def named_variables(self) -> dict[str, Variable]:
        value = {} if self.value is None else self.value.network.state()
        return {**self.subnetworks.state(), **value, "spread": self.spread, "offsets": self.offsets}

    def keras_models(self) -> Model:
        return self.subnetworks
