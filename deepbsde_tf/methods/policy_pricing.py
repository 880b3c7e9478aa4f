"""From a policy's estimates on fresh paths to a result, exercise today included."""

import numpy as np

from deepbsde_tf._backend import tf
from deepbsde_tf.engine.evaluation import Z95, Estimate
from deepbsde_tf.engine.run import Run
from deepbsde_tf.methods.policy import PolicyScheme
from deepbsde_tf.methods.result import Result
from deepbsde_tf.options.problem import OptionProblem
from deepbsde_tf.risk.greeks import Pathwise, add_greeks

# Rounding biases each simulated price by a few units in the last place, and an option levers that
# some thirty times. In float32 this is as large as the standard error of an easy trade.
_ROUNDINGS = 256
_GREEK_CHUNKS = 400
_GREEK_PATHS = 2**19
_VEGA_STRETCH = 4


def policy_result(
    scheme: PolicyScheme, pathwise: Pathwise, run: Run, estimates: dict[str, Estimate]
) -> Result:
    """The estimates are of the value of waiting; today's payoff is compared with their means."""
    problem, lower = scheme.problem, estimates["lower"]
    floor = problem.today()[0] if scheme.exercisable[0] else 0.0
    if floor > 0 and floor >= lower.mean:
        result = exercised_today(problem, run.plan.settings.gamma)
    else:
        result = Result(price=max(float(lower.mean), 0.0), std_error=float(lower.error))
        result.exercise_probability = estimates["exercised"].mean[scheme.exercisable]
        settings = run.plan.settings
        chunks = min(_GREEK_CHUNKS, (settings.paths or _GREEK_PATHS) // scheme.chunk_paths)
        # Whoever states the paths or a tolerance has said how much work the price is worth.
        stretch = 1 if settings.paths or settings.tolerance else _VEGA_STRETCH
        add_greeks(pathwise, run, result, chunks, stretch)
        if result.delta is None:
            hedge = scheme.query(tf.constant(0), tf.identity(scheme.x0)).get("hedge")
            result.delta = None if hedge is None else hedge.numpy()[0].astype(float)
    result.exercise_dates = problem.dates
    result.lower, result.lower_std_error = result.price, result.std_error
    result.variance, result.paths = float(lower.variance), lower.count
    # Without early exercise there is no policy to get wrong, and one estimate serves both ends.
    upper = estimates.get("upper", None if scheme.exercisable[1:-1].any() else lower)
    high, rounding = None, _ROUNDINGS * float(np.finfo(scheme.dtype).eps) * abs(float(lower.mean))
    if upper is not None:
        result.upper = max(float(upper.mean), floor)
        result.upper_std_error = float(upper.error) if upper.mean > floor else 0.0
        high = max(float(upper.mean + Z95 * upper.error) + rounding, floor)
    result.interval = (max(float(lower.mean - Z95 * lower.error) - rounding, floor), high)
    return result


def exercised_today(problem: OptionProblem, gamma: bool) -> Result:
    """The result of taking the payoff at once: exact, with the payoff's own Greeks."""
    value, delta = problem.today()
    result = Result(price=value, std_error=0.0, delta=delta, delta_std_error=0 * delta)
    result.lower = result.upper = value
    result.lower_std_error = result.upper_std_error = 0.0
    result.interval, result.exercise_dates = (value, value), problem.dates
    result.exercise_probability = (problem.dates == 0) * float(value > 0)
    for name, shape in problem.market.bump_shapes().items():
        for field in (name, f"{name}_std_error"):
            setattr(result, field, np.zeros(shape) if shape else 0.0)
    if gamma:
        result.gamma = problem.todays_gamma()
        result.gamma_std_error = 0 * result.gamma
    return result
