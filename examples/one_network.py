"""A scheme of your own: one network u(t, x) for all dates, after Raissi (arXiv:1804.07010).

Y_i = u(t_i, X_i) and Z_i = sigma^T grad u, and Y_n = g(X_n). The loss is the mean over i of

    E| Y_{i+1} - (Y_i - f(t_i, X_i, Y_i, Z_i) h + Z_i dW_i) |^2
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
        t = self.problem.t(i)
        with tf.GradientTape() as tape:
            tape.watch(x)
            y = self.u(tf.concat([t * tf.ones_like(x[:, :1]), x], axis=1))
        return y, self.problem.z_from_gradient(t, x, tape.gradient(y, x)[:, None])

    def loss(self, paths, stage):
        problem = self.problem

        def squares(i):
            x, following = paths.x[i], paths.x[i + 1]
            (y, z), (later, _) = self.solution(i, x), self.solution(i + 1, following)
            later = tf.where(i + 1 == problem.steps, problem.terminal(following), later)
            moved = y - problem.driver(i, x, y, z) * problem.h(i) + tf.linalg.matvec(z, paths.dw[i])
            return tf.reduce_mean(tf.square(later - moved))

        dates = tf.range(problem.steps)
        return tf.reduce_mean(tf.map_fn(squares, dates, fn_output_signature=problem.dtype))


if __name__ == "__main__":
    print(bsde.study(bsde.equations.HJBLQ(dim=5), methods=[OneNetwork, "dbdp"], seeds=1))
