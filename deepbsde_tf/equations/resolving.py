"""From a stated equation or control problem to the `Problem` that a method plans for."""

from deepbsde_tf.core.errors import InputError
from deepbsde_tf.equations.control import ControlProblem
from deepbsde_tf.equations.controlled import ResolvedControl
from deepbsde_tf.equations.discretised import ResolvedEquation
from deepbsde_tf.equations.equation import Equation
from deepbsde_tf.equations.snapshot import snapshot


def resolved(equation: object) -> ResolvedEquation | ResolvedControl:
    if isinstance(equation, ControlProblem):
        return ResolvedControl(snapshot(equation))
    if isinstance(equation, Equation):
        return ResolvedEquation(snapshot(equation))
    raise InputError(
        f"equation: must be an instance of Equation or ControlProblem (got {equation!r:.80})"
    )
