"""Nonlinear equations beyond the seven benchmarks, and the exact Z wherever it is known."""

import numpy as np
from scipy import sparse
from scipy.integrate import quad, solve_ivp
from scipy.special import ndtr
from scipy.stats import ncx2

import deepbsde_tf as bsde
from deepbsde_tf.core.backend import Array, Tensor, tf


class Ridges(bsde.Equation):
    """No two states are alike: X_j = s_j W_j, and with three random directions w_k,

        u = 2 + sum_k exp(-|s w_k|^2 (T - t) / 2) sin(w_k . x + k).

    The driver (sin y - sin u + |z|^2 - |Z|^2) / 4 vanishes on the solution.
    """

    maturity = 1.0

    def __init__(self, d: int = 50) -> None:
        random = np.random.default_rng(0)
        self.x0, self.sigma = random.normal(size=d), np.linspace(0.5, 1.5, d)
        directions = random.normal(size=(d, 3))
        lengths = np.array([0.6, 1.0, 1.4])
        self.w = directions * lengths / np.linalg.norm(self.sigma[:, None] * directions, axis=0)
        self.decay = 0.5 * lengths**2

    def _waves(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        w, decay, phases = (
            tf.constant(each, x.dtype) for each in (self.w, self.decay, [0.0, 1.0, 2.0])
        )
        return tf.exp(decay * (t - self.maturity)), x @ w + phases

    def exact(self, t: Tensor, x: Tensor) -> Tensor:
        sizes, angles = self._waves(t, x)
        return 2 + tf.reduce_sum(sizes * tf.sin(angles), axis=1, keepdims=True)

    def exact_z(self, t: Tensor, x: Tensor) -> Tensor:
        sizes, angles = self._waves(t, x)
        return (sizes * tf.cos(angles)) @ tf.constant(self.sigma * self.w.T, x.dtype)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.sigma

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        squares = tf.reduce_sum(z[:, 0] ** 2 - self.exact_z(t, x) ** 2, axis=1, keepdims=True)
        return 0.25 * (tf.sin(y) - tf.sin(self.exact(t, x)) + squares)

    def terminal(self, x: Tensor) -> Tensor:
        return self.exact(self.maturity, x)


class Linear(bsde.Equation):
    """X = W, f = y + z + 1 and g = 1 + x / 2, so that Y_0 = 2.5 e - 1 and Z = e^{1 - t} / 2."""

    x0, maturity = (0.0,), 1.0

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return 1.0

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return y + z[:, 0] + 1

    def terminal(self, x: Tensor) -> Tensor:
        return 1 + 0.5 * x

    def exact_z(self, t: Tensor, x: Tensor) -> Tensor:
        return 0.5 * np.exp(1 - t) + 0 * x


class Stiff(bsde.Equation):
    """X = x0 + W / 4, f = -8 |z|^2 and g = -|x_1 - x_2|, so that Y_0 = -ln E[exp(-16 g)] / 16."""

    x0, maturity = (-0.1, 0.1), 0.5

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return 0.25

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return -8 * tf.reduce_sum(z * z, axis=2)

    def terminal(self, x: Tensor) -> Tensor:
        return -tf.abs(x[:, 0] - x[:, 1])


def diff_rate_bounds(equation: bsde.equations.PricingDiffRate, paths: int) -> tuple[float, float]:
    """Bounds on Y_0 that use no network, up to the sampling error of a small integral.

    Y_0 is the best price over rates r_t between r and R, each both drift and discount. Let u be the
    price at R, and p its stock. Any rates give u(0) + E int D_t (R - r_t) (u - p)(t, X_t) dt, where
    X is s times its path under R, D is e^{-R t} / s, and s lies between e^{-(R - r) t} and 1. The
    least and the most of (u - p)^+ / s over that range, here on three points, give the bounds.
    """
    rate, sigma, term = equation.borrowing_rate, equation.volatility, equation.maturity
    spread, low, high = rate - equation.lending_rate, equation.low_strike, equation.high_strike

    def above(level: float, logs: Array, left: Array | float) -> Array:
        """P(max X_T > level), from ln X [..., asset] with this time left."""
        drift = (rate - sigma**2 / 2) * left
        return 1 - ndtr((np.log(level) - logs - drift) / (sigma * left**0.5)).prod(axis=-1)

    start = np.log(equation.x0)
    up_to_high, beyond = (
        quad(above, *ends, (start, term))[0] for ends in ((low, high), (high, np.inf))
    )
    t = term * (np.arange(paths)[:, None] + 0.5) / paths
    noise = np.random.default_rng(0).normal(size=(paths, equation.dim))
    logs, gains = start + (rate - sigma**2 / 2) * t + sigma * t**0.5 * noise, []
    for shift in (0 * t, -spread * t / 2, -spread * t):
        cash = 2 * high * above(high, logs + shift, term - t) - low * above(
            low, logs + shift, term - t
        )
        gains.append(spread * term * np.maximum(cash, 0) * np.exp(-shift[:, 0]))
    least, most = (up_to_high - beyond + pick(gains, axis=0).mean() for pick in (np.min, np.max))
    return float(least * np.exp(-rate * term)), float(most * np.exp(-rate * term))


def allen_cahn_value(equation: bsde.equations.AllenCahn, nodes: int = 8001) -> float:
    """Y_0 from 0, by finite differences in s = |x|^2: u_t + 4 s u_ss + 2 d u_s + u - u^3 = 0."""
    s, ds = np.linspace(0, 8 * equation.dim * equation.maturity, nodes, retstep=True)
    diffusion, drift = 4 * s / ds**2, equation.dim / ds
    bands = [(diffusion - drift)[1:], -2 * diffusion, (diffusion + drift)[:-1]]
    operator = sparse.diags(bands, [-1, 0, 1], format="lil")
    operator[0, :3], operator[-1] = drift * np.array([-3, 4, -1]), 0
    operator = operator.tocsc()
    found = solve_ivp(
        lambda _, u: operator @ u + u - u**3,
        (0, equation.maturity),
        1 / (equation.offset + equation.curvature * s),
        "BDF",
        [equation.maturity],
        jac=lambda _, u: operator + sparse.diags(1 - 3 * u**2),
        rtol=1e-9,
        atol=1e-11,
    )
    return float(found.y[0, 0])


def _hjb_z(equation: bsde.equations.HJBLQ, t: float, x: Array) -> Array:
    """u = -ln E[exp(-strength g)] / strength, in which |X_T|^2 is noncentral chi-squared."""
    variance, power = 2 * (equation.maturity - t), equation.strength
    centrality = np.sum(x * x, axis=1, keepdims=True) / variance + 1e-9
    middle = equation.dim + centrality
    s = np.maximum(middle + np.sqrt(4 * middle) * np.linspace(-10, 8, 181), 1e-9)

    def mean(degrees: int) -> Array:
        weights = ncx2.pdf(s, degrees, centrality) * (1 + variance * s) ** -power
        return np.trapezoid(weights, s)[:, None]

    # The derivative of the law in its centrality is half the step to two more degrees of freedom.
    return -(2**0.5) * (mean(equation.dim + 2) / mean(equation.dim) - 1) / power * x / variance


def exact_z(equation: bsde.Equation, t: float, x: Array) -> Array | None:
    """Z [path, noise], or None where no formula is known."""
    kinds, d, left = bsde.equations, x.shape[1], equation.maturity - t
    if isinstance(equation, kinds.HJBLQ):
        return _hjb_z(equation, t, x)
    if isinstance(equation, kinds.BurgersType):
        u = 1 / (1 + np.exp(-t - x.mean(axis=1, keepdims=True)))
        return u * (1 - u) * np.ones_like(x)
    if isinstance(equation, kinds.QuadraticGradient):
        s, a = left + np.mean(x * x, axis=1, keepdims=True), equation.exponent
        return np.cos(s**a) * a * s ** (a - 1) * 2 * x / d
    if isinstance(equation, kinds.ReactionDiffusion):
        wave = np.cos(x.sum(axis=1, keepdims=True) / d**0.5) * np.exp(-0.5 * left)
        return wave * np.ones_like(x) / d**0.5
    return np.asarray(equation.exact_z(t, tf.constant(x))) if hasattr(equation, "exact_z") else None


def z_error(equation: bsde.Equation, solution: bsde.Solution, paths: int = 200) -> float | None:
    """The root mean square error of Z over the grid along fresh paths, relative to Z's own."""
    random, errors, sizes = np.random.default_rng(1), 0.0, 0.0
    for t in solution.times[:-1]:
        w = t**0.5 * random.normal(size=(paths, len(equation.x0)))
        x = np.asarray(equation.x0) + np.asarray(equation.diffusion(t, w)) * w
        exact = exact_z(equation, t, x)
        if exact is None:
            return None
        errors, sizes = errors + np.sum((solution.z(t, x) - exact) ** 2), sizes + np.sum(exact**2)
    return float(np.sqrt(errors / sizes))
