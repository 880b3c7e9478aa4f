"""Equations whose Y and Z are known, and the true errors of the backward scheme on them."""

from collections.abc import Callable

import numpy as np

import deepbsde_tf as bsde
from deepbsde_tf.core.backend import Array, Tensor, tf


class Wave(bsde.Equation):
    """X = W and u = e^{(t-T)/2} sin(s), with s = sum(x) / sqrt(d) + 1/2.

    The driver a (sin y - sin u) + c (sin p - sin q), with p = sum(z) / sqrt(d) and q its exact
    value, vanishes on the solution. It has K_y <= 2 a^2 and K_z <= 2 c^2, or K_y = a^2 if c = 0.
    The defaults meet the paper's assumptions: 6 T^2 K_y = 0.03 and 4 T K_z = 0.32.
    """

    maturity = 1.0

    def __init__(self, d: int = 4, a: float = 0.05, c: float = 0.2) -> None:
        self.x0, self.a, self.c = np.zeros(d), a, c

    def _phase(self, x: Tensor) -> Tensor:
        return tf.reduce_sum(x, axis=1, keepdims=True) / len(self.x0) ** 0.5 + 0.5

    def exact_y(self, t: Tensor, x: Tensor) -> Tensor:
        return tf.exp(0.5 * (t - self.maturity)) * tf.sin(self._phase(x))

    def exact_z(self, t: Tensor, x: Tensor) -> Tensor:
        slope = tf.exp(0.5 * (t - self.maturity)) * tf.cos(self._phase(x))
        return slope * tf.ones_like(x) / len(self.x0) ** 0.5

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return 1.0

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        p, q = (
            tf.reduce_sum(each, axis=1, keepdims=True) / len(self.x0) ** 0.5
            for each in (z[:, 0], self.exact_z(t, x))
        )
        return self.a * (tf.sin(y) - tf.sin(self.exact_y(t, x))) + self.c * (tf.sin(p) - tf.sin(q))

    def terminal(self, x: Tensor) -> Tensor:
        return tf.sin(self._phase(x))


class DiscountedSquare(bsde.Equation):
    """X = W, f = -r y and g = |x|^2 / d, which is not Lipschitz; u = e^{r(t-T)} (g + T - t)."""

    maturity, rate, x0 = 1.0, 0.05, np.ones(4)

    def exact_y(self, t: Tensor, x: Tensor) -> Tensor:
        return tf.exp(self.rate * (t - self.maturity)) * (self.terminal(x) + self.maturity - t)

    def exact_z(self, t: Tensor, x: Tensor) -> Tensor:
        return tf.exp(self.rate * (t - self.maturity)) * 2 * x / len(self.x0)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return 1.0

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return -self.rate * y

    def terminal(self, x: Tensor) -> Tensor:
        return tf.reduce_mean(x * x, axis=1, keepdims=True)


Known = Wave | DiscountedSquare


def true_errors(
    equation: Known, n: int, z_at: Callable[[float, Array], Array], paths: int = 8192, seed: int = 0
) -> dict[str, float]:
    """Run the paper's recursion with Z = z_at(t, x), and measure both sides of its theorems.

    `y_error` is sup_t E|Y_t - Y_pi(t)|^2 and `z_error` is the integral of E|Z_t - Z_pi(t)|^2,
    with t sampled at the grid times and the middle of each step. `z_fit` is the second theorem's
    sum of E|Z_ti - Z_i|^2 h.
    """
    h, random = equation.maturity / n, np.random.default_rng(seed)
    halves = random.normal(0, np.sqrt(h / 2), (2 * n, paths, len(equation.x0))).astype("float32")
    w = equation.x0.astype("float32") + np.concatenate([0 * halves[:1], halves.cumsum(axis=0)])
    y, y_error, z_error, z_fit = equation.terminal(w[-1]).numpy(), 0.0, 0.0, 0.0
    for i in reversed(range(n)):
        t, x, middle = i * h, w[2 * i], w[2 * i + 1]
        z = np.asarray(z_at(t, x), "float32")
        z_dw = np.sum(z * (w[2 * i + 2] - x), axis=1, keepdims=True)
        y = y + np.asarray(equation.driver(t, x, y, z[:, None])) * h - z_dw
        for time, state in ((t, x), (t + h / 2, middle)):
            y_error = max(y_error, _mean_square(equation.exact_y(time, state) - y))
        z_error += h * _mean_square(equation.exact_z(t + h / 2, middle) - z)
        z_fit += h * _mean_square(equation.exact_z(t, x) - z)
    errors = {"y_error": y_error, "z_error": z_error, "z_fit": z_fit}
    return {"h": h, "variance": float(y.var(ddof=1)), **errors}


def _mean_square(difference: Tensor) -> float:
    return float(np.mean(np.sum(np.square(difference), axis=1)))
