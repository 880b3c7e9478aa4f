"""A user's b, sigma, f, g and obstacle, tried once and then called in one form."""

import contextlib
import inspect
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

from deepbsde_tf._backend import Array, Tensor, graph, tf
from deepbsde_tf.equations.diffusion import as_sigma
from deepbsde_tf.equations.equation import CoupledEquation, Equation
from deepbsde_tf.errors import InputError
from deepbsde_tf.limits import MAX_ASSETS
from deepbsde_tf.program.arithmetic import like
from deepbsde_tf.tensors.axes import HUGE

Found = TypeVar("Found")

_TRIAL_PATHS = MAX_ASSETS + 7  # a count that no other size has
_FIXES = {
    r"symbolic `?tf\.Tensor`? as a Python|Python `?bool": "use tf.where in place of `if`",
    r"numpy|symbolic|must be real number": "use TensorFlow's functions on t, x, y and z, as "
    "tf.exp(t) for np.exp(t)",
    r"float64|double": "write constants as Python numbers, cast them with tf.cast(c, x.dtype), or "
    'solve with dtype="float64"',
}


@dataclass(frozen=True, eq=False)
class Coefficients:
    """t is a scalar, x is [path, state], y is [path, value] and z is [path, value, noise].

    y and z reach b and sigma only if the equation is coupled.
    """

    equation: Equation
    noise_dim: int
    value_dim: int
    constant_matrix: bool  # sigma is returned as [state, noise]

    @classmethod
    def of(cls, equation: Equation, x0: Array, dtype: str) -> "Coefficients":
        return on_trial_states(lambda t, x: _tried(equation, t, x), x0, dtype)

    def drift(self, t: Tensor, x: Tensor, y: Tensor = None, z: Tensor = None) -> Tensor:
        if isinstance(self.equation, CoupledEquation):
            return like(self.equation.drift(t, x, y, z), x)
        return like(self.equation.drift(t, x), x)

    def sigma(self, t: Tensor, x: Tensor, y: Tensor = None) -> Tensor:
        """[path or 1, state, noise]; if diagonal, what broadcasts to [path, state]."""
        if isinstance(self.equation, CoupledEquation):
            return as_sigma(self.equation.diffusion(t, x, y), x, self.constant_matrix)
        return as_sigma(self.equation.diffusion(t, x), x, self.constant_matrix)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        f = like(self.equation.driver(t, x, y, z), x)
        return f[:, None] if f.shape.rank == 1 and y.shape[1] == 1 else f

    def terminal(self, x: Tensor) -> Tensor:
        return tf.reshape(like(self.equation.terminal(x), x), [-1, self.value_dim])

    def obstacle(self, t: Tensor, x: Tensor) -> Tensor:
        """[path]."""
        values = tf.reshape(like(self.equation.obstacle(t, x), x), [-1])
        return tf.maximum(values, -HUGE) + tf.zeros_like(x[:, 0])


def has_obstacle(equation: Equation) -> bool:
    return getattr(equation.obstacle, "__func__", None) is not Equation.obstacle


def on_trial_states(trial: Callable[[Tensor, Tensor], Found], x0: Array, dtype: str) -> Found:
    """Trace trial(t, x) once, so that a mistake in a user's method is named before any work."""
    found = []
    graph(lambda t, x: found.append(trial(t, x))).get_concrete_function(
        tf.TensorSpec([], dtype), tf.TensorSpec([_TRIAL_PATHS, len(x0)], dtype)
    )
    return found[0]


def noise_of(sigma: Tensor, x: Tensor) -> tuple[int, bool]:
    """From a trial: the size of W, and whether sigma is a constant matrix [state, noise]."""
    paths, states = x.shape
    matrix = sigma.shape.rank == 2 and sigma.shape[0] == states
    full = matrix or sigma.shape.rank == 3
    check_shape("diffusion", sigma, [paths, states, sigma.shape[-1]] if full else [paths, states])
    return sigma.shape[-1] if full else states, matrix


def _tried(equation: Equation, t: Tensor, x: Tensor) -> Coefficients:
    (paths, states), coupled = x.shape, isinstance(equation, CoupledEquation)
    check_arguments(equation, "drift", "t, x, y, z" if coupled else "t, x")
    check_arguments(equation, "diffusion", "t, x, y" if coupled else "t, x")
    with naming("terminal"):
        y = like(equation.terminal(x), x)
    if y.shape.rank not in (1, 2) or y.shape[0] != paths:
        raise InputError(f"terminal: must return [path] or [path, value], not {y.shape}")
    y = tf.reshape(y, [paths, -1])
    with naming("diffusion"):
        sigma = Coefficients(equation, states, y.shape[1], False).sigma(t, x, y)
    noise_dim, matrix = noise_of(sigma, x)
    found = Coefficients(equation, noise_dim, y.shape[1], matrix)
    z = tf.zeros([*y.shape, found.noise_dim], x.dtype)
    with naming("drift"):
        check_shape("drift", found.drift(t, x, y, z), [paths, states])
    with naming("driver"):
        check_shape("driver", found.driver(t, x, y, z), list(y.shape))
    with naming("exact_step"):
        equation.exact_step(t, t, x, z[:, 0])
    if has_obstacle(equation):
        with naming("obstacle"):
            check_shape("obstacle", tf.squeeze(like(equation.obstacle(t, x), x)), [paths])
    return found


def check_arguments(equation: object, method: str, arguments: str) -> None:
    try:
        inspect.signature(getattr(equation, method)).bind(*arguments.split(","))
    except TypeError:
        plain = isinstance(equation, Equation) and "y" not in arguments
        other = "; if X depends on Y or Z, derive from CoupledEquation" * plain
        raise InputError(f"{method}: must take ({arguments}){other}") from None


@contextlib.contextmanager
def naming(method: str) -> Iterator[None]:
    """Turn whatever a user's method raises into an error that names it, and the usual fix."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())
        fixes = (fix for sign, fix in _FIXES.items() if re.search(sign, cause, re.IGNORECASE))
        fix = next(fixes, "it must work on tensors, with a scalar t and x of [path, state]")
        raise InputError(f"{method}: {fix} ({type(error).__name__}: {cause:.160})") from error


def check_shape(method: str, result: Tensor, shape: list[int]) -> None:
    sizes = list(result.shape)
    pairs = zip(reversed(sizes), reversed(shape), strict=False)
    if len(sizes) > len(shape) or any(got not in (1, wanted) for got, wanted in pairs):
        raise InputError(
            f"{method}: returned shape {sizes} for {shape[0]} paths, which does not fit {shape}"
        )
