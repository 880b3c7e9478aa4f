"""The numbers that a method reports."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np

from deepbsde_tf.core import pillars
from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.parameters import Plain
from deepbsde_tf.training.evaluation import Z95

SCRAMBLES = 32  # or groups of random numbers. Number k of every trade draws on the same ones


class ErrorParts(NamedTuple):
    """An estimate's error, in the parts that a sum over trades needs."""

    draws: Array  # [group, ...]: whose squares add up to the variance of sampling
    bias: Array  # what may be off whatever the sample

    @classmethod
    def of(cls, means: Array, error: Array | float, bias: Array | float = 0.0) -> "ErrorParts":
        """From independent `means` [draw, ...] whose mean has this standard `error`."""
        draws = np.zeros((min(len(means), SCRAMBLES), *means.shape[1:]))
        np.add.at(draws, np.arange(len(means)) % SCRAMBLES, means - means.mean(axis=0))
        size = np.linalg.norm(draws, axis=0)
        unexplained = np.where(size > 0, 0.0, error)
        return cls(draws * error / np.where(size > 0, size, 1), np.hypot(bias, unexplained))

    @property
    def error(self) -> Array:
        return np.asarray(np.hypot(np.linalg.norm(self.draws, axis=0), self.bias))


@dataclass(kw_only=True, repr=False, eq=False)
class Result:
    """Estimates with their standard errors; None where the method gives none."""

    price: Any  # a float; an array if Y has several components
    std_error: Any
    lower: float | None = None
    lower_std_error: float | None = None
    upper: float | None = None
    upper_std_error: float | None = None
    interval: tuple[float | None, float | None] = (None, None)
    variance: float = 0.0
    paths: int = 0
    y0: Any = None  # An equation's: the scheme's own Y_0, beside our estimate `price`.
    y0_error: Any = None  # With an `exact` solution: the distance of `y0` from the truth.
    y_error: Any = None  # Likewise sup E|Y - Y^pi|^2.
    z_error: Any = None  # Likewise the integral of E|Z - Z^pi|^2.
    delta: Array | None = None
    delta_std_error: Array | None = None
    vega: Array | None = None
    vega_std_error: Array | None = None
    rho: float | None = None
    rho_std_error: float | None = None
    gamma: Array | None = None
    gamma_std_error: Array | None = None
    theta: float | None = None
    theta_std_error: float | None = None
    cega: Array | None = None
    cega_std_error: Array | None = None
    delta_sticky_strike: Array | None = None
    delta_sticky_strike_std_error: Array | None = None
    delta_sticky_moneyness: Array | None = None
    delta_sticky_moneyness_std_error: Array | None = None
    delta_local_volatility: Array | None = None
    delta_local_volatility_std_error: Array | None = None
    gamma_local_volatility: Array | None = None
    gamma_local_volatility_std_error: Array | None = None
    theta_local_volatility: float | None = None
    theta_local_volatility_std_error: float | None = None
    dividend_rho: Array | None = None
    dividend_rho_std_error: Array | None = None
    vega_buckets: Array | None = None  # `plain` makes rows of these four
    vega_buckets_std_error: Array | None = None
    rho_buckets: Array | None = None
    rho_buckets_std_error: Array | None = None
    exercise_dates: Array | None = None
    exercise_probability: Array | None = None
    issuer_exercise_probability: Array | None = None  # in a game
    end_dates: Array | None = None
    end_probability: Array | None = None
    barrier_probability: float | None = None
    expected_life: float | None = None
    step_bias: Any = None  # like `price`
    step_bias_std_error: Any = None
    tolerance_reached: bool | None = None
    warnings: list[str] = field(default_factory=list)

    # Not reported, and known only while the run's process lasts.
    spread = np.zeros(1)  # of an equation's outcomes, [value]
    european = 0.0  # the value without early exercise, if the method came by it
    error_on_grid = None  # `std_error` as it was before it came to include `step_bias`
    chunk_means = np.empty(0)  # of the price, in the order of their random numbers
    # By key. Under "low" and "high" the bias is the end itself, without its margin for sampling.
    error_parts: dict[str, ErrorParts] = field(default_factory=dict, init=False)

    def set_greeks(self, found: dict[str, tuple[Array, Array]]) -> None:
        """From each one's value and standard error."""
        for name, (mean, error) in found.items():
            self.error_parts.pop(name, None)
            scalar = np.ndim(mean) == 0
            setattr(self, name, float(mean) if scalar else mean)
            setattr(self, f"{name}_std_error", float(error) if scalar else np.abs(error))

    def plain_error_parts(self) -> Plain:
        return {k: [np.asarray(x).tolist() for x in parts] for k, parts in self.error_parts.items()}

    def plain(self, assets: Sequence[str] = ()) -> Plain:
        """The fields as plain Python values."""
        values = {each.name: getattr(self, each.name) for each in fields(Result) if each.init}
        for name in pillars.NAMES:
            errors = values.pop(f"{name}_std_error")
            values[name] = None if errors is None else pillars.as_rows(values[name], errors, assets)
        return {
            name: np.asarray(value).tolist() if isinstance(value, np.ndarray | tuple) else value
            for name, value in values.items()
        }

    @classmethod
    def from_plain(cls, plain: Plain) -> "Result":
        """What an earlier release did not report is None."""
        values: Plain = {each.name: plain.get(each.name) for each in fields(cls) if each.init}
        for name in (name for name in pillars.NAMES if values[name]):
            values[name], values[f"{name}_std_error"] = pillars.from_rows(plain[name])
        values = {k: np.array(v) if isinstance(v, list) else v for k, v in values.items()}
        values |= {"interval": tuple(plain["interval"]), "warnings": plain["warnings"]}
        return cls(**values)


def width_of(result: Result) -> float:
    """Of the interval; where that lacks an end, of the price's own 95% interval."""
    low, high = result.interval
    error = np.max(result.std_error)
    return float(2 * Z95 * error if low is None or high is None else high - low)


def is_exercised_today(result: Result) -> bool:
    """Whether the policy uses a right today."""
    dates, chances = result.exercise_dates, result.exercise_probability
    if dates is None or chances is None or not len(dates):
        return False
    return bool(dates[0] == 0 and chances[0] == 1)
