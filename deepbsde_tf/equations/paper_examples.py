"""The two examples of Gao, Gao, Hu and Zhu (arXiv:2210.04118), with the paper's constants."""

from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from deepbsde_tf.core.axes import normal_cdf
from deepbsde_tf.core.backend import Tensor, tf
from deepbsde_tf.core.limits import MAX_DATES
from deepbsde_tf.core.parameters import Positive, Rate, Volatility, Whole
from deepbsde_tf.equations.benchmark import Benchmark

_DATES = 10  # The periods of the paper's Bermudan options.
_LOWEST_PRICE = 1e-6  # This share of the spot floors a logarithm: an Euler step can go below zero.


class PaperOption(Benchmark):
    """An option on independent Black-Scholes assets: dX_j = r X_j dt + sigma X_j dW_j, f = -r y.

    X takes Euler steps, as in the paper.

    Args:
        dim: The number of assets.
        exercise: "european"; "bermudan", which is on the paper's dates k T / 10; or another number
            of equal periods. The holder may exercise today and at the end of each period.
        start: The spot of every asset.
        strike: The strike K.
        rate: The interest rate r.
        volatility: The volatility sigma.
        total_time: The maturity T.
    """

    exercise: Literal["european", "bermudan"] | Annotated[Whole, Field(ge=1, le=MAX_DATES)] = (
        "european"
    )
    start: Positive = 100.0
    strike: Positive = 100.0
    rate: Rate = 0.02
    volatility: Annotated[Volatility, Field(gt=0)] = 0.2
    convexity: ClassVar[Literal["convex"]] = "convex"

    @property
    def exercise_dates(self) -> tuple[float, ...]:  # type: ignore[override]
        if self.exercise == "european":
            return ()
        periods = _DATES if self.exercise == "bermudan" else self.exercise
        return tuple(np.linspace(0, self.total_time, periods + 1))

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.rate * x

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.volatility * x

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return -self.rate * y

    def obstacle(self, t: Tensor, x: Tensor) -> Tensor:
        return self.terminal(x)


class GeometricPutOption(PaperOption):
    """The put of Tables 1 and 2, with g(x) = (K - (x_1 ... x_d)^(1/d))^+.

    Example:
        bsde.solve(bsde.equations.GeometricPutOption(dim=20, exercise="bermudan"),
        method="backward")
    """

    def terminal(self, x: Tensor) -> Tensor:
        return tf.nn.relu(self.strike - self._geometric_mean(x))

    def _geometric_mean(self, x: Tensor) -> Tensor:
        logarithms = tf.math.log(tf.maximum(x / self.start, _LOWEST_PRICE))
        return self.start * tf.exp(tf.reduce_mean(logarithms, axis=1))

    def exact(self, t: Tensor, x: Tensor) -> Tensor | None:
        """Return Black's formula for the geometric mean, or None if the put is Bermudan."""
        if self.exercise != "european":
            return None
        left, variance = tf.maximum(self.total_time - t, 1e-12), self.volatility**2
        growth = self.rate - 0.5 * variance * (1 - 1 / self.dim)
        forward = self._geometric_mean(x) * tf.exp(growth * left)
        deviation = tf.sqrt(variance * left / self.dim)
        above = tf.math.log(forward / self.strike) / deviation + deviation / 2
        legs = self.strike * normal_cdf(deviation - above) - forward * normal_cdf(-above)
        return tf.exp(-self.rate * left) * legs


class BasketCallOption(PaperOption):
    """The call of Table 3, with g(x) = ((x_1 + ... + x_d) / d - K)^+."""

    def terminal(self, x: Tensor) -> Tensor:
        return tf.nn.relu(tf.reduce_mean(x, axis=1) - self.strike)
