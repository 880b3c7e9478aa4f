"""From a policy's estimates on fresh paths to a result, exercise today included."""

import dataclasses
import math

import numpy as np

from deepbsde_tf._backend import Array, Tensor, compiled, tf
from deepbsde_tf.engine.evaluation import Estimate, Evaluator
from deepbsde_tf.engine.run import Run
from deepbsde_tf.engine.scheme import Columns
from deepbsde_tf.engine.streams import Stream
from deepbsde_tf.methods.discretisation import StepBias
from deepbsde_tf.methods.policy import PolicyScheme
from deepbsde_tf.methods.result import Result, width_of
from deepbsde_tf.options.timeline import among
from deepbsde_tf.simulation.resolved import ResolvedTrade
from deepbsde_tf.simulation.traced import TracedTrade
from deepbsde_tf.stages import Paths
from deepbsde_tf.tensors import like

# Rounding biases each simulated price by a few units in the last place, and an option levers that
# some thirty times. In float32 this is as large as the standard error of an easy trade.
_ROUNDINGS = 256
_FEWEST_CARRIERS = 4  # paths that make up the variance, below which it is mostly unseen
_STATISTICS_CHUNKS = 32
_BEYOND_DOUBT = 4  # standard errors
_WIDE = 0.02  # of the price: an interval that draws a warning


def rounding(dtype: str) -> float:
    """The share of the price by which each end of an interval is widened."""
    return _ROUNDINGS * float(np.finfo(dtype).eps)


def reachable(tolerance: float | None, dtype: str) -> bool:
    """Whether a tolerance leaves room beyond what rounding adds to an interval."""
    return tolerance is not None and tolerance > 2.2 * rounding(dtype)


def followed(problem: TracedTrade, paths: Paths, stops: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Follow the policy forward, in masks of 1 and 0 that are all 0 once the contract has ended.

    They say how many rights arrive at the next date [time, path, right], where a right is used
    [time, path], and where the contract goes on after that [time, path].
    """
    survival = paths.detail.survival
    survival = tf.ones_like(paths.discounts) if survival is None else survival

    def forward(before: tuple[Tensor, ...], at: tuple[Tensor, Tensor]) -> tuple[Tensor, ...]:
        (left, _, _), (stop, survives) = before, at  # `left` [path, right] marks the rights left
        using = left * like(stop, left)
        left += tf.pad(using[:, 1:], [[0, 0], [0, 1]]) - using
        return left * survives[:, None], tf.reduce_sum(using, 1), tf.reduce_sum(left, 1)

    zeros = tf.zeros_like(survival[0])
    start = zeros[:, None] + like(np.arange(problem.rights) == problem.rights - 1, zeros)
    left, used, going = tf.scan(forward, (stops, survival), (start, zeros, zeros))
    return left, used, going


def exercise_statistics(problem: TracedTrade, paths: Paths, stops: Tensor) -> Columns:
    """Means over the paths, [1, ...]: who exercises and ends when, touches, and lives how long."""
    detail, (_, used, going) = paths.detail, followed(problem, paths, stops)
    arrived = going if detail.survival is None else going * detail.survival
    date = problem.last_date
    amounts = (
        problem.walk.amount(hook, date, paths.x[-1]) for hook in ("exercise_value", "redemption")
    )
    last = arrived[-1] * like(problem.walk.prefers(*amounts), going)
    lived = problem.lengths[:, None] if detail.lived is None else detail.lived
    columns = {
        "exercised": tf.concat([used, last[None]], axis=0),
        "going": going,
        "life": tf.reduce_sum(going * lived, axis=0),
    }
    if detail.touched is not None:
        columns["touched"] = tf.reduce_max(going * detail.touched, axis=0)
    return {name: tf.reduce_mean(values, axis=-1)[None] for name, values in columns.items()}


def policy_result(
    scheme: PolicyScheme, run: Run, estimates: dict[str, Estimate], bias: StepBias | None = None
) -> Result:
    """`policy` and `dual` [right] are values of waiting; today's choice is by their means.

    The interval covers the `bias`, if one is given.
    """
    problem, policy = scheme.problem, estimates["policy"]
    # Without a choice there is no policy to get wrong, and one estimate serves both ends.
    dual = estimates.get("dual", None if scheme.exercisable[1:-1].any() else policy)
    amount = None if problem.for_american else amount_today(problem, scheme.dtype)

    covered = bias or StepBias()

    def best(values: Array) -> tuple[float, int]:
        """The value after today's choice, and the rights that are then left."""
        waiting = [0.0, *values.tolist()]
        if amount is not None and not problem.walk.prefers(waiting[-1], amount + waiting[-2]):
            return amount + waiting[-2], problem.rights - 1
        return waiting[-1], problem.rights

    def bound(estimate: Estimate | None, side: int) -> tuple[float | None, ...]:
        """The value, its standard error, and the end of the interval."""
        if estimate is None:
            return None, None, None
        margin = covered.margin(estimate.error, side)
        margin += rounding(scheme.dtype) * np.abs(policy.mean)
        (value, left), (end, _) = (
            best(estimate.mean),
            best(estimate.mean - covered.removed + side * margin),
        )
        floor = 0.0 if problem.never_negative else -np.inf
        error = (
            estimate.error[left - 1] if left else _doubt_of_exercise(problem, value, dual or policy)
        )
        return max(value, floor), float(error), max(end, floor)

    issuer = problem.contract.issuer_decides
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
    if left < problem.rights:
        scheme.exercises_today.assign(scheme.constant(1.0))
        estimates = _statistics_after_today(scheme, run) if left else {}
    add_statistics(result, problem, scheme.times, {k: v.mean for k, v in estimates.items()})
    if left:
        result.warnings += sampling_warnings(policy, left - 1)
        result.chunk_means = policy.chunk_means[:, left - 1]
    return result


def amount_today(problem: ResolvedTrade, dtype: str) -> float | None:
    """What using a right today pays; None if that is not allowed, or cannot be wise."""
    if not problem.exercisable(np.zeros(1))[0]:
        return None
    amount = float(problem.today(dtype)[0][0])
    return None if problem.never_negative and amount <= 0 else amount


def _doubt_of_exercise(problem: ResolvedTrade, amount: float, waiting: Estimate) -> float:
    """The error of exercising today: none, unless going on may be worth as much."""
    mean, error = float(waiting.mean[-1]), float(waiting.error[-1])
    certain = problem.walk.prefers(amount, mean) and abs(amount - mean) > _BEYOND_DOUBT * error
    return 0.0 if certain else error


def sampling_warnings(estimate: Estimate, index: int) -> list[str]:
    mean, error = estimate.mean[index], estimate.error[index]
    if mean == 0 and error == 0:
        return [
            f"None of the {estimate.count:,} paths paid anything. A payoff too rare for them is "
            "not in the price or its error; raise paths if one could be large."
        ]
    if estimate.carriers[index] < _FEWEST_CARRIERS and error > 1e-4 * abs(mean):
        return [
            "The sample is heavy-tailed: a few paths make up its variance, so the standard error "
            "and the interval may be too small. Raise iterations and paths, and compare seeds."
        ]
    return []


def _statistics_after_today(scheme: PolicyScheme, run: Run) -> dict[str, Estimate]:
    def sample(xi: Tensor) -> Columns:
        problem = scheme.traced()
        paths = problem.simulate(problem.x0[None], xi, detail=True)
        return exercise_statistics(problem, paths, scheme.stops(problem, paths))

    def build() -> Evaluator:
        on_noise = compiled(sample)
        return Evaluator(lambda key: on_noise(scheme.noise(key, scheme.chunk_paths)), run.cluster)

    return scheme.program("exercise_statistics", build)(run, Stream.DIAGNOSIS, _STATISTICS_CHUNKS)


def add_statistics(
    result: Result, problem: ResolvedTrade, times: Array, means: dict[str, Array]
) -> None:
    """From the means of `exercise_statistics`. Without any, the contract is exercised today."""
    exercised = means.get("exercised", 1.0 * (times == 0))
    ended = -np.diff([1.0, *means.get("going", 0 * times[1:]), 0.0])
    listed = among(times, problem.key_dates) | (ended > 1e-6)
    result.exercise_dates = problem.dates
    result.exercise_probability = exercised[problem.exercisable(times)]
    result.end_dates, result.end_probability = times[listed], np.maximum(ended[listed], 0)
    result.expected_life = float(means.get("life", 0.0))
    result.barrier_probability = float(means["touched"]) if "touched" in means else None


def settled_today(problem: ResolvedTrade, dtype: str) -> Result | None:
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
