"""The baselines that train a network for each date, from the last date to the first."""

from collections.abc import Callable

import numpy as np

from deepbsde_tf.core.backend import Array, Tensor, compiled, keras, tf
from experiments.baselines.game import Game, Rule, inputs

_BATCH = 2048
Loss = Callable[[Tensor, Tensor, Tensor], Tensor]  # (output, payoff, later cash), each [path]


def _date_by_date(
    game: Game, paths: int, loss: Loss, stops: Callable[[Array, Array], Array], steps: int
) -> Rule:
    """Each date starts from the next one's weights, and takes `steps`; the last, thrice that."""
    width = len(game.start) + 40  # as Becker et al. take
    layers = [keras.layers.Dense(width, "relu") for _ in range(2)]
    keras.utils.set_random_seed(0)
    network = keras.Sequential([keras.Input([len(game.start) + 1]), *layers, keras.layers.Dense(1)])
    optimizer = keras.optimizers.Adam(1e-3)
    optimizer.build(network.trainable_variables)

    @compiled
    def descend(features: Tensor, payoff: Tensor, cash: Tensor, rate: Tensor) -> None:
        with tf.GradientTape() as tape:
            objective = tf.reduce_mean(loss(network(features)[:, 0], payoff, cash))
        optimizer.learning_rate.assign(rate)
        optimizer.apply(tape.gradient(objective, network.trainable_variables))

    def scaled(date: int, x: Array, payoff: Array) -> Array:
        """Standardised on each date, where Becker et al. use batch normalisation."""
        mean, deviation = moments[date]
        return (inputs(x, payoff) - mean) / deviation

    def rule(date: int, x: Array, payoff: Array) -> Array:
        hidden, (*inner, kernel, bias) = scaled(date, x, payoff), weights[date]
        for inner_kernel, inner_bias in zip(inner[::2], inner[1::2], strict=True):
            hidden = np.maximum(hidden @ inner_kernel + inner_bias, 0)
        return stops((hidden @ kernel + bias)[:, 0], payoff)

    x, payoffs = game.paths(paths)
    cash, weights, moments = payoffs[-1].copy(), {}, {}
    for date in range(game.dates - 1, 0, -1):
        cash *= game.discount
        paying = np.flatnonzero(payoffs[date] > 0)
        payoff = payoffs[date, paying]
        raw = inputs(x[date, paying], payoff)
        moments[date] = raw.mean(axis=0), raw.std(axis=0)
        moments[date][1][:-1] *= len(game.start) ** 0.5  # all prices together weigh as the payoff
        features = scaled(date, x[date, paying], payoff)
        for rate in np.geomspace(3e-3, 1e-4, steps * (1 if weights else 3), dtype="f"):
            batch = game.random.integers(len(paying), size=_BATCH)
            descend(features[batch], payoff[batch], cash[paying[batch]], tf.constant(rate))
        weights[date] = network.get_weights()
        stopped = paying[rule(date, x[date, paying], payoff)]
        cash[stopped] = payoffs[date, stopped]
    return rule


def deep_optimal_stopping(game: Game, paths: int = 300_000) -> Rule:
    """Becker, Cheridito and Jentzen (2019): maximise the reward of a soft decision to stop."""

    def loss(logit: Tensor, payoff: Tensor, cash: Tensor) -> Tensor:
        return -(payoff - cash) * tf.sigmoid(logit)

    return _date_by_date(game, paths, loss, lambda logit, payoff: logit > 0, steps=1000)


def neural_least_squares(game: Game, paths: int = 300_000) -> Rule:
    """Lapeyre and Lelong (2021): Longstaff-Schwartz with a network for the regression."""

    def loss(time_value: Tensor, payoff: Tensor, cash: Tensor) -> Tensor:
        return tf.square(payoff + 0.1 * time_value - cash)

    return _date_by_date(game, paths, loss, lambda time_value, payoff: time_value < 0, steps=300)
