"""Our own methods' networks for each t_i, held as stacked tensors. This loads TensorFlow."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from deepbsde_tf.core.axes import at_steps
from deepbsde_tf.core.backend import Array, Model, Tensor, Variable, keras, tf
from deepbsde_tf.networks.spreads import centre_and_spread

_UNBOUNDED = 1e30


def _activate(name: str | None, x: Tensor) -> Tensor:
    if name == "silu":
        # Written with tanh, which XLA fuses with its neighbours and evaluates fastest.
        return 0.5 * x * (1 + tf.tanh(0.5 * x))
    return tf.nn.relu(x) if name == "relu" else x


def _orthogonal(random: np.random.Generator, inputs: int, outputs: int) -> Array:
    """A random matrix with orthogonal rows or columns, and entries of unit size."""
    left, _, right = np.linalg.svd(random.normal(size=(inputs, outputs)), full_matrices=False)
    return left @ right * max(inputs, outputs) ** 0.5


def first_kernels(emphasis: Array, hidden: Sequence[int], seed: int) -> list[Array]:
    """Draw the first kernel of each hidden layer. `emphasis` [feature] scales each input's."""
    random, kernels = np.random.default_rng(seed), []
    for width in hidden:
        kernels.append(_orthogonal(random, len(emphasis), width) * emphasis[:, None])
        emphasis = np.full(width, width**-0.5)
    return kernels


class StackedDense(keras.layers.Layer):
    """Dense layers side by side: kernel [time, in, out] and bias [time, 1, out]."""

    def __init__(self, shape: tuple[int, int, int], activation: str | None, **options: Any) -> None:
        super().__init__(**options)
        self.activation = activation
        self.kernel = self.add_weight(name="kernel", shape=shape, initializer="zeros")
        self.bias = self.add_weight(name="bias", shape=(shape[0], 1, shape[2]), initializer="zeros")
        self.built = True

    def start_from(self, kernel: Array | float) -> None:
        """Give every date this kernel [in, out]."""
        self.kernel.assign(np.broadcast_to(kernel, self.kernel.shape))
        # ReLU units start mostly active: a dead one never recovers.
        self.bias.assign(np.full(self.bias.shape, float(self.activation == "relu")))

    def call(self, x: Tensor, steps: Tensor = None, units: slice | None = None) -> Tensor:
        """[time, path, in] -> [time, path, out], or only some of the `units`."""
        kernel, bias = at_steps(self.kernel.value, steps), at_steps(self.bias.value, steps)
        if units is not None:
            kernel, bias = kernel[..., units], bias[..., units]
        return _activate(self.activation, x @ kernel + bias)

    def single(self, step: int, x: Tensor, name: str, units: slice, scale: Tensor = 1.0) -> Tensor:
        """Apply an ordinary Dense layer that holds a copy of one step's weights, times `scale`."""
        kernel, bias = self.kernel.numpy()[step, :, units], self.bias.numpy()[step, 0, units]
        layer = keras.layers.Dense(len(bias), self.activation, dtype=self.dtype, name=name)
        output = layer(x)
        layer.set_weights([kernel * scale, bias * scale])
        return output


class Standardiser(tf.Module):
    """Centres and scales each feature by its own mean and spread on each date."""

    def __init__(self, steps: int, features: int, dtype: str) -> None:
        super().__init__()
        self.mean = tf.Variable(np.zeros([steps, 1, features], dtype), trainable=False)
        self.gain = tf.Variable(np.ones([steps, 1, features], dtype), trainable=False)
        self.bound = tf.Variable(np.full([steps, 1, 1], _UNBOUNDED, dtype), trainable=False)

    def state(self) -> dict[str, Variable]:
        return {"input.mean": self.mean, "input.gain": self.gain, "input.bound": self.bound}

    def adapt(self, features: Array, bound: float | None = None) -> None:
        """Measure a sample [time, path, feature]. A feature that does not vary is switched off.

        With a `bound`, the sample's tails are ignored, and outputs stop at that many spreads.
        """
        if bound is None:
            mean = features.mean(axis=1, dtype=np.float64)
            spread = features.std(axis=1, dtype=np.float64)
        else:
            mean, spread = centre_and_spread(features)
        varies = spread > 1e-6 * np.abs(mean) + 1e-30
        self.mean.assign(mean[:, None].astype(features.dtype))
        self.gain.assign((varies / np.where(varies, spread, 1))[:, None].astype(features.dtype))
        self.bound.assign(np.full(self.bound.shape, bound or _UNBOUNDED, features.dtype))

    def __call__(self, features: Tensor, steps: Tensor = None) -> Tensor:
        scaled = (features - at_steps(self.mean, steps)) * at_steps(self.gain, steps)
        bound = at_steps(self.bound, steps)
        return tf.maximum(tf.minimum(scaled, bound), -bound)

    def as_layers(self, step: int, x: Tensor) -> Tensor:
        """Scale a Keras input x as on one date, through layers that Keras can save."""
        mean, gain, bound = (each.numpy()[step, 0] for each in self.state().values())
        x = keras.layers.Rescaling(gain.tolist(), (-mean * gain).tolist(), dtype=mean.dtype.name)(x)
        return keras.ops.clip(x, -float(bound[0]), float(bound[0]))


class StackedNetwork(tf.Module):
    """A feed-forward network for each of `steps` dates, whose outputs are named `heads`."""

    def __init__(
        self,
        steps: int,
        features: int,
        hidden: Sequence[int],
        heads: Mapping[str, int],
        *,
        activation: str,
        dtype: str,
    ) -> None:
        super().__init__()
        self.standardise = Standardiser(steps, features, dtype)
        widths, ends = [features, *hidden], np.cumsum(list(heads.values())).tolist()
        self.hidden = [
            StackedDense((steps, widths[i], width), activation, dtype=dtype, name=f"hidden{i}")
            for i, width in enumerate(hidden)
        ]
        # One product for all heads is cheaper than one for each.
        self.output = StackedDense((steps, widths[-1], ends[-1]), None, dtype=dtype, name="output")
        self.heads = {k: (end - heads[k], end) for k, end in zip(heads, ends, strict=True)}
        # tf.Module does not find the variables of Keras 3 layers by itself.
        self.tracked = [weight.value for layer in self.layers() for weight in layer]

    def initialise(self, emphasis: Array, seed: int) -> None:
        """All dates start from the same hidden weights, and every head at zero.

        `emphasis` [feature] scales the first weights of each input.
        """
        kernels = first_kernels(emphasis, [layer.kernel.shape[2] for layer in self.hidden], seed)
        for layer, kernel in zip(self.hidden, kernels, strict=True):
            layer.start_from(kernel)
        self.output.start_from(0.0)

    def layers(self) -> list[list[Variable]]:
        """The trainable Keras variables: the kernel and the bias of each layer."""
        return [[layer.kernel, layer.bias] for layer in [*self.hidden, self.output]]

    def state(self) -> dict[str, Variable]:
        """Every variable, by name; each has the date as its first axis."""
        layers = [*self.hidden, self.output]
        weights = {f"{each.name}.{w.name}": w for each in layers for w in (each.kernel, each.bias)}
        return self.standardise.state() | weights

    def _trunk(self, features: Tensor, steps: Tensor) -> Tensor:
        x = self.standardise(features, steps)
        for layer in self.hidden:
            x = layer.call(x, steps)
        return x

    def __call__(self, features: Tensor, steps: Tensor = None) -> dict[str, Tensor]:
        """[time, path, feature] -> {head: [time, path, size]}, for all dates or for `steps`."""
        outputs = self.output.call(self._trunk(features, steps), steps)
        sizes = [end - start for start, end in self.heads.values()]
        return dict(zip(self.heads, tf.split(outputs, sizes, axis=2), strict=True))

    def head(self, name: str, features: Tensor, steps: Tensor = None) -> Tensor:
        """One head, without the cost of the others."""
        return self.output.call(self._trunk(features, steps), steps, slice(*self.heads[name]))

    def apply_one(self, step: int, x: Tensor, scale: Tensor = 1.0) -> Tensor:
        """scale * phi_step(x) for a Keras input x, through layers that hold copies of weights."""
        x = self.standardise.as_layers(step, x)
        for layer in self.hidden:
            x = layer.single(step, x, layer.name, slice(None))
        outputs = {
            name: self.output.single(step, x, name, slice(*units), scale)
            for name, units in self.heads.items()
        }
        return outputs if len(outputs) > 1 else outputs.popitem()[1]

    def subnetwork(
        self, step: int, scale: Tensor = 1.0, features: Callable[[Tensor], Tensor] = lambda x: x
    ) -> Model:
        """A copy of subnetwork `step` as a Keras model: x -> scale * phi(features(x))."""
        mean = self.standardise.mean
        inputs = keras.Input(mean.shape[2:], dtype=mean.dtype.name)
        return keras.Model(inputs, self.apply_one(step, features(inputs), scale))
