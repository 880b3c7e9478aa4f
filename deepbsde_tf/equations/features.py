"""What a stated problem has beyond b, sigma, f and g. Each name is as messages say it."""

import contextlib
import inspect

from deepbsde_tf.core.reuse.numeric import is_user_defined
from deepbsde_tf.equations.equation import CoupledEquation, MeanFieldEquation, SecondOrderEquation

JUMPS, BOUNDARY, RANDOM_START = "jumps", "a boundary", "a random start"
GAME = "rights on both sides"
COUPLING, MEAN_FIELD, SECOND_ORDER = "a state that feels Y", "a mean field", "a Hessian"


def has_method(stated: object, name: str, arguments: int) -> bool:
    """Tell whether the class has a method of this name that takes so many arguments."""
    with contextlib.suppress(AttributeError, TypeError, ValueError):
        inspect.signature(getattr(stated, name)).bind(*[None] * arguments)
        return True
    return False


def has_exact(stated: object) -> bool:
    """Tell whether it states its solution. A benchmark's is none of a subclass of the user's."""
    if not has_method(stated, "exact", 2):
        return False
    module = getattr(getattr(stated, "exact"), "__module__", None) or ""  # noqa: B009
    return not (is_user_defined(stated) and module.startswith("deepbsde_tf."))


def features_of(stated: object) -> frozenset[str]:
    """Return the features of an equation or a control problem."""
    is_mean_field = isinstance(stated, MeanFieldEquation)
    found = {
        JUMPS: callable(getattr(stated, "jump", None)) and bool(getattr(stated, "jump_rate", 0)),
        BOUNDARY: callable(getattr(stated, "boundary_distance", None)),
        RANDOM_START: has_method(stated, "initial", 1),
        GAME: callable(getattr(stated, "upper_obstacle", None)),
        COUPLING: isinstance(stated, CoupledEquation) or is_mean_field,
        MEAN_FIELD: is_mean_field,
        SECOND_ORDER: isinstance(stated, SecondOrderEquation),
    }
    return frozenset(name for name, has in found.items() if has)
