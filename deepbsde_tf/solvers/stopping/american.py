"""American exercise, extrapolated from three Bermudan schedules."""

import dataclasses
import math

import numpy as np

from deepbsde_tf.core import extrapolation
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.solvers.stopping.problem import PERIODS
from deepbsde_tf.training.settings import GREEK_KEYS


def extrapolate(legs: list[Result]) -> Result:
    """Take three independent Bermudan prices to the limit of many dates.

    The order is 1 where the value meets the payoff smoothly, and 1/2 where the payoff jumps at the
    boundary. The legs are values of waiting, since exercise today would hide their convergence.
    The error joins that of the extrapolation, what the policies may have lost, and the
    discretisation bias.
    """
    _, middle, fine = legs
    result = dataclasses.replace(fine, upper=None, upper_std_error=None)
    result.interval = (fine.interval[0], None)
    errors = np.array([np.hypot(leg.std_error, _half_gap(leg)) for leg in legs])
    limit = extrapolation.extrapolate([leg.price for leg in legs], np.diag(errors**2))
    # More dates are never worth less; noise must not take the estimate below what they gave.
    result.price = max(float(limit.value), fine.european, *(leg.price for leg in legs))
    result.std_error = math.hypot(limit.error, fine.step_bias or 0.0)
    allow_for_greeks_of(middle, result)
    result.warnings = [
        f"American exercise is extrapolated from Bermudan schedules of {PERIODS[0]}, {PERIODS[1]} "
        f"and {PERIODS[2]} periods, with a measured order of {limit.order:.2g}. The price is "
        "an estimate with no upper bound, and its error includes the extrapolation. The lower "
        "bound, Greeks and policy are those of the finest schedule.",
        *fine.warnings,
    ]
    return result


def allow_for_greeks_of(other: Result, result: Result) -> None:
    """Add to the error of each of the result's Greeks its distance from the other's."""
    for name in GREEK_KEYS:
        own, others = getattr(result, name), getattr(other, name)
        if own is not None and others is not None:
            error = np.hypot(getattr(result, f"{name}_std_error"), own - others)
            setattr(result, f"{name}_std_error", error if np.ndim(own) else float(error))


def _half_gap(leg: Result) -> float:
    """How far a policy may fall short of its schedule's value: taken as half the gap."""
    return 0.0 if leg.upper is None else 0.5 * max(leg.upper - leg.price, 0.0)
