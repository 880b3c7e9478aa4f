"""Seeded random equations whose solutions are known, to see whether the stated errors hold.

A solution u is chosen first, and the driver is made to fit it:

    f(t, x, y, z) = -(u_t + L u) + F(t, x, y, z) - F(t, x, u, sigma^T grad u),

where L is the generator of X and F is a random nonlinearity. Each state is a Brownian motion with
a drift, an Ornstein-Uhlenbeck process, or the exponential of one of those.
"""

import math

import numpy as np
import tensorflow as tf

import deepbsde_tf as bsde
from experiments.common.harness import QUICK, Experiment, Row, estimates

TERMINALS = ("smooth", "constant", "kinked")
NONLINEARITIES = ("none", "in y", "in z", "in y and z", "in x and z")
SEEDS = range(100, 160)  # The solvers were developed on the first twenty.
_RIDGES = 3


class Manufactured(bsde.Equation):
    """u = size (level + w(t) sum_k c_k sin(a_k . s + phase_k) + kink), in the plain state s.

    The weight w ends at 0 if the terminal value is constant or kinked. The kink is the value of a
    call on one more ridge, under Bachelier's model.
    """

    def __init__(self, seed: int) -> None:
        random = np.random.default_rng([seed, 2027])
        self.dim = dim = int(np.exp(random.uniform(0, np.log(51))))
        self.maturity = float(np.exp(random.uniform(np.log(0.25), np.log(8))))
        self.ending, self.nonlinearity = random.choice(TERMINALS), random.choice(NONLINEARITIES)
        self.size, self.unit = (float(10 ** random.uniform(-4, 4)) for _ in range(2))
        self.level = float(random.choice([0.0, 1.0, 3.0]))
        self.is_exponential = bool(random.random() < 0.3)
        # The rates below are per term, so that a long equation is no wilder than a short one.
        self.volatility = random.uniform(0.2, 0.6, dim)
        self.growth = random.normal(0, 0.2, dim)
        self.reversion = float(random.choice([0.0, random.uniform(0.5, 4)]))
        self.swing = float(random.choice([0.0, random.uniform(0.2, 0.6)]))
        self.frequency = float(random.uniform(2, 20))
        self.ridges = random.normal(0, 2 / dim**0.5, (dim, _RIDGES))
        self.heights, self.phases = random.normal(0, 0.5, _RIDGES), random.uniform(0, 6, _RIDGES)
        self.strike_ridge = random.normal(0, 2 / dim**0.5, (dim, 1))
        self.strength = float(random.uniform(0.3, 1.5) * random.choice([-1, 1]))
        self.start = random.normal(0, 0.3, dim)
        self.x0 = self.unit * (np.exp(self.start) if self.is_exponential else self.start)

    def _plain(self, x):
        return tf.math.log(x / self.unit) if self.is_exponential else x / self.unit

    def _moves(self, t, s):
        """The plain state's drift and volatility, per term."""
        season = 1 + self.swing * tf.sin(self.frequency * t / self.maturity)
        return self.growth - self.reversion * s, season * (self.volatility + 0 * s)

    def drift(self, t, x):
        drift, volatility = self._moves(t, self._plain(x))
        whole = x * (drift + volatility**2 / 2) if self.is_exponential else self.unit * drift
        return whole / self.maturity

    def diffusion(self, t, x):
        volatility = self._moves(t, self._plain(x))[1] / math.sqrt(self.maturity)
        return volatility * (x if self.is_exponential else self.unit)

    def _solution(self, t, s):
        """Return u, its rate of change along paths per term, and its Z per root of the term.

        All three are in units of `size`.
        """
        left, (drift, volatility) = 1 - t / self.maturity, self._moves(t, s)
        ridges, line = (tf.cast(each, s.dtype) for each in (self.ridges, self.strike_ridge))
        weight, slope = (1 + left / 2, -0.5) if self.ending == "smooth" else (left, -1.0)
        angles = s @ ridges + self.phases
        waves, turns = self.heights * tf.sin(angles), self.heights * tf.cos(angles)
        u = self.level + weight * tf.reduce_sum(waves, 1, keepdims=True)
        gradient = weight * tf.matmul(turns, ridges, transpose_b=True)
        bends = slope - weight / 2 * (volatility**2 @ ridges**2)
        rate = tf.reduce_sum(waves * bends, 1, keepdims=True)
        if self.ending == "kinked":
            usual = tf.reduce_sum((self.volatility * line[:, 0]) ** 2)
            deviation = tf.sqrt(usual * tf.maximum(left, 0) + 1e-12)
            d = s @ line / deviation
            below, density = (1 + tf.math.erf(d / 2**0.5)) / 2, tf.exp(-d * d / 2) / 2.5066282746
            u += deviation * (d * below + density)
            gradient += below * line[:, 0]
            rate += (volatility**2 @ line**2 - usual) * density / (2 * deviation)
        return u, rate + tf.reduce_sum(drift * gradient, 1, keepdims=True), volatility * gradient

    def _nonlinear(self, s, y, z):
        squares, mean = tf.reduce_sum(z * z, 1, keepdims=True), tf.reduce_mean(s, 1, keepdims=True)
        along = tf.reduce_sum(z, 1, keepdims=True) / self.dim**0.5
        return {
            "none": lambda: 0.3 * y,
            "in y": lambda: tf.sin(y) + 0.5 * tf.nn.relu(y - self.level),
            "in z": lambda: 0.5 * squares,
            "in y and z": lambda: tf.cos(y) * along,
            "in x and z": lambda: tf.cos(3 * mean) * tf.sqrt(squares + 0.01) + tf.tanh(mean) * y,
        }[self.nonlinearity]()

    def driver(self, t, x, y, z):
        s = self._plain(x)
        u, rate, exact_z = self._solution(t, s)
        given = self._nonlinear(s, y / self.size, z[:, 0] * math.sqrt(self.maturity) / self.size)
        whole = self.strength * (given - self._nonlinear(s, u, exact_z)) - rate
        return self.size * whole / self.maturity

    def terminal(self, x):
        return self.size * self._solution(tf.constant(self.maturity, x.dtype), self._plain(x))[0]

    @property
    def exact(self) -> float:
        start = tf.constant(self.start[None])
        return self.size * float(self._solution(tf.constant(0.0, tf.float64), start)[0][0, 0])


def solved(equation: int, quick: bool) -> Row:
    """Solve one equation with default settings."""
    drawn = Manufactured(equation)
    row = {"dim": drawn.dim, "terminal": drawn.ending, "driver": drawn.nonlinearity}
    row |= {"size": drawn.size, "exact": drawn.exact}
    try:
        solution = bsde.solve(drawn, **QUICK | {"steps": 8} if quick else {})
    except bsde.RunError:
        return row | {"method": "refused"}
    errors = (solution.price - drawn.exact) / solution.std_error
    return row | estimates(solution) | {"method": solution.method, "errors_off": errors}


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    for equation in SEEDS[: 1 if experiment.quick else None]:
        experiment.row("manufactured", solved, equation=equation)
