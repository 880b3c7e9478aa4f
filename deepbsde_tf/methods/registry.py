"""The methods by name. Nothing else asks which method it is."""

from deepbsde_tf.engine.plan import Plan
from deepbsde_tf.engine.settings import Settings
from deepbsde_tf.errors import InputError, suggestion
from deepbsde_tf.methods import american
from deepbsde_tf.methods.backward import Backward
from deepbsde_tf.methods.bracket.bracket_method import Bracket
from deepbsde_tf.methods.forward import Forward
from deepbsde_tf.methods.lsm import LeastSquares
from deepbsde_tf.methods.method import Method
from deepbsde_tf.stages import Problem

_ALL: tuple[Method, ...] = (Bracket(), Backward(), Forward(), LeastSquares())
METHODS = {method.name: method for method in _ALL}


def check_name(name: str | None) -> None:
    if name is not None and name not in METHODS:
        raise InputError(f"method: unknown name {name!r:.60}; {suggestion(name, METHODS)}")


def make_plan(problem: Problem, settings: Settings) -> Plan:
    """The plan of the method that is asked for, or of the best one for the problem."""
    check_name(settings.method)
    method = METHODS[settings.method or (Bracket if problem.linear else Backward).name]
    method.check(problem, settings)
    return method.plan(american.schedules(problem)[-1], settings)
