"""Networks of (t, x) that hold a linear map beside their layers. Importing this loads TensorFlow.

Narrow layers cannot carry a map of full rank, such as a regulator's gain in 50 dimensions.
"""

from collections.abc import Sequence

import numpy as np

from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.backend import Tensor, Variable, tf
from deepbsde_tf.networks.stacked import StackedDense, StackedNetwork

_MODES = 6  # of the map's course in time
_CLOCKS = 3


class FeedbackNetwork:
    """N(t, x) + (1 + m(t, x)) (K(t) x + k(t)); or, as a `quadratic`, with x . (K(t) x + k(t)).

    N and m come from the layers. K and k are short cosine series in sqrt(1 - t / T), which runs
    fastest near maturity, as solutions do. x is standardised.
    """

    def __init__(
        self, states: int, outputs: int, hidden: Sequence[int], dtype: str, quadratic: bool = False
    ) -> None:
        self.quadratic, self.states = quadratic, states
        self.emphasis = np.concatenate([np.ones(_CLOCKS), np.full(states, states**-0.5), [0.3]])
        heads = {"own": outputs, "gate": 1}
        self.network = StackedNetwork(
            1, len(self.emphasis), hidden, heads, activation="silu", dtype=dtype
        )
        self.map = StackedDense(
            (_MODES, states, states if quadratic else outputs), None, dtype=dtype, name="map"
        )

    def initialise(self, seed: int) -> None:
        """It then gives 0."""
        self.network.initialise(self.emphasis, seed)
        self.map.start_from(0.0)

    def layers(self) -> list[list[Variable]]:
        return [*self.network.layers(), [self.map.kernel, self.map.bias]]

    def state(self) -> dict[str, Variable]:
        return self.network.state() | {"map.kernel": self.map.kernel, "map.bias": self.map.bias}

    def __call__(self, left: Tensor, x: Tensor) -> Tensor:
        """[time, path, output], from 1 - t / T [time] and x [time, path, state]."""
        root, modes = tf.sqrt(tf.nn.relu(left))[:, None], like(np.arange(_MODES), x)
        clocks = tf.concat([2 * root * root - 1, 2 * root - 1, 2 * tf.exp(-6 * root)], axis=1)
        radius = tf.math.log(0.5 + 0.5 * tf.reduce_mean(x * x, axis=2, keepdims=True))
        clocks = clocks[:, None] * tf.ones_like(radius)
        inputs = tf.concat([clocks, x, self.states**0.5 * radius], axis=2)
        heads = self.network(tf.reshape(inputs, [1, -1, len(self.emphasis)]))
        own, gate = (tf.reshape(h, [x.shape[0], -1, h.shape[2]]) for h in heads.values())

        series = tf.cos(np.pi * modes * root) / (1 + modes)
        kernel, bias = (tf.tensordot(series, w.value, 1) for w in (self.map.kernel, self.map.bias))
        linear = self.states**-0.25 * (x @ kernel) + bias
        if self.quadratic:
            linear = self.states**-0.5 * tf.reduce_sum(x * linear, axis=2, keepdims=True)
        return own + (1 + gate) * linear
