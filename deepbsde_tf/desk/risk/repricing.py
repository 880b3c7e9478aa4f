"""A priced trade on many other markets, on common random numbers and with no training.

Its terms and its past stay as they are. So does its exercise policy: the value then misses a new
policy's only to second order in the move.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import cast

import numpy as np

from deepbsde_tf.core.backend import Array, working
from deepbsde_tf.core.reuse.pool import Cache
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.kernel.noise import sobol_noise
from deepbsde_tf.desk.kernel.payouts import Payouts
from deepbsde_tf.desk.markets import Market
from deepbsde_tf.desk.risk.revaluation import contract_problem, revalue
from deepbsde_tf.solvers.record import Record
from deepbsde_tf.solvers.result import is_exercised_today
from deepbsde_tf.solvers.stopping.interval import amount_today, settled_today
from deepbsde_tf.solvers.stopping.policy import PolicyScheme
from deepbsde_tf.solvers.stopping.problem import Policy
from deepbsde_tf.training.streams import Stream, key_numbers

REPRICED_SCRAMBLES = 8
_POINTS = (2**7, 2**13)  # of each
Pricer = Callable[[Market], Array]  # -> the value by scramble


@contextlib.contextmanager
def repricing(record: Record, work: float) -> Iterator[Pricer]:
    """Each price may take so much `work`; see `path_cost`."""
    stated, plan, cache = contract_problem(record, "book"), record.plan, Cache()
    if record.is_settled:
        yield lambda market: _settled(ResolvedTrade(market, stated.contract), plan.settings.dtype)
    elif plan.route not in ("sobol", "kernel"):
        settings = {"greeks": "none", "gamma": False}
        yield lambda market: np.full(
            REPRICED_SCRAMBLES, revalue(record, market, None, settings).result.price
        )
    else:
        trade, policy = cast(ResolvedTrade, record.solved), None
        with working() if plan.trains else contextlib.nullcontext():
            if trade.has_choice:
                scheme = record.method.rebuild(trade, record.times, plan, record.weights, cache)
                # With one right, `_value` makes today's choice anew in each market.
                today = trade.rights > 1 and is_exercised_today(record.result)
                policy = cast(PolicyScheme, scheme).policy(today)
            yield lambda market: _value(record, ResolvedTrade(market, trade.contract), policy, work)
        cache.give_back()


def _settled(trade: ResolvedTrade, dtype: str) -> Array:
    result = settled_today(trade, dtype)
    return np.full(REPRICED_SCRAMBLES, result.price if result else 0.0)


def _value(record: Record, trade: ResolvedTrade, policy: Policy | None, work: float) -> Array:
    settings, trade = record.plan.settings, trade.stepped(record.plan.euler)
    if settled_today(trade, settings.dtype):
        return _settled(trade, settings.dtype)
    fine = trade.with_substeps(record.times, record.plan.model_steps)
    payouts = Payouts(trade, fine, settings.dtype, sobol_noise(trade, fine), policy)
    affordable = work / REPRICED_SCRAMBLES / trade.path_cost(len(fine) - 1)
    points = 2 ** round(math.log2(np.clip(affordable, *_POINTS)))
    draws = [
        payouts.noise.draw(key_numbers(settings.seed, Stream.PRICE, k))
        for k in range(REPRICED_SCRAMBLES)
    ]
    waiting = np.array(
        [values[:, 0].mean(dtype=float) for values in payouts.of_draws(draws, points)]
    )
    amount = amount_today(trade, settings.dtype) if trade.rights == 1 else None
    exercises = amount is not None and trade.walk.prefers(amount, waiting.mean())
    return np.full(REPRICED_SCRAMBLES, amount) if exercises else waiting
