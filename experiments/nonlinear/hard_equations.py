"""Equations with obstacles, strong drivers or coupling, each with its known value."""

import numpy as np

import deepbsde_tf as bsde
from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.backend import Tensor, tf


def _sum(x: Tensor) -> Tensor:
    return tf.reduce_sum(x, axis=1, keepdims=True)


class Spread(bsde.Equation):
    """Bergman's (m - 95)^+ - 2 (m - high)^+ on the largest m of d prices, with r = 1%, R = 6%."""

    maturity, convexity = 0.25, "convex"
    growth, sigma, lending, borrowing = 0.05, 0.2, 0.01, 0.06

    def __init__(self, d: int = 1) -> None:
        self.x0, self.high = np.full(d, 100.0), 105 if d == 1 else 115

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.growth * x

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.sigma * x

    def exact_step(self, t: Tensor, h: Tensor, x: Tensor, dw: Tensor) -> Tensor:
        return x * tf.exp((self.growth - self.sigma**2 / 2) * h + self.sigma * dw)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        stock = tf.reduce_sum(z, axis=2) / self.sigma
        funding = (self.borrowing - self.lending) * tf.nn.relu(stock - y)
        return funding - self.lending * y - (self.growth - self.lending) * stock

    def terminal(self, x: Tensor) -> Tensor:
        best = tf.reduce_max(x, axis=1)
        return tf.nn.relu(best - 95) - 2 * tf.nn.relu(best - self.high)


class StoppedSpread(Spread):
    """With four exercise dates; on one asset it is floored at zero."""

    exercise_dates = (0.0625, 0.125, 0.1875, 0.25)

    def obstacle(self, t: Tensor, x: Tensor) -> Tensor:
        return tf.nn.relu(self.terminal(x)) if len(self.x0) == 1 else self.terminal(x)


def straddle() -> tuple[bsde.BlackScholes, bsde.Option]:
    """|G - 100| on the geometric mean G of 20 assets, with r = 2% and R = 8%."""
    market = bsde.BlackScholes(
        assets=20, spot=100, volatility=0.4, dividend=-0.03, rate=0.02, borrowing_rate=0.08
    )

    def payoff(x: Tensor) -> Tensor:
        return tf.abs(100 * tf.exp(tf.reduce_mean(tf.math.log(x / 100), axis=1)) - 100)

    return market, bsde.Option(payoff, maturity=1, exercise=np.arange(1, 11) / 10)


class Counterparty(bsde.Equation):
    """After Henry-Labordere: f = 0.03 (y^+ - y), and g counts the states below 0 less the rest."""

    x0, maturity, convexity = np.zeros(6), 1.0, "convex"

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return -0.02

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return 0.2

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return 0.03 * tf.nn.relu(-y)

    def terminal(self, x: Tensor) -> Tensor:
        return _sum(1 - 2 * like(x > 0, x))


class Bounded(bsde.Equation):
    """Hure, Pham and Warin, section 5.1, in one dimension: u = exp((T - t) / 2) cos x."""

    x0, maturity = (1.0,), 2.0

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return 0.2

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return 1.0

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        u, slope = self.exact(t, x), self.exact_z(t, x)
        return u - 0.2 * slope + 0.5 * (tf.square(y * z[:, 0]) - tf.square(u * slope))

    def terminal(self, x: Tensor) -> Tensor:
        return tf.cos(x)

    def exact(self, t: Tensor, x: Tensor) -> Tensor:
        return tf.exp(like(self.maturity - t, x) / 2) * tf.cos(x)

    def exact_z(self, t: Tensor, x: Tensor) -> Tensor:
        return -tf.exp(like(self.maturity - t, x) / 2) * tf.sin(x)


class Unbounded(bsde.Equation):
    """Their section 5.2: u = (T - t) mean(sin x_j if x_j < 0, else x_j) + cos(sum j x_j)."""

    x0, maturity, ranks = np.full(8, 0.5), 1.0, np.arange(1.0, 9)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return 8**-0.5

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        def nonlinear(y: Tensor, z: Tensor) -> Tensor:
            return y * _sum(z) / (2 * 8**0.5) + y * y / 2

        below = tf.minimum(x, 0)
        u_t = -_sum(tf.sin(below) + x - below) / 8
        laplacian = -(1 - t) * _sum(tf.sin(below)) / 8 - np.sum(self.ranks**2) * self.terminal(x)
        exact = nonlinear(self.exact(t, x), self.exact_z(t, x))
        return nonlinear(y, z[:, 0]) - exact - u_t - laplacian / 16

    def terminal(self, x: Tensor) -> Tensor:
        return tf.cos(_sum(self.ranks * x))

    def exact(self, t: Tensor, x: Tensor) -> Tensor:
        below = tf.minimum(x, 0)
        return (1 - t) * _sum(tf.sin(below) + x - below) / 8 + self.terminal(x)

    def exact_z(self, t: Tensor, x: Tensor) -> Tensor:
        wave = self.ranks * tf.sin(_sum(self.ranks * x))
        return ((1 - t) * tf.cos(tf.minimum(x, 0)) / 8 - wave) * 8**-0.5


class CoupledInY(bsde.CoupledEquation):
    """After Bender and Zhang: dX_j = 0.3 Y dW_j, and u = exp(-0.1 (T - t)) g(x)."""

    maturity = 1.0

    def __init__(self, d: int = 100) -> None:
        self.x0 = np.full(d, np.pi / 2)

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return 0.3 * y

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return -0.1 * y + 0.045 * tf.exp(-0.3 * (1 - t)) * self.terminal(x) ** 3

    def terminal(self, x: Tensor) -> Tensor:
        return 0.1 * _sum(tf.sin(x))

    def exact(self, t: Tensor, x: Tensor) -> Tensor:
        return tf.exp(like(-0.1 * (1 - t), x)) * self.terminal(x)

    def exact_z(self, t: Tensor, x: Tensor) -> Tensor:
        return 0.03 * self.exact(t, x) * tf.exp(like(-0.1 * (1 - t), x)) * tf.cos(x)


class CoupledInZ(bsde.CoupledEquation):
    """With S = t + sum x, u = sin S and Z_j = cos^2 S."""

    x0, maturity = np.full(3, 0.5), 0.2

    def drift(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        s = t + _sum(x)
        return -0.5 * tf.sin(s) * tf.cos(s) * (tf.sin(s) ** 2 + tf.reduce_mean(z, axis=2))

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return tf.cos(t + _sum(x))

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return y * tf.reduce_sum(z, axis=2) - tf.cos(t + _sum(x))

    def terminal(self, x: Tensor) -> Tensor:
        return self.exact(self.maturity, x)

    def exact(self, t: Tensor, x: Tensor) -> Tensor:
        return tf.sin(t + _sum(x))

    def exact_z(self, t: Tensor, x: Tensor) -> Tensor:
        return tf.cos(t + _sum(x)) ** 2 * tf.ones_like(x)
