"""The answers of a user's own code on a few fixed states, by which a run knows that code again.

The states and the order of the answers are part of the saved format: never change them.
"""

from typing import Any

import numpy as np

from deepbsde_tf._backend import Array, Tensor, tf
from deepbsde_tf.equations.coefficients import has_obstacle
from deepbsde_tf.equations.controlled import ResolvedControl
from deepbsde_tf.equations.discretised import ResolvedEquation
from deepbsde_tf.errors import InputError
from deepbsde_tf.program.arithmetic import like
from deepbsde_tf.reuse.numeric import is_user_defined
from deepbsde_tf.simulation.resolved import ResolvedTrade
from deepbsde_tf.stages import Problem

_ROWS = 48
_AGREEMENT = 1e-4  # relative: another machine rounds differently


def answers(problem: Problem, dtype: str, digits: int = 9) -> dict[str, list[float]]:
    """For each part that is the user's own, by the name that `load` knows it by."""
    if isinstance(problem, ResolvedEquation):
        found = {"equation": _equation(problem, dtype)} if is_user_defined(problem.equation) else {}
    elif isinstance(problem, ResolvedControl):
        found = {"equation": _control(problem, dtype)}
    else:
        assert isinstance(problem, ResolvedTrade)
        found = {"market": _market(problem, dtype)} if is_user_defined(problem.market) else {}
        if any(map(is_user_defined, problem.contract.parts())):
            found["contract" if is_user_defined(problem.contract) else "payoff"] = _contract(
                problem, dtype
            )
    return {
        name: [float(f"{value:.{digits}g}") for part in parts for value in _summary(part)]
        for name, parts in found.items()
    }


def compare(stored: dict[str, list[float]], given: dict[str, list[float]]) -> None:
    for name, before in stored.items():
        now = given.get(name, [])
        slack = _AGREEMENT * float(np.median(np.abs(before))) * 0.1
        if len(now) != len(before) or not np.allclose(now, before, _AGREEMENT, slack):
            raise InputError(
                f"{name}: gives other answers than the one that this run was made with; pass the "
                "same code with the same parameters, or price into another folder"
            )


def _scatter(columns: int, salt: int) -> Array:
    """Numbers in (-1, 1) that no random generator's version can change: [row, column]."""
    index = np.arange(1, _ROWS * columns + 1).reshape(_ROWS, columns) + 1000 * salt
    return np.asarray(2 * (index**2 * 0.6180339887498949 % 1) - 1)


def _states(x0: Array, dtype: str) -> Tensor:
    """From next to x0 to several times its size away."""
    moves = _scatter(len(x0), 0) * np.geomspace(0.02, 2, _ROWS)[:, None]
    return tf.constant(np.where(x0 != 0, x0 * np.exp(moves), moves), dtype)


def _summary(part: Any) -> Array:
    """One number for each row, in which every column counts."""
    values = np.nan_to_num(np.atleast_1d(np.asarray(part, float)), posinf=1e30, neginf=-1e30)
    if values.ndim == 1:
        return values
    values = values.reshape(len(values), -1)
    return np.asarray(values @ (1 + np.arange(values.shape[1]) % 7 / 7))


def _market(problem: ResolvedTrade, dtype: str) -> list[Any]:
    market, x = problem.market, _states(problem.x0[: problem.size], dtype)
    xi, parts = like(2.5 * _scatter(problem.noise_dim, 1), x), list[Any]()
    for start in (0.0, 0.4, 0.8):
        t, h = like(start * problem.maturity, x), like(0.2 * problem.maturity, x)
        parts += [market.step(t, h, x, xi), market.discount(t, h, x), market.local_volatility(t, x)]
    return [*parts, market.correlate(xi)]


def _contract(problem: ResolvedTrade, dtype: str) -> list[Any]:
    contract, state = problem.contract, _states(problem.x0, dtype)
    dates = np.union1d(problem.key_dates, problem.observed)
    parts: list[Any] = []
    if is_user_defined(contract):
        sizes = [problem.maturity, contract.rights, contract.issuer_decides]
        parts += [sizes, problem.dates[None], problem.observed[None]]
    terms = problem.terms_on(dates)
    for index in np.unique(np.linspace(0, len(dates) - 1, 12).round().astype(int)):
        date = {name: like(values[index], state) for name, values in terms.items()}
        after, outcome = problem.walk.observe(date, state)
        amounts = [
            problem.walk.amount(hook, date, after) for hook in ("exercise_value", "redemption")
        ]
        parts += [amounts[0] + 2 * amounts[1], *(x for x in outcome[1:3] if x is not None)]
        parts += [after[:, problem.size :]] if len(problem.x0) > problem.size else []
    return parts


def _equation(resolved: ResolvedEquation, dtype: str) -> list[Any]:
    problem = resolved.template(resolved.grid(1), resolved.grid(1), dtype)
    x, equation, coefficients = _states(problem.x0, dtype), resolved.equation, problem.coefficients
    g = coefficients.terminal(x)
    z = _scatter(problem.value_dim * problem.noise_dim, 1).reshape(_ROWS, problem.value_dim, -1)
    parts = [resolved.maturity, g]
    for start in (0.0, 0.4, 0.8):
        t = like(start * resolved.maturity, x)
        f = problem.driver(t, x, tf.roll(g, 1, axis=0), like(z, x))
        parts += [coefficients.drift(t, x, g, like(z, x)), coefficients.sigma(t, x, g), f]
        exact = equation.exact_step(t, like(0.2 * resolved.maturity, x), x, like(0.3 * z[:, 0], x))
        parts += [] if exact is None else [exact]
        if has_obstacle(equation):
            parts += [coefficients.obstacle(t, x), [resolved.is_american, *resolved.exercise_dates]]
    return parts if resolved.region is None else [*parts, *resolved.region]


def _control(resolved: ResolvedControl, dtype: str) -> list[Any]:
    problem = resolved.template(resolved.grid(1), resolved.grid(1), dtype)
    x, bounds = _states(problem.x0, dtype), resolved.bounds
    a = like(np.clip(resolved.inner_control + _scatter(problem.control_dim, 1), *bounds), x)
    parts = [resolved.maturity, problem.terminal(x), *problem.bounds, *problem.bounded]
    for start in (0.0, 0.4, 0.8):
        t, xi = like(start * resolved.maturity, x), like(_scatter(problem.noise_dim, 2), x)
        parts += problem.step(t, like(1.0, x), x, a, xi)
    return parts if resolved.region is None else [*parts, *resolved.region]
