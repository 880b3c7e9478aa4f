"""An equation that stops at a boundary."""

import tensorflow as tf

import deepbsde_tf as bsde


class ExitTime(bsde.Equation):
    """The mean time that W takes to leave the unit ball in five dimensions, which is 1 / 5."""

    x0, maturity = [0.0] * 5, 1.2

    def diffusion(self, t, x):
        return 1.0

    def driver(self, t, x, y, z):
        return 1.0

    def terminal(self, x):
        return 0 * x[:, 0]

    def boundary_distance(self, t, x):
        return 1 - tf.norm(x, axis=1)


print(bsde.solve(ExitTime()))  # Y_0 is about 0.2
