"""From estimates on fresh paths to a price and its interval, exercise today included."""

import dataclasses
import math

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.solvers.result import ErrorParts, Result, width_of
from deepbsde_tf.solvers.stopping.discretisation import StepBias
from deepbsde_tf.solvers.stopping.lives import Lives, add_statistics, set_statistics
from deepbsde_tf.solvers.stopping.policy import PolicyScheme
from deepbsde_tf.solvers.stopping.problem import StoppingProblem
from deepbsde_tf.training.evaluation import Z95, Estimate, sampling_warnings
from deepbsde_tf.training.run import Run

# Rounding biases each simulated price by a few units in the last place, and an option levers that
# some thirty times. In float32 this is as large as the standard error of an easy trade.
_ROUNDINGS, _LEAST_ROUNDING = 256, 1e-10
DECISIVE = 4  # standard errors, by which a choice is certain
USUAL_WIDTH = 4.5e-4  # of the price: the interval for which a default run works hard
FINE_WIDTH = 1.2e-4  # of the price: the one beyond which it stops sampling
_FEWEST_PAIRED_CHUNKS = 8  # whose means show how the errors of two trades go together
_WIDE = 0.02  # of the price: an interval that draws a warning


def rounding(dtype: str) -> float:
    """The share of the price by which each end of an interval is widened."""
    return max(_ROUNDINGS * float(np.finfo(dtype).eps), _LEAST_ROUNDING)


def reachable(tolerance: float | None, dtype: str) -> bool:
    """Whether a tolerance leaves room beyond what rounding adds to an interval."""
    return tolerance is not None and tolerance > 2.2 * rounding(dtype)


def priced(
    problem: StoppingProblem,
    dtype: str,
    estimates: dict[str, Estimate],
    bias: StepBias | None = None,
) -> tuple[Result, int]:
    """`policy` and `dual` [right] are values of waiting; today's choice is by their means.

    The interval covers the `bias`, if one is given. Returns the rights that are left after today.
    """
    policy = estimates["policy"]
    # Without a choice there is no policy to get wrong, and one estimate serves both ends.
    dual = estimates.get("dual", None if problem.has_later_choice else policy)
    amount = None if problem.for_american else amount_today(problem, dtype)

    call = call_today(problem, dtype)
    covered, obliged = bias or StepBias(), problem.obliged(np.zeros(1))[0, -1]

    def best(values: Array) -> tuple[float, int]:
        """The value after today's choice, and the rights that are then left."""
        waiting, left = [0.0, *values.tolist()], problem.rights
        if waiting[-1] > call:
            waiting[-1], left = call, 0
        if amount is not None and (
            obliged or not problem.walk.prefers(waiting[-1], amount + waiting[-2])
        ):
            return amount + waiting[-2], problem.rights - 1
        return waiting[-1], left

    def bound(estimate: Estimate | None, side: int) -> tuple[float | None, ...]:
        """The value, its standard error, and the end of the interval."""
        if estimate is None:
            return None, None, None
        margin = covered.margin(estimate.widening * estimate.error, side)
        margin += rounding(dtype) * np.abs(policy.mean)
        (value, left), (end, _) = (
            best(estimate.mean),
            best(estimate.mean - covered.removed + side * margin),
        )
        floor = 0.0 if problem.never_negative else -np.inf
        error = (
            estimate.error[left - 1] if left else _error_of_exercise(problem, value, dual or policy)
        )
        return max(value, floor), float(error), max(end, floor)

    issuer = problem.claim.issuer_decides
    lower, upper = bound(dual if issuer else policy, -1), bound(policy if issuer else dual, 1)
    price, error, _ = upper if issuer else lower
    if "estimate" in estimates:  # under a driver, the policy's own value need not be a bound
        policy = dataclasses.replace(
            estimates["estimate"], mean=estimates["estimate"].mean - covered.removed
        )
        price, error, _ = bound(policy, 0)
        error = error and math.hypot(error, covered.error)
    result = Result(price=price, std_error=error, interval=(lower[2], upper[2]))
    result.lower, result.lower_std_error = lower[:2]
    result.upper, result.upper_std_error = upper[:2]
    result.variance, result.paths = float(policy.variance[-1]), policy.count
    if bias is not None:
        result.step_bias, result.step_bias_std_error = bias.mean, bias.error
    left = best(policy.mean)[1]
    if left:
        result.warnings += sampling_warnings(policy, left - 1)
        result.chunk_means = policy.chunk_means[:, left - 1]
    if dual is not None and "estimate" not in estimates and left == problem.rights:
        ends = {"low": (dual if issuer else policy, -1), "high": (policy if issuer else dual, 1)}
        for name, (estimate, side) in (ends | {"price": (policy, 0)}).items():
            means, errors = estimate.chunk_means, estimate.error
            sure = covered.margin(0 * errors, side) + rounding(dtype) * np.abs(policy.mean)
            if len(means) >= _FEWEST_PAIRED_CHUNKS:
                parts = ErrorParts.of(means[:, -1], errors[-1] * estimate.widening ** abs(side))
                end = (estimate.mean - covered.removed + side * (sure + Z95 * parts.bias))[-1]
                result.error_parts[name] = parts._replace(bias=end) if side else parts
    return result, left


def add_exercise_statistics(result: Result, scheme: PolicyScheme, left: int) -> None:
    """What becomes of the trade, which has so many rights `left` after today."""
    problem = scheme.problem
    if left:
        policy = scheme.policy(exercises_today=left < problem.rights)
        add_statistics(result, Lives(problem, scheme.times, scheme.plan, policy, scheme))
    else:
        is_called = problem.is_called_today(scheme.dtype, result.price)
        today = {"exercised": 0.0 * scheme.times, "called": 1.0 * (scheme.times == 0)}
        set_statistics(result, problem, scheme.times, today if is_called else {})


def amount_today(problem: StoppingProblem, dtype: str) -> float | None:
    """What using a right today pays; None if that is not allowed, or cannot be wise."""
    if not problem.exercisable(np.zeros(1))[0]:
        return None
    amount = float(problem.today(dtype)[0][0])
    return None if problem.never_negative and amount <= 0 else amount


def call_today(problem: StoppingProblem, dtype: str) -> float:
    """What a call today pays in a game; infinity if there is none."""
    may_call = problem.claim.is_game and problem.exercisable(np.zeros(1))[0]
    return float(problem.today(dtype, called=True)[0][0]) if may_call else math.inf


def _error_of_exercise(problem: StoppingProblem, amount: float, waiting: Estimate) -> float:
    """The error of exercising today: none, unless going on may be worth as much."""
    mean, error = float(waiting.mean[-1]), float(waiting.error[-1])
    is_wise = problem.claim.is_game or problem.walk.prefers(amount, mean)
    certain = is_wise and abs(amount - mean) > DECISIVE * error
    return 0.0 if certain else error


def settled_today(problem: StoppingProblem, dtype: str) -> Result | None:
    """The exact result of a contract that expires today or has ended; None for any other."""
    if problem.maturity > 0 and not problem.observed_today:
        return None
    (amount,), _, (ended,) = problem.today(dtype)
    if problem.maturity > 0 and not ended:
        return None
    value = 0.0 if ended else float(amount)
    result = Result(price=value, std_error=0.0, lower=value, upper=value, interval=(value, value))
    result.lower_std_error = result.upper_std_error = result.expected_life = 0.0
    result.exercise_dates = problem.dates
    result.exercise_probability = (problem.dates == 0) * float(value > 0)
    result.end_dates, result.end_probability = np.zeros(1), np.ones(1)
    if ended:
        result.warnings.append("The contract has already ended, and nothing more is paid.")
    return result


def meets_tolerance(result: Result, run: Run) -> bool:
    return bool(width_of(result) <= (run.plan.settings.tolerance or 0) * abs(result.price))


def judge_width(result: Result, run: Run, takes_tolerance: bool = True) -> None:
    """Say whether the interval is as narrow as was asked, or as a user would expect."""
    width, size, settings = width_of(result), abs(result.price), run.plan.settings
    shown = f"{width / size:.3%} of the price" if size else f"{width:.2g}"
    if settings.tolerance:
        result.tolerance_reached = meets_tolerance(result, run)
        cause = f" within the time limit of {run.plan.time_limit:g} s" if run.cut_short else ""
        fix = ""
        if not reachable(settings.tolerance, settings.dtype):
            least = 2 * rounding(settings.dtype)
            fix = f" Rounding in {settings.dtype} alone takes {least:.1g}"
            fix += "; use dtype float64." if settings.dtype == "float32" else "."
        if not result.tolerance_reached:
            result.warnings.append(
                f"The tolerance {settings.tolerance:g} was not reached{cause}: the width is "
                f"{shown}.{fix}"
            )
    elif width > _WIDE * size:
        fix = "set a tolerance or raise" if takes_tolerance else "raise"
        result.warnings.append(
            f"The interval is wide ({shown}). It still holds; to narrow it, {fix} "
            f"{'time_limit' if run.cut_short else 'iterations and paths'}."
        )
