"""The dividend yields that put-call parity implies: F = K + (call - put) / discount."""

import dataclasses

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.parameters import Percent
from deepbsde_tf.desk.markets import curves
from deepbsde_tf.desk.markets.chain.contracts import Contracts
from deepbsde_tf.desk.markets.chain.european import Setting
from deepbsde_tf.desk.markets.drift import Drift

_PAIRS, _FEWEST_PAIRS = 40, 3  # of an expiry, nearest the money
_NEAR = {False: 0.3, True: 0.12}  # |ln(strike / spot)| after a year; early exercise blurs the rest
_WANDER, _SPOT_LAG = (
    0.004,
    0.003,
)  # of ln F: from a steady yield in a year; from a spot's other time
LARGEST_YIELD = 9.5  # a share that is hard to borrow costs over 100% a year


def implied_yields(
    quotes: Contracts, bare: Setting, american: bool
) -> tuple[Array, curves.Curve] | None:
    """The expiries that have a call and a put on one strike, and the yields up to them.

    `bare` has the rate and the dividends in cash, but no yield. The quotes are taken for Europeans.
    """
    calls, puts = map(quotes.only, pairs(quotes, bare.drift, american))
    if not len(calls.times):
        return None
    times, first, expiry = np.unique(calls.times, return_index=True, return_inverse=True)
    growth = np.exp(bare.interest(calls.times))
    # A mid is taken to lie anywhere within its spread.
    errors = growth * np.hypot(calls.asks - calls.bids, puts.asks - puts.bids) / 12**0.5
    errors = np.maximum(errors, 1e-6 * bare.drift.spot)
    each = np.maximum(calls.strikes + growth * (calls.mids - puts.mids), 1e-6 * bare.drift.spot)
    forwards, allowances = np.transpose(
        [_robust_mean(each[expiry == k], errors[expiry == k]) for k in range(len(times))]
    )
    paid = _smoothed(times, np.log(bare.drift.forward(times) / forwards), allowances / forwards)
    return calls.expiries[first], _matching(bare, times, bare.drift.forward(times) * np.exp(-paid))


def with_yields(bare: Setting, dividend: curves.Curve | float) -> Setting:
    yields = curves.forward_rates(dividend)

    def growth(times: Array) -> Array:
        return np.asarray(bare.drift.growth(times) - curves.accumulated(yields, times)[:, 0])

    return dataclasses.replace(bare, drift=dataclasses.replace(bare.drift, growth=growth))


def pairs(quotes: Contracts, drift: Drift, american: bool) -> tuple[Array, Array]:
    """The rows of calls and of puts near the money. A put stands just before its strike's call."""
    puts = np.flatnonzero((np.diff(quotes.times) == 0) & (np.diff(quotes.strikes) == 0))
    times, chosen = quotes.times[puts], []
    distances = np.abs(np.log(quotes.strikes[puts] / drift.spot))
    for time in np.unique(times):
        own = np.flatnonzero(times == time)
        own = own[np.argsort(distances[own])]
        near = np.sum(distances[own] <= _NEAR[american] * time**0.5)
        chosen += list(puts[own[: np.clip(near, _FEWEST_PAIRS, _PAIRS)]])
    rows = np.array(chosen, int)
    return rows + 1, rows


def _robust_mean(values: Array, errors: Array) -> tuple[float, float]:
    """Under Cauchy's loss, from the median; with its standard error."""
    centre = float(np.median(values))
    for _ in range(10):
        weights = 1 / (errors**2 + ((values - centre) / 2) ** 2)
        centre = float(np.average(values, weights=weights))
    return centre, float(weights.sum() ** -0.5)


def _smoothed(times: Array, paid: Array, errors: Array) -> Array:
    """The integral of the yield, as a steady one plus a random walk, seen with these errors."""
    prior = _WANDER**2 * np.minimum.outer(times, times) + np.outer(times, times) + _SPOT_LAG**2
    return np.asarray(prior @ np.linalg.solve(prior + np.diag(errors**2), paid))


def _matching(bare: Setting, times: Array, forwards: Array) -> curves.Curve:
    """The yields that give these forwards. Cash dividends call for a few rounds."""
    yields, setting = np.zeros(len(times)), bare
    for _ in range(8 if len(bare.drift.cash) else 1):
        yields += np.log(setting.drift.forward(times) / forwards) / times
        yields = np.clip(yields, -LARGEST_YIELD, LARGEST_YIELD)
        setting = with_yields(
            bare, curve := curves.Curve(times=times, values=list(map(Percent, yields)))
        )
    return curve
