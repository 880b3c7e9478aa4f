"""A trade's change in value from one day to the next, by cause.

The market moves from the earlier day's to today's in steps, and the trade is priced in full after
each, on common random numbers. Each cause gets the change that its step makes.
"""

import contextlib
from collections.abc import Iterator
from datetime import date
from typing import NamedTuple

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import Keys
from deepbsde_tf.core.timeline import SAME_TIME
from deepbsde_tf.desk.contracts.contract import TermSheet
from deepbsde_tf.desk.markets import Market
from deepbsde_tf.desk.markets.equities import ForwardModel
from deepbsde_tf.desk.risk.repricing import repricing
from deepbsde_tf.desk.risk.revaluation import contract_problem, revalue
from deepbsde_tf.desk.schema.stated import Dated
from deepbsde_tf.solvers.record import Record

CAUSES = ("time", "spot", "volatility", "rate", "dividend", "correlation", "trades", "unexplained")
# A market's keys by cause. Volatility has all the others.
_KEYS = {
    "spot": ("spot", "forward"),
    "rate": ("rate", "borrowing_rate", "discount_curve", "quanto"),
    "dividend": ("dividend", "dividends"),
    "correlation": ("correlation", "spot_variance_correlation"),
}
# These amend nothing.
_OF_THE_PAST = ("valuation_date", "fixings", "splits", "called", "called_by", "average")
_WORK = 3e7  # Of one price; see `path_cost`.


class Between(NamedTuple):
    """What has happened to one unit of a trade since the earlier day."""

    today: date
    years: float
    cash: float
    splits: Array  # [asset]: the shares that one share has become.
    units: float  # The units of the trade that one has become by those splits.


def explained(earlier: Record, record: Record, since: Between) -> dict[str, float]:
    """Return the parts of an earlier unit's change in value plus its cash.

    `time` has the cash, and all else that the dates between the two days have brought. What an
    amendment of the terms has changed counts as `trades`. Sampling noise is left over.
    """
    before, now = (contract_problem(each, "book") for each in (earlier, record))
    has_split = bool(np.any(since.splits != 1))
    amended = not has_split and _terms(before.option) != _terms(now.option)
    whole = record.result.price - earlier.result.price + since.cash
    if before.asset_labels != now.asset_labels or type(before.market) is not type(now.market):
        return {"trades": whole} if amended else {}
    if amended:
        with contextlib.suppress(InputError):
            unamended = _as_it_was(earlier, now.market, now.option, since.today)
            amendment = {"trades": record.result.price - unamended.result.price}
            return _by_cause(earlier, unamended, since) | amendment
    parts = _by_cause(earlier, record, since)
    return parts | {"time": 0.0, "trades": parts["time"]} if amended and parts else parts


def _by_cause(earlier: Record, record: Record, since: Between) -> dict[str, float]:
    """Time comes first. But a fixing reads today's prices, so after one the market comes first."""
    before, now = (contract_problem(each, "book") for each in (earlier, record))
    dates, has_split = np.append(before.key_dates, before.observed), np.any(since.splits != 1)
    market_first = has_split or np.any((dates > SAME_TIME) & (dates <= since.years + SAME_TIME))
    try:
        wanted = now.market
        if has_split and isinstance(wanted, ForwardModel):
            wanted = wanted.in_old_shares(since.splits)
        markets = dict(_steps(before.market, wanted, since.today, stays=bool(market_first)))
    except InputError:  # A mix of the two days is no valid market.
        return {}
    with repricing(earlier, _WORK) as price:
        values = [price(before.market).mean()]
        if market_first:
            values += [price(market).mean() for market in markets.values()]
    with repricing(record, _WORK) as price:
        later = {"time": now.market} if market_first else markets
        values += [since.units * price(market).mean() + since.cash for market in later.values()]
    return dict(zip(markets | later, np.diff(values).tolist(), strict=True))


def _as_it_was(earlier: Record, market: Market, amended: TermSheet, today: date) -> Record:
    """Price the earlier terms today, with the past that today's terms state."""
    terms = contract_problem(earlier, "book").option
    if not isinstance(terms, Dated) or not isinstance(amended, Dated):
        raise InputError("contract: is your own")
    stated = amended.keys_in_years() | amended.stated()
    past = {k: stated[k] for k in ("fixings", "called", "called_by") if stated.get(k) is not None}
    aged = terms.replace(valuation_date=today, **past)
    return revalue(earlier, market, aged, {"greeks": "none", "gamma": False})


def _terms(terms: TermSheet) -> Keys:
    """Return the terms as they were stated, without their past."""
    if not isinstance(terms, Dated):
        return {}
    keys = {k: v for k, v in terms.keys_in_years().items() if k not in terms.timed_keys}
    return {k: v for k, v in (keys | terms.stated()).items() if k not in _OF_THE_PAST}


def _steps(before: Market, now: Market, today: date, stays: bool) -> Iterator[tuple[str, Market]]:
    """Yield the earlier market with one cause after another as it is today.

    It is first moved on to today, unless it `stays` on its own day.
    """
    if not (isinstance(before, Dated) and isinstance(now, Dated)):
        raise InputError("market: is your own")
    aged, wanted = before.replace(valuation_date=today), now.keys_in_years()
    market, held = before if stays else aged, aged.keys_in_years()
    if not stays:
        yield "time", market
    named = {key for keys in _KEYS.values() for key in keys}
    for cause in CAUSES[1:6]:
        keys = set(type(now).model_fields)
        keys = keys & set(_KEYS[cause]) if cause in _KEYS else keys - named
        if changed := [key for key in keys if held.get(key) != wanted.get(key)]:
            market = market.replace(**{key: wanted.get(key) for key in changed})
            yield cause, market
