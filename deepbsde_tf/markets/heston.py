"""Heston's stochastic volatility model."""

from collections.abc import Hashable
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, Field

from deepbsde_tf._backend import Array, Tensor, like, tf
from deepbsde_tf.markets.base import Market
from deepbsde_tf.parameters import NonNegative, Parameters, Positive, Rate, Real, Volatility

_TINY = 1e-12
_SWITCH = 1.5  # Andersen's value of psi at which the quadratic law gives way to the exponential


def _plausible_variance(value: float) -> float:
    if value >= 4:
        raise ValueError(
            f"{value:g} is a volatility of {value**0.5:.0%} and looks like a percentage; "
            "a volatility of 20% is a variance of 0.04"
        )
    return value


Variance = Annotated[NonNegative, AfterValidator(_plausible_variance)]


class Heston(Parameters, Market):
    """dS / S = (r - q) dt + sqrt(v) dB and dv = kappa (theta - v) dt + eta sqrt(v) dW.

    The state is (S, v). Steps follow the quadratic-exponential scheme of Andersen (2008), which
    keeps v at or above zero whether or not the Feller condition holds.
    """

    spot: Positive
    rate: Rate
    dividend: Rate = 0.0
    variance: Variance
    mean_reversion: NonNegative
    long_variance: Variance
    vol_of_variance: Volatility
    spot_variance_correlation: Annotated[Real, Field(ge=-1, le=1)]

    @property
    def x0(self) -> Array:
        return np.array([self.spot, self.variance])

    def shape(self) -> Hashable:
        return self

    def asset_count(self) -> int:
        return 1

    def loadings(self) -> Array:
        rho = self.spot_variance_correlation
        return np.array([[np.sqrt(1 - rho**2), rho], [0.0, 1.0]])

    def step(self, t: Tensor, h: Tensor, x: Tensor, xi: Tensor) -> Tensor:
        spot, v = x[:, :1], x[:, 1:]
        kappa, theta = max(self.mean_reversion, 1e-6), self.long_variance
        eta, rho = max(self.vol_of_variance, 1e-4), self.spot_variance_correlation
        pull = -tf.math.expm1(-kappa * h)
        mean = tf.maximum(v + (theta - v) * pull, _TINY)
        spread = eta**2 * pull / kappa * (v * (1 - pull) + 0.5 * theta * pull)
        surprise = mean * _relative_surprise(spread / mean / mean, xi[:, 1:])
        next_v = tf.maximum(mean + surprise, 0.0)
        integral = 0.5 * h * (v + next_v)
        log_return = (
            (like(self.rate, x) - self.dividend) * h
            - 0.5 * integral
            + rho / eta * (1 + 0.5 * kappa * h) * surprise
            + tf.sqrt((1 - rho**2) * integral + _TINY) * xi[:, :1]
        )
        return tf.concat([spot * tf.exp(log_return), next_v], axis=1)

    def discount(self, t: Tensor, h: Tensor, x: Tensor) -> Tensor:
        return tf.exp(-like(self.rate, x) * h)

    def local_volatility(self, t: Tensor, x: Tensor) -> Tensor:
        # The floor stands for the variance that builds up within a step from v = 0.
        root = tf.sqrt(x[:, 1:] + 0.01 * self.long_variance + _TINY)
        return tf.concat([root * x[:, :1], root * self.vol_of_variance], axis=1)

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        return tf.concat([tf.math.log(x[:, :1]), tf.sqrt(x[:, 1:] + _TINY)], axis=1)

    def bump_shapes(self) -> dict[str, tuple[int, ...]]:
        return {"vega": (1,), "rho": ()}

    def bumped(self, x0: Tensor, bumps: dict[str, Tensor]) -> tuple[Market, Tensor]:
        """Vega is the sensitivity to today's volatility, sqrt(v)."""
        start = x0 + like([0.0, 2 * self.variance**0.5], x0) * bumps["vega"]
        return self.with_numbers({"rate": self.rate + bumps["rho"]}), start


def _relative_surprise(psi: Tensor, xi: Tensor) -> Tensor:
    """v' / E[v'] - 1, with mean 0 and variance psi, from a standard normal xi."""
    # Each branch gets a psi from its own range, so that neither puts NaN into a gradient.
    inverse = 2 / tf.clip_by_value(psi, _TINY, _SWITCH)
    b_squared = inverse - 1 + tf.sqrt(inverse) * tf.sqrt(inverse - 1)
    quadratic = (2 * tf.sqrt(b_squared) * xi + xi * xi - 1) / (1 + b_squared)
    positive = 2 / (1 + tf.clip_by_value(psi, _SWITCH, 1 / _TINY))
    tail = 0.5 * tf.math.erfc(xi * 0.5**0.5)
    exponential = tf.nn.relu(tf.math.log(positive / tail)) / positive - 1
    return tf.where(psi <= _SWITCH, quadratic, exponential)
