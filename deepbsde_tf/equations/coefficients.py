"""A user's b, sigma, f, g and obstacle, tried once and then called in one form."""

import contextlib
import dataclasses
import inspect
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.axes import HUGE
from deepbsde_tf.core.backend import Array, Tensor, graph, tf
from deepbsde_tf.core.errors import InputError, within
from deepbsde_tf.equations.diffusion import as_sigma
from deepbsde_tf.equations.equation import CoupledEquation, Equation
from deepbsde_tf.equations.paper_examples import PaperOption
from deepbsde_tf.equations.snapshot import TRIAL_PATHS, StatedCode

Found = TypeVar("Found")

_AXES_OF_Z = (
    ". Here y is [path, value] and z is [path, value, noise], so sum z over axis 2; the z of "
    "Han's code is z[:, 0]"
)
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

    code: StatedCode[Equation]
    noise_dim: int
    value_dim: int
    constant_matrix: bool  # sigma is returned as [state, noise]
    is_coupled: bool

    @classmethod
    def of(cls, equation: Equation, x0: Array, dtype: str) -> "Coefficients":
        found = on_trial_states(lambda t, x: _tried(equation, t, x)[0], x0, dtype)
        return dataclasses.replace(found, code=StatedCode.of(equation, all_answers, x0, dtype))

    @property
    def equation(self) -> Equation:
        return self.code.equation

    def drift(self, t: Tensor, x: Tensor, y: Tensor = None, z: Tensor = None) -> Tensor:
        solution = (y, z) if self.is_coupled else ()
        return like(returned(self.equation.drift(t, x, *solution)), x)

    def sigma(self, t: Tensor, x: Tensor, y: Tensor = None) -> Tensor:
        """[path or 1, state, noise]; if diagonal, what broadcasts to [path, state]."""
        solution = (y,) if self.is_coupled else ()
        return as_sigma(returned(self.equation.diffusion(t, x, *solution)), x, self.constant_matrix)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        f = like(returned(self.equation.driver(t, x, y, z)), x)
        return f[:, None] if f.shape.rank == 1 and y.shape[1] == 1 else f

    def terminal(self, x: Tensor) -> Tensor:
        return tf.reshape(like(self.equation.terminal(x), x), [-1, self.value_dim])

    def obstacle(self, t: Tensor, x: Tensor) -> Tensor:
        """[path]."""
        values = tf.reshape(like(self.equation.obstacle(t, x), x), [-1])
        return tf.maximum(values, -HUGE) + tf.zeros_like(x[:, 0])


def has_obstacle(equation: Equation) -> bool:
    """Tell whether Y has a floor. One of the paper's options has none if it is European."""
    if isinstance(equation, PaperOption):
        return len(equation.exercise_dates) > 0
    return getattr(equation.obstacle, "__func__", None) is not Equation.obstacle


def has_exact_step(equation: Equation) -> bool:
    return getattr(equation.exact_step, "__func__", None) is not Equation.exact_step


def on_trial_states(trial: Callable[[Tensor, Tensor], Found], x0: Array, dtype: str) -> Found:
    """Trace trial(t, x) once, so that a mistake in a user's method is named before any work."""
    found = []
    graph(lambda t, x: found.append(trial(t, x))).get_concrete_function(
        tf.TensorSpec([], dtype), tf.TensorSpec([TRIAL_PATHS, len(x0)], dtype)
    )
    return found[0]


def noise_of(sigma: Tensor, x: Tensor) -> tuple[int, bool]:
    """From a trial: the size of W, and whether sigma is a constant matrix [state, noise]."""
    paths, states = x.shape
    matrix = sigma.shape.rank == 2 and sigma.shape[0] == states
    full = matrix or sigma.shape.rank == 3
    check_shape("diffusion", sigma, [paths, states, sigma.shape[-1]] if full else [paths, states])
    return sigma.shape[-1] if full else states, matrix


def all_answers(equation: Equation, t: Tensor, x: Tensor) -> list[Tensor]:
    """Call each of the equation's methods once."""
    return _tried(equation, t, x)[1]


def _tried(equation: Equation, t: Tensor, x: Tensor) -> tuple[Coefficients, list[Tensor]]:
    """Name a mistake in any method. Return the sizes that they show, and their answers."""
    (paths, states), coupled = x.shape, isinstance(equation, CoupledEquation)
    check_arguments(equation, "drift", "t, x, y, z" if coupled else "t, x")
    check_arguments(equation, "diffusion", "t, x, y" if coupled else "t, x")
    with naming("terminal"):
        y = like(returned(equation.terminal(x)), x)
    if y.shape.rank not in (1, 2) or y.shape[0] != paths:
        raise InputError(f"terminal: must return [path] or [path, value], not {y.shape}")
    y = tf.reshape(y, [paths, -1])
    found = Coefficients(StatedCode.plain(equation), states, y.shape[1], False, coupled)
    with naming("diffusion"):
        sigma = found.sigma(t, x, y)
    noise_dim, matrix = noise_of(sigma, x)
    found = dataclasses.replace(found, noise_dim=noise_dim, constant_matrix=matrix)
    z = y[..., None] + tf.ones([noise_dim], x.dtype)
    with naming("drift"):
        check_shape("drift", drift := found.drift(t, x, y, z), [paths, states])
    with naming("driver"):
        driver = found.driver(t, x, y, z)
    with within("", _AXES_OF_Z):
        check_shape("driver", driver, list(y.shape))
    with naming("exact_step"):
        step = equation.exact_step(t, tf.constant(0.1, x.dtype), x, 0.1 * tf.tanh(z[:, 0]))
        answers = [y, sigma, drift, driver, *([] if step is None else [like(step, x)])]
    if has_obstacle(equation):
        with naming("obstacle"):
            answers.append(tf.squeeze(like(returned(equation.obstacle(t, x)), x)))
        check_shape("obstacle", answers[-1], [paths])
    return found, answers


class _NoAnswerError(TypeError):
    """A user's method has returned None."""


def returned(answer: Found | None) -> Found:
    """Pass on a method's answer. None would turn into a number that is not one."""
    if answer is None:
        raise _NoAnswerError
    return answer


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
    except _NoAnswerError:
        raise InputError(f"{method}: returned None; end it with a `return` of its value") from None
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
