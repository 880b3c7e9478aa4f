"""What the sample under a driver says of the bias, of Z_0, and of the bounds' validity."""

import dataclasses
import math

import numpy as np

from deepbsde_tf.core.backend import tf
from deepbsde_tf.solvers.bracket.bracket_scheme import BracketScheme
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.solvers.small_steps import limit_of
from deepbsde_tf.solvers.stopping.discretisation import StepBias
from deepbsde_tf.training.evaluation import Estimate

_MOST_NEGATIVE = 1e-4  # the share of steps whose weight may be negative
# The share of steps that may be truncated. Networks whose slopes are far off exceed it.
_MOST_TRUNCATED = 0.01


def with_driver_bias(bias: StepBias | None, found: dict[str, Estimate]) -> StepBias:
    """Add the bias of the driver's steps, which is taken out of the price."""
    bias, change = bias or StepBias(), limit_of(found)
    error = math.hypot(bias.error, change.error)
    return dataclasses.replace(bias, removed=-float(change.value), error=error)


def add_z0(scheme: BracketScheme, z0: Estimate, result: Result) -> None:
    """Delta from the sample's Z_0, which is far more exact than the first subnetwork's."""
    problem = scheme.traced()
    x0, basis = problem.x0[None], tf.eye(problem.noise_dim, dtype=scheme.dtype)[None]
    inverse = problem.gradient(problem.starts[0], x0, basis).numpy()[0, :, : problem.assets]
    result.delta, result.delta_std_error = z0.mean @ inverse, np.sqrt(z0.error**2 @ inverse**2)
    scheme.correct_z0(z0.mean)


def withdraw_false_bounds(
    scheme: BracketScheme, found: dict[str, Estimate], result: Result
) -> None:
    """Leave an estimate, and say why, where the bounds' conditions do not hold."""
    negative = float(found["negative weights"].mean)
    blown_up = found["runaway"].mean > 0 or found["truncated"].mean > _MOST_TRUNCATED
    if scheme.problem.convexity is None:
        cause = "the driver is not stated to be convex or concave; if it is, set `convexity`"
    elif negative > _MOST_NEGATIVE:
        cause = f"1 + h (f_y + f_z . beta) is negative on {negative:.2%} of the steps; raise steps"
    elif blown_up:
        cause = "the driver blows up the noise of some paths; raise iterations, or lower steps"
    else:
        return
    half_gap = 0.5 * abs(float(found["dual"].mean[0] - found["policy"].mean[0]))
    if not blown_up:
        result.std_error = math.hypot(result.std_error, half_gap)
    result.lower = result.upper = result.lower_std_error = result.upper_std_error = None
    result.interval = (None, None)
    result.warnings.append(f"The price is an estimate with no bounds, as {cause}.")
