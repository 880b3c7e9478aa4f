"""The LIBOR market model under the spot measure."""

from collections.abc import Hashable
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from deepbsde_tf._backend import Array, Tensor, like, tf
from deepbsde_tf.errors import InputError
from deepbsde_tf.limits import MAX_ASSETS
from deepbsde_tf.markets.base import Market
from deepbsde_tf.markets.correlation import unit_rows
from deepbsde_tf.parameters import (
    Listed,
    NonNegative,
    Parameters,
    Positive,
    Rate,
    Volatility,
    Whole,
    one_each,
)

_SLACK = 1e-3  # in periods: absorbs the rounding of a reset date in float32
Count = Annotated[Whole, Field(ge=1, le=MAX_ASSETS)]


class LiborMarket(Parameters, Market):
    """Shifted lognormal simple forward rates F_j, each for the period from T_j = j period.

    d(F_j + shift) / (F_j + shift) = mu_j dt + volatility_j (L dW)_j until T_j. L holds the
    leading `factors` principal components of exp(-correlation_decay |T_j - T_k|).
    """

    periods: Count | None = None
    period: Positive = 0.25
    forward: Annotated[tuple[Rate, ...], Listed]
    volatility: Annotated[tuple[Volatility, ...], Listed]
    shift: Annotated[Rate, Field(ge=0)] = 0.0
    correlation_decay: NonNegative = 0.1
    factors: Count = 3

    @model_validator(mode="after")
    def _give_each_period_its_parameters(self) -> Self:
        count = self.periods or max(len(self.forward), len(self.volatility))
        if not 2 <= count <= MAX_ASSETS:
            raise InputError(f"periods: the curve needs 2 to {MAX_ASSETS} of them (got {count})")
        if "factors" in self.model_fields_set and self.factors > count:
            raise InputError(f"factors: {self.factors} is more than the {count} forward rates")
        self._settle(
            periods=count,
            factors=min(self.factors, count),
            forward=one_each("forward", self.forward, count, "periods"),
            volatility=one_each("volatility", self.volatility, count, "periods"),
        )
        if min(self.forward) + self.shift <= 0:
            raise InputError(f"forward: {min(self.forward):g} needs a shift that lifts it above 0")
        if self.shift * self.period >= 1:
            raise InputError("shift: must be below 1 / period, or bond prices can turn negative")
        return self

    @property
    def x0(self) -> Array:
        return np.array(self.forward)

    @property
    def resets(self) -> Array:
        """T_j, the time at which each forward rate is fixed."""
        return self.period * np.arange(len(self.forward))

    def loadings(self) -> Array:
        distance = np.abs(self.resets[:, None] - self.resets)
        values, vectors = np.linalg.eigh(np.exp(-self.correlation_decay * distance))
        leading = (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1][:, : self.factors]
        # LAPACK's choice of sign must not change what a saved run means.
        return unit_rows(leading * np.where(leading[0] < 0, -1, 1) + 1e-12)

    def shape(self) -> Hashable:
        return self

    def default_steps(self, maturity: float) -> int:
        return int(np.ceil(4 * maturity - _SLACK))

    def _alive(self, t: Tensor, x: Tensor) -> Tensor:
        """1 for the rates that are fixed after t, else 0."""
        return like(like(self.resets, x) > t + _SLACK * self.period, x)

    def step(self, t: Tensor, h: Tensor, x: Tensor, xi: Tensor) -> Tensor:
        """A predictor-corrector step in ln(F + shift), with the drift

        mu_j = sigma_j sum_{k <= j, alive} rho_jk sigma_k period (F_k + shift) / (1 + period F_k).
        """
        loadings, sigma = self.loadings(), like(self.volatility, x) * self._alive(t, x)
        earlier = like(np.triu(loadings @ loadings.T), x)
        noise = sigma * tf.sqrt(h) * self.correlate(xi) - 0.5 * sigma * sigma * h

        def drift(forward: Tensor) -> Tensor:
            weight = self.period * (forward + self.shift) / (1 + self.period * forward)
            return sigma * ((sigma * weight) @ earlier)

        def moved(mu: Tensor) -> Tensor:
            # The spot measure lets rare paths explode; their discount factor is then zero anyway.
            return tf.minimum((x + self.shift) * tf.exp(mu * h + noise) - self.shift, 1e3)

        first = drift(x)
        return moved(0.5 * (first + drift(moved(first))))

    def discount(self, t: Tensor, h: Tensor, x: Tensor) -> Tensor:
        """(1 + period F)^(-h / period), at the rate that was fixed last."""
        current = self._alive(t - self.period, x) - self._alive(t, x)
        rate = tf.reduce_sum(current * x, axis=1, keepdims=True)
        return tf.exp(-h / self.period * tf.math.log1p(self.period * rate))

    def local_volatility(self, t: Tensor, x: Tensor) -> Tensor:
        return like(self.volatility, x) * self._alive(t, x) * (x + self.shift)

    def fixed_times(self, dates: Array) -> Array:
        if dates[-1] > self.resets[-1] + 1e-9:
            raise InputError(
                f"maturity: the last exercise date must be {self.resets[-1]:g} or earlier, "
                f"one period before the curve ends (got {dates[-1]:g})"
            )
        index = np.rint(dates / self.period).astype(int)
        for date in dates[np.abs(dates - self.resets[index]) > 1e-9]:
            raise InputError(
                f"exercise: {date:g} is not a reset date (a multiple of period {self.period:g})"
            )
        times = self.resets[: index[-1] + 1]
        times[index] = dates
        return times

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        return self._alive(t - self.period, x) * tf.math.log(tf.maximum(x + self.shift, 1e-9))

    def bump_shapes(self) -> dict[str, tuple[int, ...]]:
        return {"vega": (len(self.forward),)}

    def bumped(self, x0: Tensor, bumps: dict[str, Tensor]) -> tuple[Market, Tensor]:
        volatility = like(self.volatility, x0) + bumps["vega"]
        return self.with_numbers({"volatility": volatility}), x0
