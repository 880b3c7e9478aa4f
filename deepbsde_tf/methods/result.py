"""The numbers that a method reports."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from deepbsde_tf._backend import Array
from deepbsde_tf.engine.evaluation import Z95
from deepbsde_tf.parameters import Plain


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
    exercise_dates: Array | None = None
    exercise_probability: Array | None = None
    end_dates: Array | None = None
    end_probability: Array | None = None
    barrier_probability: float | None = None
    expected_life: float | None = None
    step_bias: float | None = None
    step_bias_std_error: float | None = None
    tolerance_reached: bool | None = None
    warnings: list[str] = field(default_factory=list)

    # Not reported, and known only while the run's process lasts.
    european = 0.0  # the value without early exercise, if the method came by it
    chunk_means = np.empty(0)  # of the price, in the order of their random numbers

    def set_greeks(self, found: dict[str, tuple[Array, Array]]) -> None:
        """From each one's value and standard error."""
        for name, (mean, error) in found.items():
            scalar = np.ndim(mean) == 0
            setattr(self, name, float(mean) if scalar else mean)
            setattr(self, f"{name}_std_error", float(error) if scalar else np.abs(error))

    def plain(self) -> Plain:
        """The fields as plain Python values."""
        values = {each.name: getattr(self, each.name) for each in fields(Result)}
        return {
            name: np.asarray(value).tolist() if isinstance(value, np.ndarray | tuple) else value
            for name, value in values.items()
        }


def width_of(result: Result) -> float:
    """Of the interval; where that lacks an end, of the price's own 95% interval."""
    low, high = result.interval
    return float(2 * Z95 * result.std_error if low is None or high is None else high - low)
