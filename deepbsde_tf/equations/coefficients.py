"""A user's b, sigma, f, g and obstacle, tried once and then called in one form."""

import contextlib
import dataclasses
import inspect
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.axes import HUGE
from deepbsde_tf.core.backend import Array, Tensor, graph, tf
from deepbsde_tf.core.errors import InputError, within
from deepbsde_tf.core.limits import MAX_ASSETS, MAX_STATISTICS
from deepbsde_tf.core.parameters import whole_in
from deepbsde_tf.equations.boundary import distance_of, value_on
from deepbsde_tf.equations.diffusion import as_sigma
from deepbsde_tf.equations.equation import Equation
from deepbsde_tf.equations.features import (
    BOUNDARY,
    COUPLING,
    GAME,
    JUMPS,
    MEAN_FIELD,
    RANDOM_START,
    SECOND_ORDER,
    features_of,
)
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


class Population(NamedTuple):
    """The means of a mean field's statistics, which are linear in time between their `times`."""

    times: Tensor  # [node]
    means: Tensor  # [node, k]
    final: Tensor  # [k]: those that g reads.

    @classmethod
    def constant(cls, means: Tensor, final: Tensor) -> "Population":
        """Return the population with these means [k] at all times."""
        return cls(np.arange(2.0), means[None] * np.ones((2, 1)), final)

    def at(self, t: Tensor, x: Tensor) -> Tensor:
        """Return m(t) [k], in the precision of x."""
        times, means = like(self.times, x), like(self.means, x)
        shares = tf.clip_by_value((like(t, x) - times[:-1]) / (times[1:] - times[:-1]), 0.0, 1.0)
        return means[0] + tf.reduce_sum(shares[:, None] * (means[1:] - means[:-1]), axis=0)


@dataclass(frozen=True, eq=False)
class Coefficients:
    """t is a scalar, x is [path, state], y is [path, value] and z is [path, value, noise].

    y and z reach b and sigma only if the equation is coupled.

    Attributes:
        constant_matrix: Whether sigma is returned as [state, noise].
        features: Those of `features_of`, in their order as words.
        population: A mean field's means, or None.
    """

    code: StatedCode[Equation]
    noise_dim: int
    value_dim: int
    constant_matrix: bool
    features: tuple[str, ...]
    population: Population | None = None
    sigma_reads_time: bool = True

    @classmethod
    def of(cls, equation: Equation, x0: Array, dtype: str) -> "Coefficients":
        found = on_trial_states(lambda t, x: _tried(equation, t, x)[0], x0, dtype)
        return dataclasses.replace(found, code=StatedCode.of(equation, all_answers, x0, dtype))

    @property
    def equation(self) -> Any:
        return self.code.equation

    def _means(self, t: Tensor, x: Tensor) -> tuple[Tensor, ...]:
        return () if self.population is None else (self.population.at(t, x),)

    def drift(self, t: Tensor, x: Tensor, y: Tensor = None, z: Tensor = None) -> Tensor:
        solution = (y, z) if COUPLING in self.features else ()
        return like(returned(self.equation.drift(t, x, *solution, *self._means(t, x))), x)

    def sigma(self, t: Tensor, x: Tensor, y: Tensor = None) -> Tensor:
        """Return [path or 1, state, noise]; if diagonal, what broadcasts to [path, state]."""
        solution = (y,) if COUPLING in self.features else ()
        sigma = returned(self.equation.diffusion(t, x, *solution, *self._means(t, x)))
        return as_sigma(sigma, x, self.constant_matrix)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, hessian: Tensor = None) -> Tensor:
        """Return f. Where a second-order driver is only examined, the identity is its Hessian."""
        further = self._means(t, x)
        if SECOND_ORDER in self.features:
            identity = tf.eye(x.shape[1], dtype=x.dtype) + tf.zeros_like(x[:, :1, None])
            further = (identity if hessian is None else hessian,)
        return _by_value(self.equation.driver(t, x, y, z, *further), y)

    def terminal(self, x: Tensor) -> Tensor:
        return tf.reshape(self.stated_terminal(x), [-1, self.value_dim])

    def stated_terminal(self, x: Tensor) -> Tensor:
        """Return g in the shape that the user gave it."""
        means = () if self.population is None else (like(self.population.final, x),)
        return like(returned(self.equation.terminal(x, *means)), x)

    def obstacle(self, t: Tensor, x: Tensor) -> Tensor:
        """Return what stopping pays: [path]."""
        values = tf.reshape(like(self.equation.obstacle(t, x), x), [-1])
        return tf.maximum(values, -HUGE) + tf.zeros_like(x[:, 0])

    def upper_obstacle(self, t: Tensor, x: Tensor) -> Tensor:
        """Return what it costs the other side to stop: [path]."""
        values = like(returned(self.equation.upper_obstacle(t, x)), x)
        return tf.minimum(tf.reshape(values, [-1]), HUGE) + tf.zeros_like(x[:, 0])

    def statistics(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """Return what a mean field averages: [path, k]."""
        found = like(returned(self.equation.statistics(t, x, y, z)), x)
        return found[:, None] if found.shape.rank == 1 else found

    def jump(self, t: Tensor, x: Tensor, marks: Tensor) -> Tensor:
        """Return what a jump adds to x: [path, state]."""
        size = like(returned(self.equation.jump(t, x, marks)), x)
        check_shape("jump", size, list(x.shape))
        return size + tf.zeros_like(x)

    def jump_driver(self, t: Tensor, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        """Return what a jump u of Y adds to f for each unit of the rate: [path, value]."""
        if not callable(getattr(self.equation, "jump_driver", None)):
            return tf.zeros_like(u)
        return _by_value(self.equation.jump_driver(t, x, y, u), y)

    def initial(self, normals: Tensor) -> Tensor:
        """Return X_0 [path, state] from normal numbers of that shape."""
        start = like(returned(self.equation.initial(normals)), normals)
        check_shape("initial", start, list(normals.shape))
        return start + tf.zeros_like(normals)


def _by_value(answer: Tensor, y: Tensor) -> Tensor:
    f = like(returned(answer), y)
    return f[:, None] if f.shape.rank == 1 and y.shape[1] == 1 else f


def jump_noise_of(equation: Any, states: int) -> int:
    """Return how many normal numbers one jump takes."""
    return whole_in("jump_noise", getattr(equation, "jump_noise", states), 1, MAX_ASSETS)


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
    (paths, states), features, population = x.shape, features_of(equation), None
    y_and_z, means = (", y", ", z") if COUPLING in features else ("", ""), ""
    if MEAN_FIELD in features:
        count = whole_in(
            "statistic_count", getattr(equation, "statistic_count", 0), 1, MAX_STATISTICS
        )
        population, means = Population.constant(np.full(count, 0.5), np.full(count, 0.5)), ", m"
    further = ", hessian" if SECOND_ORDER in features else means
    check_arguments(equation, "drift", f"t, x{''.join(y_and_z)}{means}")
    check_arguments(equation, "diffusion", f"t, x{y_and_z[0]}{means}")
    check_arguments(equation, "driver", f"t, x, y, z{further}")
    check_arguments(equation, "terminal", f"x{means}")
    code = StatedCode.plain(equation)
    found = Coefficients(code, states, 1, False, tuple(sorted(features)), population)
    with naming("terminal"):
        y = found.stated_terminal(x)
    if y.shape.rank not in (1, 2) or y.shape[0] != paths:
        raise InputError(f"terminal: must return [path] or [path, value], not {y.shape}")
    y = tf.reshape(y, [paths, -1])
    if SECOND_ORDER in features and y.shape[1] > 1:
        raise InputError("terminal: a second-order equation has a Y of one component")
    found = dataclasses.replace(found, value_dim=y.shape[1])
    with naming("diffusion"):
        sigma = found.sigma(t, x, y)
    noise_dim, matrix = noise_of(sigma, x)
    found = dataclasses.replace(
        found, noise_dim=noise_dim, constant_matrix=matrix, sigma_reads_time=_reads(sigma, t)
    )
    z = y[..., None] + tf.ones([noise_dim], x.dtype)
    _statistics(found, t, x, y, z)  # A wrong count would otherwise be blamed on what reads m.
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
    return found, answers + further_answers(found, t, x, y, z)


def _reads(result: Tensor, source: Tensor) -> bool:
    """Tell whether a traced result is made from the source. Outside a trace, it may be."""
    if not (tf.is_symbolic_tensor(result) and tf.is_symbolic_tensor(source)):
        return True
    seen, waiting = set(), [result.op]
    while waiting:
        if (operation := waiting.pop()) not in seen:
            seen.add(operation)
            waiting += [each.op for each in operation.inputs]
    return source.op in seen


def further_answers(
    found: Coefficients, t: Tensor, x: Tensor, y: Tensor, z: Tensor
) -> list[Tensor]:
    """Call the methods of the equation's features, and name a mistake in any."""
    equation, answers = found.equation, []
    if JUMPS in found.features:
        check_arguments(equation, "jump", "t, x, e")
        marks = tf.tanh(x[:, :1]) * tf.ones([jump_noise_of(equation, x.shape[1])], x.dtype)
        with naming("jump"):
            answers.append(found.jump(t, x, marks))
        with naming("jump_driver"):
            answers.append(found.jump_driver(t, x, y, 0.1 * tf.tanh(y)))
            check_shape("jump_driver", answers[-1], list(y.shape))
    if BOUNDARY in found.features:
        answers += boundary_answers(equation, found.terminal, t, x)
    if GAME in found.features:
        check_arguments(equation, "upper_obstacle", "t, x")
        with naming("upper_obstacle"):
            answers.append(tf.squeeze(like(returned(equation.upper_obstacle(t, x)), x)))
        check_shape("upper_obstacle", answers[-1], [x.shape[0]])
    if RANDOM_START in found.features:
        with naming("initial"):
            answers.append(found.initial(tf.tanh(x)))
    return answers + _statistics(found, t, x, y, z)


def _statistics(found: Coefficients, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> list[Tensor]:
    if found.population is None:
        return []
    check_arguments(found.equation, "statistics", "t, x, y, z")
    with naming("statistics"):
        answer = found.statistics(t, x, y, z)
    wanted = [x.shape[0], found.equation.statistic_count]
    if list(answer.shape) != wanted:
        raise InputError(
            f"statistics: must return [path, statistic_count], here {wanted}, and not "
            f"{list(answer.shape)}; the solver takes the mean over the paths"
        )
    return [answer]


def boundary_answers(
    stated: object, terminal: Callable[[Tensor], Tensor], t: Tensor, x: Tensor
) -> list[Tensor]:
    """Call the two methods of a boundary, and name a mistake in either."""
    check_arguments(stated, "boundary_distance", "t, x")
    with naming("boundary_distance"):
        distance = distance_of(stated, t, x)
    with naming("boundary_value"):
        value = value_on(stated, terminal, t, x)
    check_shape("boundary_value", value, list(terminal(x).shape))
    return [distance, value]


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
        kinds = {
            "t, x": "; if X depends on Y or Z, derive from CoupledEquation",
            "t, x, y, z": "; for more, derive from MeanFieldEquation or SecondOrderEquation",
        }
        is_plain = isinstance(equation, Equation) and method in ("drift", "diffusion", "driver")
        other = kinds.get(arguments, "") if is_plain else ""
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
