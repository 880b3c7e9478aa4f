"""Runs a plan with the method that it names. Importing this loads TensorFlow."""

import dataclasses
from typing import Any

from deepbsde_tf._backend import Array, tf
from deepbsde_tf.engine.plan import Plan
from deepbsde_tf.engine.run import Run
from deepbsde_tf.engine.scheme import Scheme
from deepbsde_tf.equations.problem import Problem
from deepbsde_tf.errors import RunError
from deepbsde_tf.methods import american, deep_bsde_pricing, lsm
from deepbsde_tf.methods.backward import BackwardScheme
from deepbsde_tf.methods.bracket.budget import Bracket
from deepbsde_tf.methods.bracket.scheme import BracketScheme
from deepbsde_tf.methods.forward import ForwardScheme
from deepbsde_tf.methods.policy_pricing import exercised_today
from deepbsde_tf.methods.result import Result
from deepbsde_tf.options.problem import OptionProblem

_WARM_SHAPES = 4  # compiled brackets kept at a time
SCHEMES: dict[str, Any] = {
    "backward": BackwardScheme,
    "forward": ForwardScheme,
    "bracket": BracketScheme,
    "lsm": lsm.LeastSquaresScheme,
}


def simulated(problem: Problem, plan: Plan) -> list[Problem]:
    """The problems that are really run: under the plan's stepping, and two if American."""
    if isinstance(problem, OptionProblem):
        market, option = (
            problem.market.with_euler_steps() if plan.euler else problem.market,
            problem.option,
        )
        options = american.schedules(option) if option.exercise == "american" else [option]
        problems: list[Problem] = [OptionProblem(market, each) for each in options]
    else:
        problems = [problem]
    for each in problems:
        each.dtype = plan.settings.dtype
    return problems


def rebuild(problem: Problem, plan: Plan, times: Array, weights: dict[str, Array]) -> Scheme:
    """A trained scheme from its stored weights."""
    scheme: Scheme = SCHEMES[plan.method](simulated(problem, plan)[-1], times, plan)
    scheme.restore(weights)
    return scheme


def execute(problem: Problem, run: Run, warm: dict[Any, Any]) -> tuple[Scheme | None, Result]:
    """Solve. `warm` keeps a bracket from one call for the next trade of its shape."""
    legs = simulated(problem, run.plan)
    if isinstance(legs[-1], OptionProblem) and problem.maturity == 0:
        return None, exercised_today(legs[-1], run.plan.settings.gamma)
    try:
        if len(legs) == 1:
            scheme, result = _solve(legs[0], run, warm)
        else:
            half = dataclasses.replace(run.plan, time_limit=run.plan.time_limit / 2)
            coarse = dataclasses.replace(
                run, plan=half, leg=1, history={}, checkpoint=run.checkpoint.sibling("coarse")
            )
            first = _solve(legs[0], coarse, {})[1]
            scheme, result = _solve(legs[1], run, {})
            result = american.extrapolate(first, result)
    except tf.errors.ResourceExhaustedError:
        raise RunError("out of memory; use fewer steps or smaller hidden layers") from None
    except tf.errors.OpError as error:
        if not run.cluster.distributed:
            raise
        cause = type(error).__name__
        raise RunError(f"a worker stopped answering ({cause}); restart all and resume") from None
    if run.hurried and not run.plan.settings.tolerance:
        result.warnings.append(
            f"The time limit of {run.plan.time_limit:g} s cut training or sampling short."
        )
    if isinstance(legs[-1], OptionProblem) and not legs[-1].market.exact:
        result.warnings.append(
            f"The {scheme.steps} time steps add a bias that the standard error and the interval "
            "do not cover; raise steps to shrink it."
        )
    return scheme, result


def _solve(problem: Problem, run: Run, warm: dict[Any, Any]) -> tuple[Scheme, Result]:
    method = run.plan.method
    if method in ("backward", "forward"):
        return deep_bsde_pricing.solve(SCHEMES[method], problem, run)
    assert isinstance(problem, OptionProblem)
    if method == "lsm":
        return lsm.solve(problem, run)
    shape = (problem.shape(), run.plan)
    # It is put back only on success: a failed run's weights are no start for the next.
    bracket = warm.pop(shape, None) or Bracket(problem, run)
    result = bracket.solve(problem, run)
    warm[shape] = bracket
    while len(warm) > _WARM_SHAPES:
        del warm[next(iter(warm))]
    return bracket.scheme, result
