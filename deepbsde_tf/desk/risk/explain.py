"""A trade's change in value from one day to the next, by cause.

The market moves from the earlier day's to today's in steps, and the trade is priced in full after
each, on common random numbers. Each cause gets the change that its step makes.
"""

from collections.abc import Iterator
from datetime import date

import numpy as np

from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import Keys
from deepbsde_tf.desk.contracts.contract import TermSheet
from deepbsde_tf.desk.markets import Market
from deepbsde_tf.desk.risk.repricing import repricing
from deepbsde_tf.desk.risk.revaluation import contract_problem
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
_OF_THE_PAST = ("valuation_date", "fixings", "called", "average")  # these grow, and amend nothing
_WORK = 3e7  # of one price; see `path_cost`


def explained(earlier: Record, record: Record, today: date, cash: float) -> dict[str, float]:
    """The parts of one unit's change in value plus its `cash`. Sampling noise is left over.

    `time` has the cash, and all else that the dates between the two days have brought. If the
    terms were amended, that step counts as `trades`.
    """
    before, now = (contract_problem(each, "book") for each in (earlier, record))
    amended = _terms(before.option) != _terms(now.option)
    if before.asset_labels != now.asset_labels or type(before.market) is not type(now.market):
        return {"trades": record.result.price - earlier.result.price + cash} if amended else {}
    if getattr(before.option, "splits", None) is None and getattr(now.option, "splits", None):
        return {}  # the two days' prices are of different shares
    try:
        markets = dict(_steps(before.market, now.market, today))
    except InputError:  # a mix of the two days is no valid market
        return {}
    with repricing(earlier, _WORK) as price:
        first = price(before.market).mean()
    with repricing(record, _WORK) as price:
        values = [first - cash, *(price(market).mean() for market in markets.values())]
    parts = dict(zip(markets, np.diff(values).tolist(), strict=True))
    return parts | ({"time": 0.0, "trades": parts["time"]} if amended else {})


def _terms(terms: TermSheet) -> Keys:
    """As they were stated."""
    if not isinstance(terms, Dated):
        return {}
    keys = {k: v for k, v in terms.keys_in_years().items() if k not in terms.timed_keys}
    return {k: v for k, v in (keys | terms.stated()).items() if k not in _OF_THE_PAST}


def _steps(before: Market, now: Market, today: date) -> Iterator[tuple[str, Market]]:
    """The earlier market as it would be today; then with one more cause as it is today."""
    if not (isinstance(before, Dated) and isinstance(now, Dated)):
        raise InputError("market: is your own")
    market, wanted = before.replace(valuation_date=today), now.keys_in_years()
    yield "time", market
    named = {key for keys in _KEYS.values() for key in keys}
    for cause in CAUSES[1:6]:
        held, keys = market.keys_in_years(), set(type(now).model_fields)
        keys = keys & set(_KEYS[cause]) if cause in _KEYS else keys - named
        if changed := [key for key in keys if held.get(key) != wanted.get(key)]:
            market = market.replace(**{key: wanted.get(key) for key in changed})
            yield cause, market
