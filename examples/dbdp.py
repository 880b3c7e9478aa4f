"""A scheme of your own: DBDP1 of Hure, Pham and Warin, Mathematics of Computation 89 (2020).

Going back from maturity, one network for each date is fitted to the next date's:

    minimise E| Y_{i+1}(X_{i+1}) - (Y_i(X_i) - f(t_i, X_i, Y_i, Z_i) h + Z_i(X_i) dW_i) |^2
"""

import keras
import tensorflow as tf

import deepbsde_tf as bsde
from deepbsde_tf import reference


class DBDP(bsde.BsdeScheme):
    def __init__(self, problem):
        super().__init__(problem)
        self.stages = problem.steps
        self.centre = keras.Variable("zeros", [problem.state_dim], trainable=False)
        self.width = keras.Variable("ones", [problem.state_dim], trainable=False)
        self.size = keras.Variable(1.0, trainable=False)
        self.current, self.later = self.network(True), self.network(False)
        self.by_date = [self.network(False) for _ in range(problem.steps)]

    def network(self, trainable):
        states, outputs = self.problem.state_dim, 1 + self.problem.noise_dim
        layers = [keras.layers.Dense(states + 10, "tanh") for _ in range(2)]
        layers = [keras.Input([states]), *layers, keras.layers.Dense(outputs)]
        return keras.Sequential(layers, trainable=trainable)

    def y_and_z(self, network, x):
        outputs = network((x - self.centre.value) / self.width.value) * self.size.value
        return outputs[:, :1], outputs[:, None, 1:]

    def begin(self, paths):
        self.centre.assign(tf.reduce_mean(paths.x[-1], axis=0))
        self.width.assign(tf.math.reduce_std(paths.x[-1], axis=0))
        self.size.assign(tf.math.reduce_std(self.problem.terminal(paths.x[-1])))

    def loss(self, paths, stage):
        problem, i = self.problem, self.stages - 1 - stage
        x, following = paths.x[i], paths.x[i + 1]
        later = tf.maximum(
            self.y_and_z(self.later, following)[0], problem.obstacle(i + 1, following)
        )
        target = tf.where(stage == 0, problem.terminal(following), later)
        y, z = self.y_and_z(self.current, x)
        moved = y - problem.driver(i, x, y, z) * problem.h(i) + tf.linalg.matvec(z, paths.dw[i])
        return tf.reduce_mean(tf.square(target - moved))

    def end_stage(self, stage):
        for network in (self.later, self.by_date[self.stages - 1 - stage]):
            network.set_weights(self.current.get_weights())

    def solution(self, i, x):
        return self.y_and_z(self.by_date[i], x)


if __name__ == "__main__":
    market = bsde.BlackScholes(assets=5, spot=100, volatility=0.2, rate=0.05)
    option = bsde.Option(bsde.GeometricPut(strike=100), maturity=1, exercise=10)
    solution = bsde.price(market, option, method=DBDP, steps=10)
    print(solution, "Y_0 of the networks:", solution.value(0, market.x0))
    print("exact:", reference.geometric(market, option).value)
