"""Problems with jumps, boundaries, a mean field, a Hessian or a chain, whose values are known."""

import numpy as np

import deepbsde_tf as bsde
from deepbsde_tf.core.backend import Tensor, tf


def _squares(x: Tensor) -> Tensor:
    return tf.reduce_sum(x * x, axis=1)


class JumpingHjb(bsde.Equation):
    """HJBLQ, whose X also jumps by N(0, I) at a rate of 1. Y_0 = -ln E exp(-g)."""

    maturity, jump_rate = 1.0, 1.0

    def __init__(self, d: int) -> None:
        self.x0 = np.zeros(d)

    def diffusion(self, t, x):
        return 2**0.5

    def driver(self, t, x, y, z):
        return -0.5 * tf.reduce_sum(z * z, axis=2)

    def terminal(self, x):
        return tf.math.log(0.5 + 0.5 * _squares(x))

    def jump(self, t, x, e):
        return e

    def jump_driver(self, t, x, y, u):
        return 1 - u - tf.exp(-u)


class _InUnitBall:
    def __init__(self, d: int) -> None:
        self.x0, self.maturity, self.controls = np.zeros(d), 6 / d, d

    def boundary_distance(self, t, x):
        return 1 - tf.norm(x, axis=1)


class ExitTime(_InUnitBall, bsde.Equation):
    """The mean time that Brownian motion takes to leave the unit ball. It is 1 / d."""

    def diffusion(self, t, x):
        return 1.0

    def driver(self, t, x, y, z):
        return tf.ones_like(y)

    def terminal(self, x):
        return 0 * x[:, 0]


class ControlUntilExit(_InUnitBall, bsde.ControlProblem):
    """dX = 2 a dt + sqrt(2) dW costs |a|^2 + 2 d for as long as it is in the unit ball."""

    def drift(self, t, x, a):
        return 2 * a

    def diffusion(self, t, x, a):
        return 2**0.5

    def running_cost(self, t, x, a):
        return _squares(a) + 2 * len(self.x0)

    def terminal_cost(self, x):
        return 0 * x[:, 0]


class PriceImpact(bsde.MeanFieldEquation):
    """After Carmona and Delarue: dX = -Y / c dt + 0.7 dW, f = 2 X + 2 E[Y] / c and g = 0.3 X."""

    cost = 2 / 3

    def __init__(self, maturity: float, d: int = 10) -> None:
        self.x0, self.maturity, self.statistic_count = np.ones(d), maturity, 2 * d

    def statistics(self, t, x, y, z):
        return tf.concat([y, x], axis=1)

    def drift(self, t, x, y, z, m):
        return -y / self.cost

    def diffusion(self, t, x, y, m):
        return 0.7

    def driver(self, t, x, y, z, m):
        return 2 * x + 2 * m[: len(self.x0)] / self.cost

    def terminal(self, x, m):
        return 0.3 * x


class SystemicRisk(bsde.MeanFieldEquation):
    """After Carmona, Fouque and Sun. X_0 is N(0, 1), and Y = eta(t) (X - E[X])."""

    x0, maturity, statistic_count = (0.0,), 1.0, 1

    def initial(self, e):
        return e

    def statistics(self, t, x, y, z):
        return x

    def drift(self, t, x, y, z, m):
        return 2 * (m - x) - y

    def diffusion(self, t, x, y, m):
        return 0.5

    def driver(self, t, x, y, z, m):
        return -2 * y - (m - x)

    def terminal(self, x, m):
        return x - m


class UncertainVolatility(bsde.SecondOrderEquation):
    """The seller's price, if each asset's volatility may be anything from `low` to `high`."""

    maturity = 1.0

    def __init__(self, x0, low: float, high: float, rate: float) -> None:
        self.x0, self.low, self.high, self.rate = x0, low, high, rate

    def drift(self, t, x):
        return self.rate * x

    def diffusion(self, t, x):
        return self.high * x

    def driver(self, t, x, y, z, hessian):
        concave = tf.nn.relu(-x * x * tf.linalg.diag_part(hessian))
        saved = 0.5 * (self.high**2 - self.low**2) * tf.reduce_sum(concave, axis=1, keepdims=True)
        return saved - self.rate * y


class Barenblatt(UncertainVolatility):
    """The Black-Scholes-Barenblatt equation of Beck, E and Jentzen, with g = |x|^2."""

    def __init__(self, d: int = 100) -> None:
        super().__init__(np.resize([1.0, 0.5], d), 0.1, 0.4, 0.05)

    def terminal(self, x):
        return _squares(x)


class UncertainSpread(UncertainVolatility):
    """A call spread from 90 to 110, under a volatility between 10% and 20%."""

    def __init__(self) -> None:
        super().__init__((100.0,), 0.1, 0.2, 0.0)

    def terminal(self, x):
        return tf.clip_by_value(x - 90, 0, 20)


class MongeAmpere(bsde.SecondOrderEquation):
    """u_t + det H = -cos(s) / 2, where s = sum(x) / sqrt(d). Then u = T - t + g(x)."""

    maturity = 1.0

    def __init__(self, d: int = 10) -> None:
        self.x0 = np.ones(d)

    def _wave(self, x):
        return tf.cos(tf.reduce_sum(x, axis=1) / len(self.x0) ** 0.5) / 2

    def diffusion(self, t, x):
        return 1.0

    def driver(self, t, x, y, z, hessian):
        return tf.linalg.det(hessian) - 0.5 * tf.linalg.trace(hessian) + self._wave(x)

    def terminal(self, x):
        return _squares(x) / 2 + self._wave(x)


class CleanForward(bsde.Equation):
    """A forward at 100, at a rate of 2% and a volatility of 25%."""

    x0, maturity = (100.0,), 1.0

    def drift(self, t, x):
        return 0.02 * x

    def diffusion(self, t, x):
        return 0.25 * x

    def driver(self, t, x, y, z):
        return -0.02 * y

    def terminal(self, x):
        return x - 100


class FundingAdjustment(CleanForward):
    """After Gnoatto, Picarelli and Reisinger. Its driver reads the `clean` solution."""

    def __init__(self, clean: bsde.Solution) -> None:
        self.clean = clean

    def driver(self, t, x, y, z):
        return 0.02 * (self.clean.value(t, x)[:, None] - y) - 0.02 * y

    def terminal(self, x):
        return 0 * x
