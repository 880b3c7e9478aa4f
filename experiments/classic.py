"""The baseline layout: n separate Keras models, an unrolled loop, and paths from NumPy."""

from collections.abc import Callable

import numpy as np

from deepbsde_tf._backend import Tensor, keras, tf


def classic_step(d: int, n: int, batch_size: int) -> Callable[[], float]:
    """A function that takes one backward training step on the paper's European geometric put."""
    rate, sigma, h, random = 0.02, 0.2, 1 / n, np.random.default_rng(0)
    networks = [
        keras.Sequential(
            [
                keras.Input([d]),
                *(keras.layers.Dense(d + 10, "relu") for _ in range(2)),
                keras.layers.Dense(d),
            ]
        )
        for _ in range(n)
    ]
    variables = [variable for network in networks for variable in network.trainable_variables]
    optimizer = keras.optimizers.Adam(0.01)

    @tf.function
    def update(x: Tensor, dw: Tensor) -> Tensor:
        with tf.GradientTape() as tape:
            y = tf.nn.relu(100 - tf.exp(tf.reduce_mean(tf.math.log(x[n]), axis=1)))
            for i in reversed(range(n)):
                y = y - rate * h * y - tf.reduce_sum(networks[i](x[i] / 100 - 1) * dw[i], axis=1)
            loss = tf.math.reduce_variance(y)
        optimizer.apply(tape.gradient(loss, variables), variables)
        return loss

    def step() -> float:
        dw = h**0.5 * random.standard_normal((n, batch_size, d), "float32")
        x = np.full((n + 1, batch_size, d), 100, "float32")
        for i in range(n):
            x[i + 1] = x[i] * (1 + rate * h + sigma * dw[i])
        return float(update(x, dw))

    return step
