"""What a contract is expected to pay on each of its payment dates."""

import contextlib
import math
from typing import cast

import numpy as np

from deepbsde_tf.core.backend import Array, working
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import Plain
from deepbsde_tf.core.reuse.pool import Cache
from deepbsde_tf.core.timeline import SAME_TIME, among
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.risk.revaluation import contract_problem
from deepbsde_tf.desk.schema.stated import Dated
from deepbsde_tf.solvers.record import Record
from deepbsde_tf.solvers.result import is_exercised_today
from deepbsde_tf.solvers.stopping.lives import Lives
from deepbsde_tf.solvers.stopping.policy import PolicyScheme
from deepbsde_tf.training.streams import Stream

_PATHS, _STORED_NUMBERS, _WORK = 2**18, 2e7, 2e9  # see `path_cost`


def cash_flows(record: Record, effort: float = 1.0) -> list[Plain]:
    """A row for each date: the chance of a payment, its mean, and the value of that today.

    The price is a control variate for all rows, so that their values add up to it. Cash between
    two grid times, as a rebate, is shown on the later. `effort` scales the sample.
    """
    trade, result = contract_problem(record, "cash_flows"), record.result
    days = trade.option.days_by_time() if isinstance(trade.option, Dated) else {}

    def row(time: float, chance: float, amount: float, value: float, error: float) -> Plain:
        day = next((day for known, day in days.items() if abs(known - time) <= SAME_TIME), None)
        return {
            "date": day and day.isoformat(),
            "time": time,
            "probability": chance,
            "expected_amount": amount,
            "present_value": value,
            "std_error": error,
        }

    if result.expected_life == 0:
        return [row(0.0, 1.0, result.price, result.price, result.std_error)] if result.price else []
    if known := record.method.payments(trade, result):
        table = np.vstack([*known, 0 * known[0]]).T
        return [row(*map(float, cells)) for cells in table[known[0] > 0]]
    if not trade.linear or (
        trade.has_choice and not issubclass(record.method.scheme, PolicyScheme)
    ):
        raise InputError(
            "cash_flows: need linear pricing, and for a choice the policy of bracket or lsm"
        )
    values, amounts = _sample(record, effort)
    surprises = values.sum(axis=0) - values.sum(axis=0).mean()
    shortfall, variance = result.price - values.sum(axis=0).mean(), np.mean(surprises**2)

    def controlled(sample: Array) -> tuple[Array, Array]:
        slopes = sample @ surprises / len(surprises) / variance if variance else 0 * sample[:, 0]
        errors = (sample - slopes[:, None] * surprises).std(axis=1) / math.sqrt(len(surprises))
        return sample.mean(axis=1) + slopes * shortfall, np.hypot(errors, slopes * result.std_error)

    delays = trade.contract.payment_delays(record.times)
    times = record.times if delays is None else record.times + delays
    columns = times, np.mean(amounts != 0, axis=1), controlled(amounts)[0], *controlled(values)
    listed = among(record.times, trade.key_dates) & (record.times > 0) | (columns[1] > 0)
    return [row(*map(float, cells)) for cells in np.transpose(columns)[listed]]


def _sample(record: Record, effort: float) -> Array:
    """Each date's payment in today's money, and in its own: [2, time + 1, path].

    No network is trained for it.
    """
    trade, plan, cache = cast(ResolvedTrade, record.solved), record.plan, Cache()
    needs_scheme, scheme, policy = trade.has_choice or not trade.fits_kernel, None, None
    with working() if needs_scheme else contextlib.nullcontext():
        if needs_scheme:
            scheme = record.method.rebuild(trade, record.times, plan, record.weights, cache)
        if isinstance(scheme, PolicyScheme):
            policy = scheme.policy(is_exercised_today(record.result))
        lives = Lives(trade, record.times, plan, policy, scheme)
        paths = effort * min(_PATHS, _STORED_NUMBERS / len(record.times), _WORK / lives.cost)
        found = np.concatenate(lives.sample(lives.payments, Stream.RISK, paths), axis=2)
    cache.give_back()
    return found
