"""Heston's stochastic volatility model."""

from functools import cached_property
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.backend import Array, Tensor
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import (
    USUAL_VOLATILITY,
    NonNegative,
    Positive,
    Real,
    Volatility,
    share,
)
from deepbsde_tf.core.reuse.numeric import Numbers, is_user_defined
from deepbsde_tf.desk.markets.curves import RateOrCurve, accumulated, forward_rates
from deepbsde_tf.desk.markets.jumping import Jumping
from deepbsde_tf.desk.markets.market import Market
from deepbsde_tf.desk.markets.normal_tail import upper_tail
from deepbsde_tf.desk.schema.doubts import Doubt

_TINY = 1e-12
_SWITCH = 1.5  # Andersen's value of psi at which the quadratic law gives way to the exponential
_FINITE = 0.8  # of the largest power of exp(v') whose mean exists: the most that a step uses
_RUNAWAY = 3.0  # standard deviations of ln S by maturity
_STEPS_A_SWING, _MOST_FOR_SWINGS = 2, 160
_PARAMETERS = ("variance", "mean_reversion", "long_variance", "vol_of_variance")


def _plausible_variance(value: float) -> float:
    if value >= 4:
        raise ValueError(
            f"{value:g} is a volatility of {value**0.5:.0%} and looks like a percentage; "
            "a volatility of 20% is a variance of 0.04"
        )
    return value


Variance = Annotated[NonNegative, share(), AfterValidator(_plausible_variance)]


class Heston(Jumping):
    """dS / S = (r - q) dt + sqrt(v) dB and dv = kappa (theta - v) dt + eta sqrt(v) dW.

    The state is (S, v). Steps follow the quadratic-exponential scheme of Andersen (2008), which
    keeps v at or above zero whether or not the Feller condition holds, with his correction that
    makes the discounted price an exact martingale. With `jumps`, it is the model of Bates.
    """

    spot: Positive
    dividend: RateOrCurve = 0.0
    variance: Variance
    mean_reversion: NonNegative
    long_variance: Variance
    vol_of_variance: Volatility
    spot_variance_correlation: Annotated[Real, Field(ge=-1, le=1), share()]

    @model_validator(mode="after")
    def _have_jumps_for_one_asset(self) -> Self:
        _ = self.jump_law
        return self

    @property
    def x0(self) -> Array:
        return np.array([self.spot, self.variance])

    def asset_count(self) -> int:
        return 1

    @cached_property
    def root(self) -> Array:
        rho = self.spot_variance_correlation
        return np.array([[np.sqrt(1 - rho**2), rho], [0.0, 1.0]])

    def loadings(self) -> Array:
        return self.root

    def numbers(self) -> Numbers:
        return super().numbers() | {name: getattr(self, name) for name in (*_PARAMETERS, "root")}

    def default_steps(self, maturity: float) -> int:
        """The variance swings by its own size in a time of about v / eta^2.

        On longer steps the bias may change its sign as they shrink, and two grids then miss it.
        """
        decay = max(self.mean_reversion * maturity, _TINY)
        kept = -np.expm1(-decay) / decay
        mean = max(self.long_variance + kept * (self.variance - self.long_variance), _TINY)
        steps = np.ceil(_STEPS_A_SWING * maturity * self.vol_of_variance**2 / mean)
        return max(super().default_steps(maturity), int(min(steps, _MOST_FOR_SWINGS)))

    def grids_drift_apart(self) -> bool:
        """They do once the variance has been near zero."""
        return True

    def _moves(self, h: Tensor, x: Tensor, xi: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """ln of the price's move with its carry taken out, E[v'], and v' - E[v']: each [row, 1]."""
        v, theta, root = x[:, 1:], like(self.long_variance, x), like(self.root, x)
        kappa = ops.maximum(like(self.mean_reversion, x), 1e-6)
        eta, apart, rho = ops.maximum(like(self.vol_of_variance, x), 1e-4), root[0, 0], root[0, 1]
        pull = -ops.expm1(-kappa * h)
        mean = ops.maximum(v + (theta - v) * pull, _TINY)
        psi = eta * eta * pull / kappa * (v * (1 - pull) + 0.5 * theta * pull) / mean / mean
        power = mean * (rho / eta * (1 + 0.5 * kappa * h) - 0.25 * rho * rho * h)
        surprise, leverage = _variance_step(psi, power, xi[:, 1:])
        own = apart * apart * 0.5 * h * ops.maximum(v + mean * (1 + surprise), 0.0) + _TINY
        return leverage + ops.sqrt(own) * xi[:, :1] - 0.5 * own, mean, mean * surprise

    def volatility_integral(self, t: Tensor, h: Tensor, x: Tensor) -> Tensor:
        return h * ops.sqrt(x[:, 1:] + _TINY)

    def step(self, t: Tensor, h: Tensor, x: Tensor, xi: Tensor) -> Tensor:
        log_move, mean, surprise = self._moves(h, x, xi)
        spot = self.after_dividends(t, h, x[:, :1] * ops.exp(self.growth(t, h, x) + log_move))
        return ops.concat([spot, ops.maximum(mean + surprise, 0.0)])

    def innovation(self, t: Tensor, h: Tensor, x: Tensor, xi: Tensor) -> Tensor:
        """The true increments: a first-order one would leave the price's heavy tail unhedged."""
        log_move, _, surprise = self._moves(h, x, xi)
        return ops.concat([x[:, :1] * (ops.exp(log_move) - 1), surprise])

    def runaway_price(self, maturity: float) -> float:
        """Price and variance can drive each other up, until the price has no second moment."""
        deviation = (max(self.variance, self.long_variance) * maturity) ** 0.5
        growth = max(accumulated(forward_rates(self.rate), np.array([maturity]))[0, 0], 0)
        return float(self.spot * np.exp(growth + _RUNAWAY * deviation))

    def local_volatility(self, t: Tensor, x: Tensor) -> Tensor:
        # The floor stands for the variance that builds up within a step from v = 0.
        root = ops.sqrt(x[:, 1:] + 0.01 * like(self.long_variance, x) + _TINY)
        return ops.concat([root * x[:, :1], root * like(self.vol_of_variance, x)])

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        log_spot = ops.log(ops.maximum(x[:, :1], 1e-30))
        return ops.concat([log_spot, ops.sqrt(x[:, 1:] + _TINY)])

    def bump_shapes(self) -> dict[str, tuple[int, ...]]:
        return {"vega": (1,), "rho": ()}

    def plain_deltas(self) -> tuple[str, ...]:
        """The smile moves with the spot."""
        return () if is_user_defined(self) else ("delta_sticky_moneyness",)

    def bumped(self, x0: Tensor, bumps: dict[str, Tensor]) -> tuple[Market, Tensor]:
        """Vega is the sensitivity to today's volatility, sqrt(v)."""
        if "vega" in bumps:
            x0 = x0 + like([0.0, 2.0], x0) * ops.sqrt(like(self.variance, x0)) * bumps["vega"]
        return self.with_curve_bumps(bumps), x0

    def shifted(self, spot: float, volatility: float) -> Market:
        today = self.variance**0.5 + volatility
        if today < 0:
            raise InputError(f"volatility: the shift takes today's {self.variance**0.5:g} below 0")
        return self.replace(spot=self.spot * (1 + spot), variance=today**2)

    def caveats(self) -> list[str]:
        variances = {name: getattr(self, name) for name in ("variance", "long_variance")}
        return super().caveats() + [
            Doubt(
                name,
                f"{value:g} is a volatility of {value**0.5:.0%}; for {value:g}% write "
                f"{value / 100:g}",
                is_confirmable=True,
            )
            for name, value in variances.items()
            if value > USUAL_VOLATILITY**2 / 2
        ]


def _variance_step(psi: Tensor, power: Tensor, xi: Tensor) -> tuple[Tensor, Tensor]:
    """s = v' / E[v'] - 1, with mean 0 and variance psi; and power s - ln E[exp(power s)]."""
    # Each branch gets a psi from its own range, so that neither puts NaN into a gradient.
    inverse = 2 / ops.clip(psi, _TINY, _SWITCH)
    b_squared = inverse - 1 + ops.sqrt(inverse) * ops.sqrt(inverse - 1)
    quadratic = (2 * ops.sqrt(b_squared) * xi + xi * xi - 1) / (1 + b_squared)
    a = ops.minimum(power / (1 + b_squared), 0.5 * _FINITE)
    log_mean = 2 * a * a * b_squared / (1 - 2 * a) - a - 0.5 * ops.log1p(-2 * a)
    by_quadratic = a * (1 + b_squared) * quadratic - log_mean

    positive = 2 / (1 + ops.clip(psi, _SWITCH, 1 / _TINY))
    # `positive` is at most 0.8, so the result is 0 wherever `upper_tail` clips a low xi.
    exponential = ops.relu(ops.log(positive / upper_tail(xi))) / positive
    c = ops.minimum(power, _FINITE * positive)
    by_exponential = c * exponential - ops.log1p(positive * c / (positive - c))
    low = psi <= _SWITCH
    return ops.where(low, quadratic, exponential - 1), ops.where(low, by_quadratic, by_exponential)
