"""A scheme of your own: one network u(t, x) for all dates, after Raissi (arXiv:1804.07010).

Y_i = u(t_i, X_i) and Z_i = sigma^T grad u, where u = g(x) + (T - t) times the network, so that
Y_n = g(X_n). Step i leaves R_i = Y_{i+1} - (Y_i - f(t_i, X_i, Y_i, Z_i) h + Z_i dW_i), and the
loss is the mean over i of E|R_i + ... + R_{n-1}|^2. The square of each R_i alone would penalise the
curvature of u, and so bias Y_0.
"""

import keras
import tensorflow as tf

import deepbsde_tf as bsde


class OneNetwork(bsde.BsdeScheme):
    def __init__(self, problem):
        super().__init__(problem)
        layers = [keras.layers.Dense(32, "silu") for _ in range(2)]
        inputs = keras.Input([1 + problem.state_dim])
        self.u = keras.Sequential([inputs, *layers, keras.layers.Dense(1)])

    def solution(self, i, x):
        t, maturity = self.problem.t(i), self.problem.t(self.problem.steps)
        with tf.GradientTape() as tape:
            tape.watch(x)
            rest = self.u(tf.concat([t * tf.ones_like(x[:, :1]), x], axis=1))
            y = self.problem.terminal(x) + (maturity - t) * rest
        return y, self.problem.z_from_gradient(t, x, tape.gradient(y, x)[:, None])

    def loss(self, paths, stage):
        problem = self.problem

        def residual(i):
            x, following = paths.x[i], paths.x[i + 1]
            (y, z), (later, _) = self.solution(i, x), self.solution(i + 1, following)
            moved = y - problem.driver(i, x, y, z) * problem.h(i) + tf.linalg.matvec(z, paths.dw[i])
            return later - moved

        residuals = tf.map_fn(residual, tf.range(problem.steps), fn_output_signature=problem.dtype)
        return tf.reduce_mean(tf.square(tf.cumsum(residuals, reverse=True)))


if __name__ == "__main__":
    print(bsde.study(bsde.equations.HJBLQ(dim=5), methods=[OneNetwork, "dbdp"], seeds=1))
