"""The answers of a user's own code on fixed states and paths, by which a run knows that code again.

The states and the order of the answers are part of the saved format: never change them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, singledispatch
from typing import Any

import numpy as np

from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.axes import finite
from deepbsde_tf.core.backend import Array, Tensor, graph, tf, working
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.core.reuse.numeric import is_user_defined
from deepbsde_tf.equations.coefficients import boundary_answers, further_answers, has_obstacle
from deepbsde_tf.equations.controlled import ResolvedControl
from deepbsde_tf.equations.discretised import ResolvedEquation
from deepbsde_tf.equations.domain import ResolvedSde

Answers = dict[str, list[float | None]]
Probe = Callable[[], list[Any]]

_ALONG_PATHS = " along paths"
_ROWS = 48
_AGREEMENT = 1e-4  # relative: another machine rounds differently
_PATH_AGREEMENT = 1e-3  # Rounding adds up along a path.


def answers(problem: Problem, dtype: str, digits: int = 9, times: Array | None = None) -> Answers:
    """Probe each part that is the user's own, under the name that `load` knows it by.

    With the run's `times`, the parts that move the state are also probed along paths. An answer
    that changes from one call to the next, as code that draws numbers gives, is None.
    """
    probes = _probes_of(problem, dtype, times)
    if not probes:
        return {}
    with working():
        return {name: _repeatable(probe, digits) for name, probe in probes.items()}


def _repeatable(probe: Probe, digits: int) -> list[float | None]:
    found: list[float | None] = []
    for one, other in zip(map(_summary, probe()), map(_summary, probe()), strict=True):
        repeats = np.allclose(one, other, _AGREEMENT / 10, _AGREEMENT / 100 * np.abs(one).max())
        found += [float(f"{value:.{digits}g}") if repeats else None for value in one]
    return found


@singledispatch
def own_parts(problem: Problem, dtype: str) -> dict[str, Probe]:
    """Return a probe of each part that is the user's own. The desk registers a trade's."""
    if isinstance(problem, ResolvedControl):
        return {"equation": partial(_control, problem, dtype)}
    if isinstance(problem, ResolvedEquation) and is_user_defined(problem.equation):
        return {"equation": partial(_equation, problem, dtype)}
    return {}


def _probes_of(problem: Problem, dtype: str, times: Array | None) -> dict[str, Probe]:
    found = own_parts(problem, dtype)
    for name in (
        found.keys() & {"equation", "market"} if times is not None and len(times) > 1 else ()
    ):
        found[name + _ALONG_PATHS] = _along_paths(problem, np.asarray(times), dtype)
    return found


def compare(stored: Answers, given: Answers) -> None:
    """Refuse code whose answers are not the stored ones. A run of an early format stores fewer."""
    for name, answers in stored.items():
        before, now = np.array(answers, float), np.array(given.get(name, []), float)
        known = ~np.isnan(before)
        slack = 0.1 * _AGREEMENT * np.median(np.abs(before[known])) if known.any() else 0
        if name.endswith(_ALONG_PATHS):  # Those answers are in units of their own size.
            slack = _PATH_AGREEMENT
        if len(now) != len(before) or not np.allclose(now[known], before[known], _AGREEMENT, slack):
            raise InputError(
                f"{name.removesuffix(_ALONG_PATHS)}: gives other answers than the one that this "
                "run was made with; pass the same code with the same parameters, or price into "
                "another folder"
            )


def unchanged_check(problem: Problem, dtype: str) -> Callable[[], None]:
    """Return a function that refuses the problem once its user's code answers otherwise."""
    return _Unchanged(problem, dtype, _present_state(problem, dtype))


@dataclass(frozen=True)
class _Unchanged:
    problem: Problem
    dtype: str
    before: dict[str, object]

    def __call__(self) -> None:
        now = _present_state(self.problem, self.dtype) if self.before else {}
        if changed := [name for name in self.before if now[name] != self.before[name]]:
            raise InputError(
                f"{changed[0]}: has changed since it was solved, or reads a variable that has; "
                "put that back, or solve it again. An Equation's own attributes may change freely"
            )


def _present_state(problem: Problem, dtype: str) -> dict[str, object]:
    if not isinstance(problem, ResolvedSde):
        return dict(answers(problem, dtype))
    return {"equation": problem.fingerprint(dtype)} if is_user_defined(problem.equation) else {}


def scatter(columns: int, salt: int) -> Array:
    """Numbers in (-1, 1) that no random generator's version can change: [row, column]."""
    index = np.arange(1, _ROWS * columns + 1).reshape(_ROWS, columns) + 1000 * salt
    return np.asarray(2 * (index**2 * 0.6180339887498949 % 1) - 1)


def probed_states(x0: Array, dtype: str) -> Tensor:
    """From next to x0 to several times its size away."""
    moves = scatter(len(x0), 0) * np.geomspace(0.02, 2, _ROWS)[:, None]
    return tf.constant(np.where(x0 != 0, x0 * np.exp(moves), moves), dtype)


def _summary(part: Any) -> Array:
    """One number for each row, in which every column counts."""
    values = np.nan_to_num(np.atleast_1d(np.asarray(part, float)), posinf=1e30, neginf=-1e30)
    if values.ndim == 1:
        return values
    values = values.reshape(len(values), -1)
    return np.asarray(values @ (1 + np.arange(values.shape[1]) % 7 / 7))


def _along_paths(problem: Problem, times: Array, dtype: str) -> Probe:
    """Walk paths through all the run's times, with up to three times the usual noise.

    The probe gives the mean size of each coefficient on each date, and each path's ending.
    """
    size, noises, step, final = dynamics_of(problem, times, dtype)
    reach = np.geomspace(0.5, 3, _ROWS)[:, None] * 3**0.5
    noise = np.stack([reach * scatter(noises, 3 + 7 * date) for date in range(len(times) - 1)])

    def advance(before: tuple[Tensor, Tensor], at: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        t, h, xi = at
        x, parts = step(t, h, before[0], xi)
        sizes = [tf.reduce_mean(tf.abs(finite(like(part, x)))) for part in parts]
        return x, tf.stack(sizes)

    def walk() -> list[Tensor]:
        x0 = tf.constant(np.tile(problem.x0[:size], (_ROWS, 1)), dtype)
        clock = like(times[:-1], x0), like(np.diff(times), x0)
        x, sizes = tf.scan(advance, (*clock, like(noise, x0)), (x0, tf.zeros([3], dtype)))
        return [*tf.unstack(sizes, axis=1), x[-1], final(x[-1])]

    traced = graph(walk)
    return lambda: [_in_own_units(part) for part in traced()]


def _in_own_units(part: Tensor) -> Array:
    """Return a part over its mean size, and then that size's logarithm."""
    values = _summary(part)
    size = np.abs(values).mean()
    return np.append(values / (size or 1), np.log(size) if size else 0)


@singledispatch
def dynamics_of(problem: Any, times: Array, dtype: str) -> tuple[int, int, Any, Any]:
    """Return the sizes of X and W, step(t, h, x, xi) -> (x, three coefficients), and g(x)."""
    stated = problem.template(times, times, dtype)

    def control_step(t: Tensor, h: Tensor, x: Tensor, xi: Tensor) -> tuple[Tensor, list[Tensor]]:
        controls = scatter(stated.control_dim, 1) * np.geomspace(0.01, 3, _ROWS)[::-1, None]
        a = like(np.clip(problem.inner_control + controls, *problem.bounds), x)
        found = stated.step(t, h, x, a, xi)
        return x + found.drift + found.noise, list(found[:3])

    def equation_step(t: Tensor, h: Tensor, x: Tensor, xi: Tensor) -> tuple[Tensor, list[Tensor]]:
        y, coefficients = finite(stated.coefficients.terminal(x)), stated.coefficients
        z = 0.3 * tf.tanh(y)[..., None] * xi[:, None] / stated.noise_dim**0.5
        floor = coefficients.obstacle(t, x) if has_obstacle(problem.equation) else 0.0
        moved = stated.step(t, h, x, xi, y, z)
        return moved, [moved, stated.driver(t, x, y, z), floor]

    if isinstance(problem, ResolvedControl):
        return stated.state_dim, stated.noise_dim, control_step, stated.terminal
    return stated.state_dim, stated.noise_dim, equation_step, stated.coefficients.terminal


def _equation(resolved: ResolvedEquation, dtype: str) -> list[Any]:
    problem = resolved.template(resolved.grid(1), resolved.grid(1), dtype)
    x, equation, coefficients = (
        probed_states(problem.x0, dtype),
        resolved.equation,
        problem.coefficients,
    )
    g = coefficients.terminal(x)
    z = scatter(problem.value_dim * problem.noise_dim, 1).reshape(_ROWS, problem.value_dim, -1)
    parts = [resolved.maturity, g]
    for start in (0.0, 0.4, 0.8):
        t = like(start * resolved.maturity, x)
        f = problem.driver(t, x, tf.roll(g, 1, axis=0), like(z, x))
        parts += [coefficients.drift(t, x, g, like(z, x)), coefficients.sigma(t, x, g), f]
        exact = equation.exact_step(t, like(0.2 * resolved.maturity, x), x, like(0.3 * z[:, 0], x))
        parts += [] if exact is None else [exact]
        parts += further_answers(coefficients, t, x, g, like(z, x))
        parts += [] if problem.jump_rate is None else [problem.jump_rate]
        parts += [coefficients.obstacle(t, x)] if has_obstacle(equation) else []
        parts += [[resolved.is_american, *resolved.exercise_dates]] if resolved.may_stop else []
    return parts if resolved.region is None else [*parts, *resolved.region]


def _control(resolved: ResolvedControl, dtype: str) -> list[Any]:
    problem = resolved.template(resolved.grid(1), resolved.grid(1), dtype)
    x, bounds = probed_states(problem.x0, dtype), resolved.bounds
    a = like(np.clip(resolved.inner_control + scatter(problem.control_dim, 1), *bounds), x)
    parts = [resolved.maturity, problem.terminal(x), *problem.bounds, *problem.bounded]
    for start in (0.0, 0.4, 0.8):
        t, xi = like(start * resolved.maturity, x), like(scatter(problem.noise_dim, 2), x)
        parts += problem.step(t, like(1.0, x), x, a, xi)[:3]
        if problem.has_boundary:
            parts += boundary_answers(problem.stated, problem.terminal, t, x)
    return parts if resolved.region is None else [*parts, *resolved.region]
