"""The methods by name. Nothing else asks which method it is."""

import dataclasses
import pkgutil

from deepbsde_tf.core.errors import InputError, suggestion
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.equations.coefficients import has_obstacle
from deepbsde_tf.equations.controlled import ResolvedControl
from deepbsde_tf.equations.discretised import ResolvedEquation
from deepbsde_tf.equations.domain import ResolvedSde
from deepbsde_tf.equations.examination import check_precision
from deepbsde_tf.equations.features import COUPLING, GAME, RANDOM_START, SECOND_ORDER
from deepbsde_tf.solvers.method import Method
from deepbsde_tf.solvers.small_steps import STRIDES
from deepbsde_tf.training.plan import Plan, Route
from deepbsde_tf.training.settings import OWN, Settings

_CAUTION = 0.2  # The bracket's learning rate is cut by this factor after it has diverged.
_OF_RESIDUAL = {COUPLING, SECOND_ORDER, RANDOM_START}
_PLACES = {
    "backward": "solvers.deep_bsde.methods:BackwardMethod",
    "forward": "solvers.deep_bsde.methods:ForwardMethod",
    "guided": "solvers.guided.guided_method:GuidedMethod",
    "bracket": "solvers.bracket.bracket_method:Bracket",
    "dbdp": "solvers.sequential.methods:DbdpMethod",
    "mdbdp": "solvers.sequential.methods:MdbdpMethod",
    "deep-splitting": "solvers.sequential.methods:DeepSplittingMethod",
    "picard": "solvers.picard:Picard",
    "residual": "solvers.residual.method:Residual",
    "control": "solvers.control.control_method:Control",
    OWN: "solvers.own_method:OwnMethod",
    # These two are the desk's, and take trades alone.
    "lsm": "desk.pricing.lsm:LeastSquares",
    "finite-differences": "desk.pricing.finite_differences:FiniteDifferences",
}


class _Methods(dict[str, Method]):
    """A method's code is loaded when the method is first used."""

    def __missing__(self, name: str) -> Method:
        self[name] = pkgutil.resolve_name(f"deepbsde_tf.{_PLACES[name]}")()
        return self[name]


METHODS = _Methods()


def check_name(name: object) -> None:
    names = [each for each in _PLACES if each != OWN]
    if isinstance(name, str) and name not in names:
        raise InputError(f"method: unknown name {name!r:.60}; {suggestion(name, names)}")


def make_plan(problem: Problem, settings: Settings, distributed: bool = False) -> Plan:
    """The plan of the method that is asked for, or of the best one for the problem."""
    check_name(settings.method)
    if problem.needs_float64:
        settings = settings.replace(dtype="float64")
    name = settings.method or _default(problem, settings)
    method = METHODS[name if isinstance(name, str) else OWN]
    if isinstance(problem, ResolvedControl) and method.name != "control":
        raise InputError("method: a ControlProblem is solved by control; leave this out")
    if (
        isinstance(problem, ResolvedEquation)
        and problem.region is not None
        and not method.covers_region
    ):
        raise InputError(
            f"region: {method.name} starts every path at x0; use residual, or bracket with an "
            "obstacle or a convexity"
        )
    if lacking := sorted(problem.features - method.takes):
        best = _default(problem, Settings())
        fix = (
            f"use {best}"
            if problem.features <= METHODS[best].takes
            else "no method takes all of it"
        )
        raise InputError(f"method: {method.title} does not take {' and '.join(lacking)}; {fix}")
    restated = method.restated(problem, settings.dtype)
    method.check(restated, settings)
    plan = method.plan(restated.schedules()[-1], settings)
    if isinstance(problem, ResolvedSde):
        shortest = problem.maturity / plan.steps / STRIDES[0]
        check_precision(problem.on_one_step(settings.dtype), settings.dtype, shortest)
        from_price = not method.shows_own_values and RANDOM_START not in problem.features
        plan = dataclasses.replace(plan, values_from_price=from_price)
    if distributed and plan.architecture.own:
        raise InputError(
            "strategy: takes no Keras models, optimizer, callbacks or own scheme; leave it out"
        )
    # A strategy shares out TensorFlow's work, and knows nothing of the kernel.
    shared = distributed and plan.route is not Route.GRID
    return dataclasses.replace(plan, route=Route.WALK) if shared else plan


def _default(problem: Problem, settings: Settings) -> str:
    if isinstance(problem, ResolvedControl):
        return "control"
    if isinstance(problem, ResolvedEquation):
        if problem.features & _OF_RESIDUAL or (problem.region is not None and not problem.may_stop):
            return "residual"
        if GAME in problem.features or (
            has_obstacle(problem.equation) and not (settings.research() or problem.features)
        ):
            return "bracket"
        from deepbsde_tf.solvers.guided.guided_method import suits_guided  # This loads the method.

        return "guided" if suits_guided(problem, settings) else "backward"
    return "backward" if settings.research() else "bracket"


def fallback(problem: Problem, plan: Plan) -> tuple[Plan, str] | None:
    """For an equation on which the defaults diverge: a more robust plan, and a note on it."""
    settings = plan.settings
    if not isinstance(problem, ResolvedEquation):
        return None
    if plan.method == "bracket" and not settings.learning_rate:
        rate = _CAUTION * plan.learning_rate[0]
        note = f"Training diverged on this driver, and began again at a learning_rate of {rate:g}."
        return dataclasses.replace(plan, learning_rate=(rate,)), note
    if (
        plan.method not in ("backward", "guided")
        or settings.method
        or settings.research()
        or problem.features
    ):
        return None
    note = f"The {plan.method} method gave no price on this driver, so residual solved it."
    plan = make_plan(problem, settings.replace(method="residual"))
    return dataclasses.replace(plan, settings=settings), note


def other_method(problem: Problem, plan: Plan) -> str:
    """The end of a failed run's message, if a more robust method would take its problem."""
    takes = isinstance(problem, ResolvedEquation) and not (problem.may_stop or problem.features)
    return (
        ". For a strong driver, try the method residual"
        if takes and plan.method != "residual"
        else ""
    )
