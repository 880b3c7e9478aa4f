"""The dividend yields that put-call parity implies: F = K + (call - put) / discount."""

import dataclasses

import numpy as np

from deepbsde_tf._backend import Array
from deepbsde_tf.markets import curves
from deepbsde_tf.markets.chain.contracts import Contracts
from deepbsde_tf.markets.chain.european import Setting

_PAIRS, _FEWEST_PAIRS = 40, 3  # of an expiry, nearest the money
_NEAR = {False: 0.3, True: 0.12}  # |ln(strike / spot)| after a year; early exercise blurs the rest
_WANDER, _SPOT_LAG = (
    0.004,
    0.003,
)  # of ln F: from a steady yield in a year; from a spot's other time
_LARGEST_YIELD = 0.95
_AMERICAN_ROUNDS = 3


def implied_yields(quotes: Contracts, bare: Setting) -> tuple[Array, curves.Curve] | None:
    """The expiries that have a call and a put on one strike, and the yields up to them.

    `bare` has the rate and the dividends in cash, but no yield.
    """
    calls, puts = _pairs(quotes, bare)
    if not len(calls.times):
        return None
    times, first, expiry = np.unique(calls.times, return_index=True, return_inverse=True)
    growth, setting = np.exp(bare.interest(calls.times)), bare
    # A mid is taken to lie anywhere within its spread.
    errors = growth * np.hypot(calls.asks - calls.bids, puts.asks - puts.bids) / 12**0.5
    errors = np.maximum(errors, 1e-6 * bare.drift.spot)
    for _ in range(_AMERICAN_ROUNDS if bare.american else 1):
        call, put = (side.mids - setting.premiums(side) for side in (calls, puts))
        each = np.maximum(calls.strikes + growth * (call - put), 1e-6 * bare.drift.spot)
        forwards, doubts = np.transpose(
            [_robust_mean(each[expiry == k], errors[expiry == k]) for k in range(len(times))]
        )
        paid = _smoothed(times, np.log(bare.drift.forward(times) / forwards), doubts / forwards)
        curve = _matching(bare, times, bare.drift.forward(times) * np.exp(-paid))
        setting = with_yields(bare, curve)
    return calls.expiries[first], curve


def with_yields(bare: Setting, dividend: curves.Curve | float) -> Setting:
    yields = curves.forward_rates(dividend)

    def growth(times: Array) -> Array:
        return np.asarray(bare.drift.growth(times) - curves.accumulated(yields, times)[:, 0])

    return dataclasses.replace(bare, drift=dataclasses.replace(bare.drift, growth=growth))


def _pairs(quotes: Contracts, bare: Setting) -> tuple[Contracts, Contracts]:
    """The quotes are sorted, so a put stands just before the call of its strike."""
    puts = np.flatnonzero((np.diff(quotes.times) == 0) & (np.diff(quotes.strikes) == 0))
    times, chosen = quotes.times[puts], []
    distances = np.abs(np.log(quotes.strikes[puts] / bare.drift.spot))
    for time in np.unique(times):
        own = np.flatnonzero(times == time)
        own = own[np.argsort(distances[own])]
        near = np.sum(distances[own] <= _NEAR[bare.american] * time**0.5)
        chosen += list(puts[own[: np.clip(near, _FEWEST_PAIRS, _PAIRS)]])
    rows = np.array(chosen, int)
    return quotes.only(rows + 1), quotes.only(rows)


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
        yields = np.clip(yields, -_LARGEST_YIELD, _LARGEST_YIELD)
        setting = with_yields(bare, curve := curves.Curve(times=times, values=yields))
    return curve
