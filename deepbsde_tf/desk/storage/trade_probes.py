"""The answers of a user's market, payoff or contract, by which a saved run knows them again.

The states and the order of the answers are part of the saved format: never change them.
"""

from functools import partial
from typing import Any

import numpy as np

from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.backend import Array, Tensor
from deepbsde_tf.core.reuse.numeric import is_user_defined
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.store.probes import Probe, dynamics_of, own_parts, probed_states, scatter


@own_parts.register
def _own_parts(problem: ResolvedTrade, dtype: str) -> dict[str, Probe]:
    found: dict[str, Probe] = {}
    if is_user_defined(problem.market):
        found["market"] = partial(_market, problem, dtype)
    if any(map(is_user_defined, problem.contract.parts())):
        name = "contract" if is_user_defined(problem.contract) else "payoff"
        found[name] = partial(_contract, problem, dtype)
    return found


@dynamics_of.register
def _dynamics(problem: ResolvedTrade, times: Array, dtype: str) -> tuple[int, int, Any, Any]:
    market = problem.market

    def step(t: Tensor, h: Tensor, x: Tensor, xi: Tensor) -> tuple[Tensor, list[Tensor]]:
        moved = market.step(t, h, x, xi)
        return moved, [moved, market.discount(t, h, x), market.local_volatility(t, x)]

    return problem.size, problem.noise_dim, step, lambda x: x


def _market(problem: ResolvedTrade, dtype: str) -> list[Any]:
    market, x = problem.market, probed_states(problem.x0[: problem.size], dtype)
    xi, parts = like(2.5 * scatter(problem.noise_dim, 1), x), list[Any]()
    for start in (0.0, 0.4, 0.8):
        t, h = like(start * problem.maturity, x), like(0.2 * problem.maturity, x)
        parts += [market.step(t, h, x, xi), market.discount(t, h, x), market.local_volatility(t, x)]
    return [*parts, market.correlate(xi)]


def _contract(problem: ResolvedTrade, dtype: str) -> list[Any]:
    contract, state = problem.contract, probed_states(problem.x0, dtype)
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
