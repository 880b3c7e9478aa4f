"""The methods by name. Nothing else asks which method it is."""

import dataclasses

from deepbsde_tf.core.errors import InputError, suggestion
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.pricing.finite_differences import FiniteDifferences
from deepbsde_tf.desk.pricing.lsm import LeastSquares
from deepbsde_tf.equations.coefficients import has_obstacle
from deepbsde_tf.equations.controlled import ResolvedControl
from deepbsde_tf.equations.discretised import ResolvedEquation
from deepbsde_tf.equations.domain import ResolvedSde
from deepbsde_tf.equations.examination import check_precision
from deepbsde_tf.solvers.bracket.bracket_method import Bracket
from deepbsde_tf.solvers.control.control_method import Control
from deepbsde_tf.solvers.deep_bsde.methods import BackwardMethod, ForwardMethod
from deepbsde_tf.solvers.guided.guided_method import GuidedMethod, suits_guided
from deepbsde_tf.solvers.method import Method
from deepbsde_tf.solvers.own_method import OwnMethod
from deepbsde_tf.solvers.residual import Residual
from deepbsde_tf.solvers.small_steps import STRIDES
from deepbsde_tf.solvers.stopping import american
from deepbsde_tf.training.plan import Plan, Route
from deepbsde_tf.training.settings import OWN, Settings

_ALL: tuple[Method, ...] = (
    Bracket(),
    BackwardMethod(),
    ForwardMethod(),
    GuidedMethod(),
    LeastSquares(),
    Residual(),
    Control(),
    FiniteDifferences(),
    OwnMethod(),
)
_CAUTION = 0.2  # of the learning rate, after the bracket has diverged
METHODS = {method.name: method for method in _ALL}


def check_name(name: object) -> None:
    names = [each for each in METHODS if each != OWN]
    if isinstance(name, str) and name not in names:
        raise InputError(f"method: unknown name {name!r:.60}; {suggestion(name, names)}")


def make_plan(problem: Problem, settings: Settings, distributed: bool = False) -> Plan:
    """The plan of the method that is asked for, or of the best one for the problem."""
    check_name(settings.method)
    if isinstance(problem, ResolvedTrade) and problem.needs_float64:
        settings = settings.replace(dtype="float64")
    name = settings.method or _default(problem, settings).name
    method = METHODS[name if isinstance(name, str) else OWN]
    if isinstance(problem, ResolvedControl) and method.name != Control.name:
        raise InputError(f"method: a ControlProblem is solved by {Control.name}; leave this out")
    if (
        isinstance(problem, ResolvedEquation)
        and problem.region is not None
        and not method.covers_region
    ):
        raise InputError(
            f"region: {method.name} starts every path at x0; use residual, or bracket with an "
            "obstacle or a convexity"
        )
    restated = method.restated(problem, settings.dtype)
    method.check(restated, settings)
    plan = method.plan(american.schedules(restated)[-1], settings)
    if isinstance(problem, ResolvedSde):
        shortest = problem.maturity / plan.steps / STRIDES[0]
        check_precision(problem.on_one_step(settings.dtype), settings.dtype, shortest)
        plan = dataclasses.replace(plan, values_from_price=method.name != OWN)
    if distributed and plan.architecture.own:
        raise InputError(
            "strategy: takes no Keras models, optimizer, callbacks or own scheme; leave it out"
        )
    # A strategy shares out TensorFlow's work, and knows nothing of the kernel.
    shared = distributed and plan.route is not Route.GRID
    return dataclasses.replace(plan, route=Route.WALK) if shared else plan


def _default(problem: Problem, settings: Settings) -> type[Method]:
    if isinstance(problem, ResolvedControl):
        return Control
    if isinstance(problem, ResolvedEquation):
        if problem.is_coupled or (
            problem.region is not None and not has_obstacle(problem.equation)
        ):
            return Residual
        if has_obstacle(problem.equation) and not settings.research():
            return Bracket
        return GuidedMethod if suits_guided(problem, settings) else BackwardMethod
    assert isinstance(problem, ResolvedTrade)
    return BackwardMethod if settings.research() else Bracket


def fallback(problem: Problem, plan: Plan) -> tuple[Plan, str] | None:
    """For an equation on which the defaults diverge: a more robust plan, and a note on it."""
    settings = plan.settings
    if not isinstance(problem, ResolvedEquation):
        return None
    if plan.method == Bracket.name and not settings.learning_rate:
        rate = _CAUTION * plan.learning_rate[0]
        note = f"Training diverged on this driver, and began again at a learning_rate of {rate:g}."
        return dataclasses.replace(plan, learning_rate=(rate,)), note
    if (
        plan.method not in (BackwardMethod.name, GuidedMethod.name)
        or settings.method
        or settings.research()
    ):
        return None
    note = f"The {plan.method} method gave no price on this driver, so {Residual.name} solved it."
    plan = make_plan(problem, settings.replace(method=Residual.name))
    return dataclasses.replace(plan, settings=settings), note


def other_method(problem: Problem, plan: Plan) -> str:
    """The end of a failed run's message, if a more robust method would take its problem."""
    takes = isinstance(problem, ResolvedEquation) and not has_obstacle(problem.equation)
    return f". For a strong driver, try the method {Residual.name}" * (
        takes and plan.method != Residual.name
    )
