"""Control problems with known solutions.

Each has `cost`, its least mean cost, and `best(t, x)`, the control [path, control] that attains it.
"""

from functools import cached_property

import numpy as np
import tensorflow as tf
from scipy.integrate import solve_ivp
from scipy.stats import ncx2

import deepbsde_tf as bsde


def _times(x: tf.Tensor, matrix: np.ndarray) -> tf.Tensor:
    return x @ tf.constant(matrix.T, x.dtype)


class Regulator(bsde.ControlProblem):
    """dX = (c + A X + B a) dt + S dW, at a running cost x^T Q x + |a|^2 and a final one x^T G x.

    These numbers follow Andersson, Andersson and Oosterlee (2023).
    """

    x0, maturity, controls = (0.1, 0.1), 0.5, 2
    c, A, B = np.array([0.1, 0.4]), np.diag([-1.0, -2.0]), np.array([[1, 0.5], [-0.5, 1]])
    S, Q, G = np.diag([0.05, 0.25]), np.diag([100.0, 1.0]), np.diag([1.0, 100.0])

    def drift(self, t, x, a):
        return self.c + _times(x, self.A) + _times(a, self.B)

    def diffusion(self, t, x, a):
        return self.S

    def running_cost(self, t, x, a):
        return tf.reduce_sum(x * _times(x, self.Q), 1) + tf.reduce_sum(a * a, 1)

    def terminal_cost(self, x):
        return tf.reduce_sum(x * _times(x, self.G), 1)

    @cached_property
    def _lifted(self) -> tuple[np.ndarray, ...]:
        """A, B, Q and G for the state (x, 1)."""
        move = np.pad(np.column_stack([self.A, self.c]), [(0, 1), (0, 0)])
        return (
            move,
            np.pad(self.B, [(0, 1), (0, 0)]),
            *(np.pad(m, (0, 1)) for m in (self.Q, self.G)),
        )

    def _running(self, value: np.ndarray) -> np.ndarray:
        running = self._lifted[2].copy()
        running[-1, -1] += np.trace(self.S.T @ value[:-1, :-1] @ self.S)
        return running

    @cached_property
    def _riccati(self):
        move, push, _, final = self._lifted

        def slope(left, flat):
            p = flat.reshape(final.shape)
            return (move.T @ p + p @ move - p @ push @ push.T @ p + self._running(p)).ravel()

        span = 0, self.maturity
        found = solve_ivp(slope, span, final.ravel(), dense_output=True, rtol=1e-9, atol=1e-11)
        return lambda t: found.sol(self.maturity - t).reshape(final.shape)

    def value(self, t, x):
        lifted = np.pad(x, [(0, 0), (0, 1)], constant_values=1)
        return np.sum(lifted @ self._riccati(t) * lifted, axis=1)

    @property
    def cost(self):
        return self.value(0, np.array([self.x0]))[0]

    def best(self, t, x):
        return -np.pad(x, [(0, 0), (0, 1)], constant_values=1) @ self._riccati(t) @ self._lifted[1]

    def cost_on_grid(self, steps):
        """The least cost under Euler's steps, by the discrete Riccati recursion."""
        h, (move, push, _, value) = self.maturity / steps, self._lifted
        move, push = np.eye(len(move)) + h * move, h * push
        for _ in range(steps):
            curvature = h * np.eye(self.controls) + push.T @ value @ push
            gain = np.linalg.solve(curvature, push.T @ value @ move)
            value = move.T @ value @ (move - push @ gain) + h * self._running(value)
        return np.append(self.x0, 1) @ value @ np.append(self.x0, 1)


class RandomRegulator(Regulator):
    """With full matrices, and no symmetry."""

    maturity = 1.0

    def __init__(self, states=50, controls=50, seed=0):
        random = np.random.default_rng(seed)

        def full(columns):
            return random.normal(size=(states, columns)) / states**0.5

        self.x0, self.controls, self.c = random.uniform(-1, 1, states), controls, np.zeros(states)
        self.A, self.B = 0.5 * full(states), np.eye(states, controls) + 0.5 * full(controls)
        self.S = 0.3 * np.eye(states) + 0.2 * full(states)
        self.Q, self.G = (np.diag(random.uniform(0.5, 3, states)) for _ in "QG")


class LogCost(bsde.ControlProblem):
    """`HJBLQ` as the control problem that it comes from."""

    maturity = 1.0

    def __init__(self, states=100):
        self.x0, self.controls = np.zeros(states), states

    def drift(self, t, x, a):
        return 2 * a

    def diffusion(self, t, x, a):
        return 2**0.5

    def running_cost(self, t, x, a):
        return tf.reduce_sum(a * a, 1)

    def terminal_cost(self, x):
        return tf.math.log(0.5 + 0.5 * tf.reduce_sum(x * x, 1))

    def _value(self, t, squares):
        """-ln E[exp(-g)], where |X_T|^2 has a noncentral chi-square law."""
        variance, shares = 2 * (self.maturity - t), (np.arange(200) + 0.5) / 200
        final = variance * ncx2.ppf(shares, self.controls, np.c_[squares] / variance + 1e-12)
        return -np.log(np.mean(2 / (1 + final), axis=1))

    def value(self, t, x):
        return self._value(t, np.sum(x * x, axis=1))

    @property
    def cost(self):
        return -np.log(ncx2.expect(lambda s: 2 / (1 + 2 * s), (self.controls, 1e-12), lb=0, ub=2e3))

    def best(self, t, x):
        squares = np.sum(x * x, axis=1)
        knots = np.linspace(0, squares.max() + 1, 12)
        slopes = self._value(t, knots + 0.01) - self._value(t, knots)
        return -2 * x * np.interp(squares, knots, slopes / 0.01)[:, None]


class Merton(bsde.ControlProblem):
    """The share of wealth to hold in a stock, under the utility x^0.3 / 0.3."""

    x0, maturity, controls = (1.0,), 1.0, 1
    rate, premium, volatility, power = 0.03, 0.05, 0.3, 0.3

    def __init__(self, bounds=None):
        self.bounds = bounds
        free = self.premium / ((1 - self.power) * self.volatility**2)
        self.share = free if bounds is None else np.clip(free, *bounds)
        risk = 0.5 * (1 - self.power) * (self.volatility * self.share) ** 2
        self.cost = (
            -np.exp(self.power * (self.rate + self.premium * self.share - risk)) / self.power
        )

    def drift(self, t, x, a):
        return x * (self.rate + self.premium * a)

    def diffusion(self, t, x, a):
        return self.volatility * x * a

    def terminal_cost(self, x):
        return -(x**self.power) / self.power

    def best(self, t, x):
        return np.full_like(x, self.share)


class Consumption(bsde.ControlProblem):
    """Merton's investor under logarithmic utility, who also consumes a share of wealth."""

    x0, maturity, controls = (100.0,), 5.0, 2
    bounds = ([None, 0], None)

    def drift(self, t, x, a):
        return x * (0.02 + 0.04 * a[:, :1] - a[:, 1:])

    def diffusion(self, t, x, a):
        return 0.25 * x * a[:, :1]

    def running_cost(self, t, x, a):
        return -tf.math.log(a[:, 1] * x[:, 0])

    def terminal_cost(self, x):
        return -tf.math.log(x)

    @property
    def cost(self):
        weight, growth = 1 + self.maturity, 0.02 + 0.5 * (0.04 / 0.25) ** 2
        return -weight * np.log(self.x0[0] / weight) - growth * (weight**2 - 1) / 2

    def best(self, t, x):
        return np.ones_like(x) * [0.04 / 0.25**2, 1 / (1 + self.maturity - t)]


class Liquidation(bsde.ControlProblem):
    """Almgren and Chriss's seller of a million shares, in shares, days and money."""

    x0, maturity, controls = (1e6, 50.0), 5.0, 1
    impact, risk, penalty = 2.5e-6, 1e-6, 1e-4

    def drift(self, t, x, a):
        return tf.concat([-a, 0 * a], axis=1)

    def diffusion(self, t, x, a):
        return [[0.0], [0.95]]

    def running_cost(self, t, x, a):
        return self.impact * a[:, 0] ** 2 + self.risk * x[:, 0] ** 2

    def terminal_cost(self, x):
        return self.penalty * x[:, 0] ** 2

    def _curvature(self, t):
        level = (self.impact * self.risk) ** 0.5
        left = (self.risk / self.impact) ** 0.5 * (self.maturity - t)
        return level / np.tanh(left + np.arctanh(level / self.penalty))

    @property
    def cost(self):
        return self._curvature(0) * self.x0[0] ** 2

    def best(self, t, x):
        return self._curvature(t) / self.impact * x[:, :1]


class ExponentialUtility(bsde.ControlProblem):
    """The money to hold in each of five correlated stocks, under the utility -exp(-x / 2)."""

    x0, maturity, controls = (1.0,), 1.0, 5
    premiums = np.linspace(0.03, 0.09, 5)
    loadings = np.linalg.cholesky(0.04 * (0.6 * np.eye(5) + 0.4))
    amounts = 2 * np.linalg.solve(loadings @ loadings.T, premiums)
    cost = np.exp(-0.5 - premiums @ amounts / 4)

    def drift(self, t, x, a):
        return _times(a, self.premiums[None])

    def diffusion(self, t, x, a):
        return _times(a, self.loadings.T)[:, None]

    def terminal_cost(self, x):
        return tf.exp(-0.5 * x)

    def best(self, t, x):
        return np.ones_like(x) * self.amounts


PROBLEMS = {
    "Regulator": Regulator,
    "HJBLQ, d = 100": LogCost,
    "Merton": Merton,
    "Merton, bounded": lambda: Merton((0, 0.5)),
    "Regulator, d = 50": RandomRegulator,
    "Consumption": Consumption,
    "Liquidation": Liquidation,
    "Five stocks": ExponentialUtility,
}
