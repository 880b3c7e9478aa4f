"""An equation whose state jumps, and whose driver reads the jump of Y."""

import tensorflow as tf

import deepbsde_tf as bsde


class Crashes(bsde.Equation):
    """X is W in five dimensions, and once a year it falls. Y_0 = -ln E[exp(-g)]."""

    x0, maturity, jump_rate, jump_noise = [0.0] * 5, 1.0, 1.0, 1

    def diffusion(self, t, x):
        return 1.0

    def jump(self, t, x, e):
        return -0.5 + 0.2 * e

    def driver(self, t, x, y, z):
        return -0.5 * tf.reduce_sum(z * z, axis=2)

    def jump_driver(self, t, x, y, u):
        return 1 - u - tf.exp(-u)

    def terminal(self, x):
        return tf.reduce_mean(x, axis=1)


print(bsde.solve(Crashes(), steps=20))  # Y_0 is about -0.78
