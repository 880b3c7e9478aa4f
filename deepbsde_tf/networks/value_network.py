"""u(t, x) as one network for all times. Importing this loads TensorFlow."""

from collections.abc import Sequence

import numpy as np

from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.backend import Tensor, Variable, tf
from deepbsde_tf.networks.spreads import centre_and_spread, spread, usual_size
from deepbsde_tf.networks.stacked import StackedNetwork

_POOLED = 4
_INPUT_BOUND = 8.0
_SHARPNESS = 2.0  # of the smooth maximum and minimum, in spreads of the state


class ValueNetwork:
    """u = g(x) + (1 - t / T) (size a + (g(x) - mean g) b), which is g at maturity.

    a and b are the outputs for t, x, g(x) and four pooled statistics of x.
    """

    def __init__(self, states: int, values: int, hidden: Sequence[int], dtype: str) -> None:
        self.emphasis = np.concatenate(
            [[1.0, 0.5], np.full(states, states**-0.5), np.full(values + _POOLED, 0.5)]
        )
        self.network = StackedNetwork(
            1,
            len(self.emphasis),
            hidden,
            {"a": values, "b": values},
            activation="silu",
            dtype=dtype,
        )
        sizes = {"centre": states, "width": states, "mean": values, "size": values}
        self.scales = {k: tf.Variable(np.ones(n, dtype), trainable=False) for k, n in sizes.items()}

    def layers(self) -> list[list[Variable]]:
        return self.network.layers()

    def state(self) -> dict[str, Variable]:
        return {f"value.{k}": v for k, v in (self.network.state() | self.scales).items()}

    def calibrate(self, left: Tensor, x: Tensor, g: Tensor, gains: Tensor, seed: int) -> None:
        """From a sample [row, ...]: 1 - t / T, states, g of them, and rough values less that g."""
        self.network.initialise(self.emphasis, seed)
        centre, width = centre_and_spread(x.numpy().T)
        size = usual_size(gains.numpy().T) + spread(g.numpy().T)
        found = {"centre": centre, "width": width, "mean": g.numpy().mean(axis=0), "size": size}
        for name in ("width", "size"):
            found[name] = np.where(found[name] > 0, found[name], 1e-6)
        for name, values in found.items():
            self.scales[name].assign(like(values, x))
        self.network.standardise.adapt(self._inputs(left, x, g).numpy()[None], _INPUT_BOUND)

    def _inputs(self, left: Tensor, x: Tensor, g: Tensor) -> Tensor:
        scaled = (x - self.scales["centre"]) / self.scales["width"]
        pooled = [tf.reduce_mean(scaled, 1), tf.reduce_mean(scaled * scaled, 1)]
        pooled += [tf.reduce_logsumexp(side * _SHARPNESS * scaled, 1) for side in (1, -1)]
        near_maturity = tf.sqrt(tf.abs(left) + 0.01)
        return tf.concat([left, near_maturity, scaled, g, tf.stack(pooled, axis=1)], axis=1)

    def __call__(self, left: Tensor, x: Tensor, g: Tensor, reads_g: Tensor = None) -> Tensor:
        """Return u [row, value], from 1 - t / T [row, 1], x [row, state] and g(x) [row, value].

        Where `reads_g` is 0, u = mean g + size a, which is smooth whatever g is.
        """
        mean = self.scales["mean"]
        g = g if reads_g is None else mean + reads_g * (g - mean)
        outputs = self.network(self._inputs(left, x, g)[None])
        learned = self.scales["size"] * outputs["a"][0] + (g - mean) * outputs["b"][0]
        return g + (left if reads_g is None else 1 + reads_g * (left - 1)) * learned
