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
from deepbsde_tf.desk.contracts.contract import Contract
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.kernel.noise import sobol_noise
from deepbsde_tf.desk.kernel.payouts import Payouts
from deepbsde_tf.desk.markets import Market
from deepbsde_tf.desk.risk.paid import cash_today
from deepbsde_tf.desk.risk.revaluation import contract_problem, revalue
from deepbsde_tf.desk.schema.stated import Dated
from deepbsde_tf.solvers.record import Record
from deepbsde_tf.solvers.result import is_exercised_today
from deepbsde_tf.solvers.stopping.interval import amount_today, call_today, settled_today
from deepbsde_tf.solvers.stopping.policy import PolicyScheme
from deepbsde_tf.solvers.stopping.problem import Policy
from deepbsde_tf.training.streams import Stream, key_numbers

REPRICED_SCRAMBLES = 8
_POINTS = (2**7, 2**13)  # of each
Pricer = Callable[[Market], Array]  # -> the value by scramble


@contextlib.contextmanager
def repricing(record: Record, work: float, observes_today: bool = False) -> Iterator[Pricer]:
    """Yield what prices the run's trade in a market, with so much `work`; see `path_cost`.

    If it `observes_today`, an observation that falls on this day reads that market's spots, and
    what it pays is added to the price.
    """
    stated = contract_problem(record, "book")
    with _with_fixed_past(record, work) as price:
        if not observes_today or not isinstance(stated.option, Dated):
            yield lambda market: price(market, None)
            return
        terms = stated.option.carried_on(stated.option, stated.x0[: stated.assets], 0.0)

        def observed(market: Market) -> Array:
            trade = ResolvedTrade(market, terms)
            alike = type(trade.contract) is type(stated.contract) and len(trade.x0) == len(
                stated.x0
            )
            if not alike:  # The move has ended the trade, or kept it from ending.
                return _revalued(record, market) + cash_today(trade)
            same = np.array_equal(trade.x0[trade.size :], stated.x0[stated.size :])
            own = None if same and not trade.contract.has_ended else trade.contract
            return price(market, own) + cash_today(trade)

        yield observed


@contextlib.contextmanager
def _with_fixed_past(
    record: Record, work: float
) -> Iterator[Callable[[Market, Contract | None], Array]]:
    """Yield (market, contract) -> the value by scramble. None stands for the run's contract."""
    stated, plan, cache = contract_problem(record, "book"), record.plan, Cache()
    if record.is_settled:
        dtype = plan.settings.dtype
        yield lambda market, own: _settled(ResolvedTrade(market, own or stated.contract), dtype)
    elif plan.route not in ("sobol", "kernel"):
        yield lambda market, own: _revalued(record, market)
    else:
        trade, policy = cast(ResolvedTrade, record.solved), None
        with working() if plan.trains else contextlib.nullcontext():
            if trade.has_choice:
                scheme = record.method.rebuild(trade, record.times, plan, record.weights, cache)
                # With one right, `_value` makes today's choice anew in each market.
                today = trade.rights > 1 and is_exercised_today(record.result)
                policy = cast(PolicyScheme, scheme).policy(today)

            def price(market: Market, own: Contract | None) -> Array:
                contract = trade.contract if own is None or trade.for_american else own
                return _value(record, ResolvedTrade(market, contract), policy, work)

            yield price
        cache.give_back()


def _revalued(record: Record, market: Market) -> Array:
    found = revalue(record, market, None, {"greeks": "none", "gamma": False})
    return np.full(REPRICED_SCRAMBLES, found.result.price)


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
    if waiting.mean() > (call := call_today(trade, settings.dtype)):
        waiting = np.full(REPRICED_SCRAMBLES, call)
    amount = amount_today(trade, settings.dtype) if trade.rights == 1 else None
    exercises = amount is not None and trade.walk.prefers(amount, waiting.mean())
    return np.full(REPRICED_SCRAMBLES, amount) if exercises else waiting
