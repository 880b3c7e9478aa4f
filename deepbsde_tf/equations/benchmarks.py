"""The equations of Han, Jentzen and E (PNAS 2018) and E, Han and Jentzen (CMS 2017)."""

import math
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from deepbsde_tf.core.backend import Tensor, tf
from deepbsde_tf.core.parameters import Positive, Rate, Real, Volatility
from deepbsde_tf.equations.benchmark import Benchmark, Dimension
from deepbsde_tf.equations.paper_examples import BasketCallOption, GeometricPutOption


def _squared_norm(x: Tensor) -> Tensor:
    """[path, size] -> [path, 1]."""
    return tf.reduce_sum(x * x, axis=1, keepdims=True)


class HJBLQ(Benchmark):
    """X = sqrt(2) W, f = -strength |z|^2 / 2, g = ln((1 + |x|^2) / 2)."""

    strength: Positive = 1.0
    convexity: ClassVar[Literal["concave"]] = "concave"
    noise_scale: ClassVar[float] = math.sqrt(2)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return -0.5 * self.strength * _squared_norm(z[:, 0])

    def terminal(self, x: Tensor) -> Tensor:
        return tf.math.log(0.5 + 0.5 * _squared_norm(x))

    def exact(self, t: Tensor, x: Tensor) -> Tensor:
        """Return u = -ln E[exp(-strength g)] / strength, by quadrature.

        With a = strength, (1 + r)^-a is the integral of s^(a - 1) e^(-s (1 + r)) / Gamma(a) over s,
        and E[exp(-s |X_T|^2)] is known.
        """
        a, wide = self.strength, tf.cast(_squared_norm(x), tf.float64)
        step = 0.5 / max(a, 1) ** 0.5
        logs = np.arange(-15 - 20 / max(a, 0.01), np.log(2 * a + 40), step)
        s, left = np.exp(logs), self.total_time - tf.cast(t, tf.float64)
        widening = 1 + 4 * left * s
        terms = a * logs - s - 0.5 * self.dim * tf.math.log(widening) - s / widening * wide
        constant = a * math.log(2) - math.lgamma(a) + math.log(step)
        return tf.cast(-(tf.reduce_logsumexp(terms, axis=1) + constant) / a, x.dtype)


class AllenCahn(Benchmark):
    """X = sqrt(2) W, f = y - y^3, g = 1 / (offset + curvature |x|^2)."""

    total_time: Positive = 0.3
    offset: Positive = 2.0
    curvature: Positive = 0.4
    noise_scale: ClassVar[float] = math.sqrt(2)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return y - y * y * y

    def terminal(self, x: Tensor) -> Tensor:
        return 1 / (self.offset + self.curvature * _squared_norm(x))


class _GeometricBrownian(Benchmark):
    start: Positive = 100.0
    growth: Rate
    volatility: Annotated[Volatility, Field(gt=0)] = 0.2

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.growth * x

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.volatility * x

    def exact_step(self, t: Tensor, h: Tensor, x: Tensor, dw: Tensor) -> Tensor | None:
        kind = type(self)
        if (
            kind.drift is not _GeometricBrownian.drift
            or kind.diffusion is not _GeometricBrownian.diffusion
        ):
            return None  # a subclass has changed the law of X
        return x * tf.exp((self.growth - 0.5 * self.volatility**2) * h + self.volatility * dw)


class PricingDefaultRisk(_GeometricBrownian):
    """f = -((1 - recovery) Q(y) + rate) y, g = min x.

    The default intensity Q is `high_intensity` below `distressed_value`, `low_intensity` above
    `safe_value`, and linear between.
    """

    growth: Rate = 0.02
    rate: Rate = 0.02
    recovery: Annotated[Real, Field(ge=0, le=1)] = 2 / 3
    high_intensity: Real = 0.2
    low_intensity: Real = 0.02
    distressed_value: Real = 50.0
    safe_value: Real = 70.0

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        safety = (y - self.distressed_value) / (self.safe_value - self.distressed_value)
        drop = self.high_intensity - self.low_intensity
        intensity = self.high_intensity - drop * tf.clip_by_value(safety, 0.0, 1.0)
        return -((1 - self.recovery) * intensity + self.rate) * y

    def terminal(self, x: Tensor) -> Tensor:
        return tf.reduce_min(x, axis=1)


class PricingDiffRate(_GeometricBrownian):
    """f = -r y - (growth - r) p + (R - r)(p - y)^+, with p = sum(z) / volatility held in stock.

    g = (m - low_strike)^+ - 2 (m - high_strike)^+, with m = max x.
    """

    total_time: Positive = 0.5
    growth: Rate = 0.06
    lending_rate: Rate = 0.04
    borrowing_rate: Rate = 0.06
    low_strike: Real = 120.0
    high_strike: Real = 150.0
    convexity: ClassVar[Literal["convex"]] = "convex"

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        stock, r = tf.reduce_sum(z, axis=2) / self.volatility, self.lending_rate
        borrowed = tf.nn.relu(stock - y)
        return -r * y - (self.growth - r) * stock + (self.borrowing_rate - r) * borrowed

    def terminal(self, x: Tensor) -> Tensor:
        best = tf.reduce_max(x, axis=1)
        return tf.nn.relu(best - self.low_strike) - 2 * tf.nn.relu(best - self.high_strike)


class BurgersType(Benchmark):
    """X = d W, f = (y - (2 + d) / (2 d)) sum(z); the solution is sigmoid(t + mean x)."""

    dim: Dimension = 50
    total_time: Positive = 0.2

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return float(self.dim)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return (y - (2 + self.dim) / (2 * self.dim)) * tf.reduce_sum(z, axis=2)

    def terminal(self, x: Tensor) -> Tensor:
        return tf.sigmoid(self.total_time + tf.reduce_mean(x, axis=1))

    def exact(self, t: Tensor, x: Tensor) -> Tensor:
        return tf.sigmoid(t + tf.reduce_mean(x, axis=1))


class QuadraticGradient(Benchmark):
    """X = W, f = |z|^2 - |grad v|^2 - v_t - Laplace(v) / 2.

    The solution is v = sin(s^exponent), with s = T - t + |x|^2 / d.
    """

    exponent: Positive = 0.4

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        a, radius = self.exponent, _squared_norm(x) / self.dim
        s = self.total_time - t + radius
        inner = a * s ** (a - 1)
        v_s = tf.cos(s**a) * inner
        v_ss = v_s * (a - 1) / s - tf.sin(s**a) * inner**2
        # |grad s|^2 = 4 radius / d, and v_t = -v_s cancels the first half of the Laplacian.
        return _squared_norm(z[:, 0]) - (v_s**2 + 0.5 * v_ss) * 4 * radius / self.dim

    def terminal(self, x: Tensor) -> Tensor:
        return tf.sin((_squared_norm(x) / self.dim) ** self.exponent)

    def exact(self, t: Tensor, x: Tensor) -> Tensor:
        return tf.sin((self.total_time - t + _squared_norm(x) / self.dim) ** self.exponent)


class ReactionDiffusion(Benchmark):
    """X = W, f = min(1, (y - w)^2); the solution is w = level + sin(sum(x)/sqrt(d)) e^((t-T)/2)."""

    level: Real = 1.6

    def _wave(self, x: Tensor) -> Tensor:
        return tf.sin(tf.reduce_sum(x, axis=1, keepdims=True) / math.sqrt(self.dim))

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        w = self.level + self._wave(x) * tf.exp(0.5 * (t - self.total_time))
        return tf.minimum(tf.square(y - w), 1.0)

    def exact(self, t: Tensor, x: Tensor) -> Tensor:
        return self.level + self._wave(x) * tf.exp(0.5 * (t - self.total_time))

    def terminal(self, x: Tensor) -> Tensor:
        return self.level + self._wave(x)


BENCHMARKS: dict[str, type[Benchmark]] = {
    equation.__name__: equation
    for equation in (
        GeometricPutOption,
        BasketCallOption,
        HJBLQ,
        AllenCahn,
        PricingDefaultRisk,
        PricingDiffRate,
        BurgersType,
        QuadraticGradient,
        ReactionDiffusion,
    )
}
