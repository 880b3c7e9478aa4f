"""Keras's callbacks on our training loop. Importing this loads TensorFlow.

An iteration is a batch, and ten of them are an epoch.
"""

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from deepbsde_tf.core.backend import Array, Model, keras, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.private_calls import call_in_step
from deepbsde_tf.training.optimizers import Optimizer
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.samples import ControlledSample, Sample, sample_of
from deepbsde_tf.training.scheme import Scheme


class _Rate(keras.optimizers.Optimizer):
    """The learning rate of an optimizer that is not Keras's, where callbacks look for it."""


class TrainedWeights(keras.Model):
    """What a `.keras` file of a run in training holds: the weights that training moves."""

    def __init__(self, shapes: list[list[int]], precision: str) -> None:
        super().__init__(name="deep_bsde")
        self.trained = [self.add_weight(shape, "zeros", precision) for shape in shapes]
        self.built = True


@keras.saving.register_keras_serializable("deepbsde_tf")
class Training(keras.Model):
    """What a callback has as its `model`: the run as it stands."""

    def __init__(self, scheme: Scheme, optimizer: Optimizer) -> None:
        super().__init__(name="deep_bsde")
        self._scheme = lambda: scheme  # Keras would search it for layers
        self.trained = [variable for layer in scheme.layers() for variable in layer]
        self.optimizer = optimizer.in_keras or _Rate(1.0)
        self.stop_training, self.built = False, True
        # A user's optimizer has its own schedule. None says that ours does not apply.
        self._proposed = self.rate if scheme.plan.settings.optimizer is None else None

    @property
    def rate(self) -> float:
        """The learning rate of the next step."""
        return float(self.optimizer.learning_rate)

    def propose_rate(self, rate: float) -> None:
        """Follow the run's own schedule, until a callback sets another rate."""
        if self._proposed == self.rate:
            self.optimizer.learning_rate = rate
            self._proposed = self.rate
        else:
            self._proposed = None

    def get_config(self) -> dict[str, object]:
        shapes = [list(variable.shape) for variable in self.trained]
        return {"shapes": shapes, "precision": self._scheme().dtype}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> TrainedWeights:
        return TrainedWeights(**config)

    @property
    def times(self) -> Array:
        return self._scheme().times

    @property
    def subnetworks(self) -> Model:
        return self._scheme().subnetworks()

    def sample(self, paths: int, seed: int = 0) -> Sample | ControlledSample:
        """Y and Z along fresh paths, as `Solution.sample` gives them."""
        return sample_of(self._scheme(), paths, seed)

    def z(self, time: float, states: ArrayLike) -> Array:
        """On the date that is nearest to `time`, for states [batch, state]."""
        scheme, step = self._scheme(), int(abs(self.times - time).argmin())
        x = tf.reshape(scheme.constant(states), [-1, scheme.state_size])
        return scheme.query(tf.constant(step), x)["z"].numpy()

    def get_weights(self) -> list[Array]:
        return list(self._scheme().weights().values())

    def set_weights(self, weights: Sequence[Array]) -> None:
        self._scheme().restore(dict(zip(self._scheme().state(), weights, strict=True)))


def listening(run: Run, scheme: Scheme, optimizer: Optimizer, **sizes: int) -> Model:
    """Return the run's callbacks as a `CallbackList` that has been told that training begins."""
    callbacks = run.plan.settings.callbacks
    for callback in callbacks:
        if not isinstance(callback, keras.callbacks.Callback):
            raise InputError(f"callbacks: each must be a keras Callback (got {callback!r:.60})")
    listeners = keras.callbacks.CallbackList(
        list(callbacks), model=Training(scheme, optimizer), verbose=0, **sizes
    )
    call_in_step(listeners)
    # Each stage is a training of its own, but a later one must not wipe the log of the earlier.
    logs = [c for c in callbacks if isinstance(c, keras.callbacks.CSVLogger) and not c.append]
    for log in logs:
        log.append = bool(run.history)
    listeners.on_train_begin()
    for log in logs:
        log.append = False
    return listeners
