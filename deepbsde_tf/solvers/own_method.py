"""A plain `BsdeScheme` as a method, and a user's."""

from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import Keys
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.equations.discretised import ResolvedEquation
from deepbsde_tf.solvers.bsde_scheme import BsdeScheme
from deepbsde_tf.solvers.compiled_scheme import CompiledScheme
from deepbsde_tf.solvers.deep_bsde.base import DeepBsde
from deepbsde_tf.solvers.deep_bsde.methods import BackwardMethod
from deepbsde_tf.solvers.scheme_method import SchemeMethod
from deepbsde_tf.training.settings import OWN, Settings

_STEPS = 20
_ITERATIONS = 4000  # Of all stages together.


class PlainMethod(SchemeMethod):
    """A scheme that knows f, g and an obstacle, and nothing of an option's clauses."""

    gives_greeks, shows_own_values = False, True

    def check(self, problem: Problem, settings: Settings) -> None:
        if problem.is_american or problem.rights_beyond_one or problem.has_clauses:
            raise InputError(
                f"method: {self.title} takes an equation, or a European or Bermudan option with no "
                "barrier, average or dated dividend; use bracket"
            )
        super().check(problem, settings)

    def euler(self, problem: Problem, settings: Settings) -> bool:
        return isinstance(problem, ResolvedEquation) and not problem.has_exact_step

    def default_steps(self, problem: Problem) -> int:
        return _STEPS

    def default_model_steps(self, problem: Problem) -> int:
        return 0


class OwnMethod(PlainMethod):
    """A subclass of `Backward` or `Forward` keeps their settings and their networks."""

    name = OWN
    scheme = CompiledScheme

    @property
    def title(self) -> str:
        return "a scheme of your own"

    def check(self, problem: Problem, settings: Settings) -> None:
        kind = settings.method
        if not (isinstance(kind, type) and issubclass(kind, BsdeScheme)):
            raise InputError(
                f"method: must be a name or a subclass of BsdeScheme (got {kind!r:.60})"
            )
        if kind.__abstractmethods__:
            raise InputError(
                f"method: {kind.__name__} needs a method {min(kind.__abstractmethods__)}"
            )
        names = ["substeps"] if issubclass(kind, DeepBsde) else _SETTINGS_OF_OURS
        if stated := [name for name in names if getattr(settings, name) is not None]:
            raise InputError(f"{stated[0]}: is no setting of {self.title}; leave it out")
        super().check(problem, settings)

    def defaults(self, problem: Problem, settings: Settings, steps: int) -> Keys:
        if issubclass(settings.method, DeepBsde):
            return BackwardMethod().defaults(problem, settings, steps)
        rest = {"batch_size": 256, "hidden": (32,), "learning_rate": (0.01,)}
        return {"iterations": _ITERATIONS, **rest}


_SETTINGS_OF_OURS = ["network", "driver_input", "hidden", "substeps"]
