"""Keras's callbacks on our training loop. Importing this loads TensorFlow.

An iteration is a batch, and ten of them are an epoch.
"""

from collections.abc import Sequence

from numpy.typing import ArrayLike

from deepbsde_tf._backend import Array, Model, keras, tf
from deepbsde_tf.engine.optimizers import Optimizer
from deepbsde_tf.engine.samples import ControlledSample, Sample, sample_of
from deepbsde_tf.engine.scheme import Scheme
from deepbsde_tf.errors import InputError


class Training(keras.Model):
    """What a callback has as its `model`: the run as it stands."""

    def __init__(self, scheme: Scheme, optimizer: Optimizer) -> None:
        super().__init__(name="deep_bsde")
        self._scheme = lambda: scheme  # Keras would search it for layers
        self.trained = [variable for layer in scheme.layers() for variable in layer]
        self.optimizer, self.stop_training, self.built = optimizer.in_keras, False, True

    @property
    def times(self) -> Array:
        return self._scheme().times

    @property
    def subnetworks(self) -> list[Model]:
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


def listening(
    callbacks: Sequence[object], scheme: Scheme, optimizer: Optimizer, **sizes: int
) -> Model:
    """A `CallbackList`."""
    for callback in callbacks:
        if not isinstance(callback, keras.callbacks.Callback):
            raise InputError(f"callbacks: each must be a keras Callback (got {callback!r:.60})")
    listeners = keras.callbacks.CallbackList(
        list(callbacks), model=Training(scheme, optimizer), verbose=0, **sizes
    )
    listeners._async_train = False  # a callback may read the weights, or stop the run
    return listeners
