"""One subnetwork for each t_i, all run as one batched matrix product."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from deepbsde_tf._backend import Array, Tensor, keras, tf


def at_steps(table: Tensor, steps: Tensor) -> Tensor:
    """The rows `steps` of a table [time, ...]; all of them for None."""
    return tf.convert_to_tensor(table) if steps is None else tf.gather(table, steps)


def _activate(name: str | None, x: Tensor) -> Tensor:
    if name == "silu":
        # Written with tanh, which XLA fuses with its neighbours and evaluates fastest.
        return 0.5 * x * (1 + tf.tanh(0.5 * x))
    return tf.nn.relu(x) if name == "relu" else x


def _orthogonal(random: np.random.Generator, inputs: int, outputs: int) -> Array:
    """A random matrix with orthogonal rows or columns, and entries of unit size."""
    left, _, right = np.linalg.svd(random.normal(size=(inputs, outputs)), full_matrices=False)
    return left @ right * max(inputs, outputs) ** 0.5


class StackedDense(keras.layers.Layer):
    """Dense layers side by side: kernel [time, in, out] and bias [time, 1, out]."""

    def __init__(self, steps: int, kernel: Array, activation: str | None, **options: Any) -> None:
        super().__init__(**options)
        self.activation = activation
        self.kernel = self.add_weight(
            name="kernel", shape=(steps, *kernel.shape), initializer="zeros"
        )
        self.bias = self.add_weight(
            name="bias", shape=(steps, 1, kernel.shape[1]), initializer="zeros"
        )
        self.kernel.assign(np.broadcast_to(kernel, self.kernel.shape))
        if activation == "relu":  # start most units active: a dead one never recovers
            self.bias.assign(np.ones(self.bias.shape))
        self.built = True

    def call(self, x: Tensor, steps: Tensor = None) -> Tensor:
        """[time, path, in] -> [time, path, out]."""
        kernel, bias = at_steps(self.kernel.value, steps), at_steps(self.bias.value, steps)
        return _activate(self.activation, x @ kernel + bias)

    def single(self, step: int, x: Any, scale: Any = 1.0) -> Any:
        """Apply an ordinary Dense layer that holds a copy of one step's weights, times `scale`."""
        layer = keras.layers.Dense(
            self.kernel.shape[2], self.activation, dtype=self.dtype, name=self.name
        )
        output = layer(x)
        layer.set_weights([self.kernel.numpy()[step] * scale, self.bias.numpy()[step, 0] * scale])
        return output


class Standardiser(tf.Module):
    """Centres and scales each feature by its own mean and spread on each date."""

    def __init__(self, steps: int, features: int, dtype: str) -> None:
        super().__init__()
        self.mean = tf.Variable(tf.zeros([steps, 1, features], dtype), trainable=False)
        self.gain = tf.Variable(tf.ones([steps, 1, features], dtype), trainable=False)

    def state(self) -> dict[str, Any]:
        return {"input.mean": self.mean, "input.gain": self.gain}

    def adapt(self, features: Array) -> None:
        """Measure a sample [time, path, feature]. A feature that does not vary is switched off."""
        mean = features.mean(axis=1, keepdims=True, dtype=np.float64)
        spread = features.std(axis=1, keepdims=True, dtype=np.float64)
        varies = spread > 1e-6 * np.abs(mean) + 1e-30
        self.mean.assign(mean.astype(features.dtype))
        self.gain.assign((varies / np.where(varies, spread, 1)).astype(features.dtype))

    def __call__(self, features: Tensor, steps: Tensor = None) -> Tensor:
        return (features - at_steps(self.mean, steps)) * at_steps(self.gain, steps)


class Subnetworks(tf.Module):
    """A feed-forward network for each of `steps` dates, with named linear heads.

    All dates start from the same hidden weights, and every head starts at zero. `emphasis`
    [feature] scales the first weights of each input.
    """

    def __init__(
        self,
        steps: int,
        emphasis: Array,
        hidden: Sequence[int],
        heads: Mapping[str, int],
        *,
        activation: str,
        dtype: str,
        seed: int,
    ) -> None:
        super().__init__()
        random = np.random.default_rng(seed)
        self.standardise = Standardiser(steps, len(emphasis), dtype)
        self.hidden = []
        for depth, width in enumerate(hidden):
            kernel = _orthogonal(random, len(emphasis), width) * emphasis[:, None]
            name = f"hidden{depth}"
            self.hidden.append(StackedDense(steps, kernel, activation, dtype=dtype, name=name))
            emphasis = np.full(width, width**-0.5)
        self.heads = {
            name: StackedDense(steps, np.zeros((hidden[-1], size)), None, dtype=dtype, name=name)
            for name, size in heads.items()
        }
        # tf.Module does not find the variables of Keras 3 layers by itself.
        self.tracked = [weight.value for weight in self.layer_weights().values()]

    def layer_weights(self) -> dict[str, Any]:
        """The trainable Keras variables, by name."""
        layers = [*self.hidden, *self.heads.values()]
        return {f"{layer.name}.{w.name}": w for layer in layers for w in (layer.kernel, layer.bias)}

    def state(self) -> dict[str, Any]:
        """Every variable, by name; each has the date as its first axis."""
        return {**self.standardise.state(), **self.layer_weights()}

    def __call__(self, features: Tensor, steps: Tensor = None) -> dict[str, Tensor]:
        """[time, path, feature] -> {head: [time, path, size]}, for all dates or for `steps`."""
        x = self.standardise(features, steps)
        for layer in self.hidden:
            x = layer.call(x, steps)
        return {name: head.call(x, steps) for name, head in self.heads.items()}

    def subnetwork(
        self, step: int, scale: Any = 1.0, features: Callable[[Any], Any] = lambda x: x
    ) -> Any:
        """A copy of subnetwork `step` as a Keras model: x -> scale * phi(features(x))."""
        mean, gain = self.standardise.mean.numpy()[step, 0], self.standardise.gain.numpy()[step, 0]
        dtype = mean.dtype.name
        inputs = keras.Input(mean.shape, dtype=dtype)
        standardise = keras.layers.Rescaling(gain.tolist(), (-mean * gain).tolist(), dtype=dtype)
        x = standardise(features(inputs))
        for layer in self.hidden:
            x = layer.single(step, x)
        outputs = {name: head.single(step, x, scale) for name, head in self.heads.items()}
        return keras.Model(inputs, outputs if len(outputs) > 1 else outputs.popitem()[1])
