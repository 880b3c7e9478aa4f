"""American quotes, less what early exercise adds under the very model that is fitted to them."""

import dataclasses
from collections import Counter
from collections.abc import Callable

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.extrapolation import richardson
from deepbsde_tf.desk.markets.backward_equation import BackwardEquation, Exercise, OneAsset
from deepbsde_tf.desk.markets.chain import forwards
from deepbsde_tf.desk.markets.chain.contracts import Contracts
from deepbsde_tf.desk.markets.chain.european import Setting
from deepbsde_tf.desk.markets.smile.calibration import Smile, fitted_smile
from deepbsde_tf.desk.markets.smile.dupire import Dupire

_ROUNDS = 10
_SETTLED = 0.25  # of half its spread: the change in a premium that 95% of the quotes stay within
_LEAST_SPREAD = 1e-4  # of the spot, for quotes that have one price


def american_prices(asset: OneAsset, quotes: Contracts, fineness: int = 1) -> Array:
    prices = np.zeros(len(quotes.times))
    for time in np.unique(quotes.times):
        own, exercise = quotes.times == time, Exercise(np.array([time]), 0.0)
        terms = quotes.strikes[own], quotes.sides[own]
        grids = (BackwardEquation(asset, exercise, k * fineness) for k in (1, 2))
        coarse, fine = (each.values(*terms)[each.today] for each in grids)
        prices[own] = richardson(coarse, fine, order=2)
    return prices


def as_europeans(
    quotes: Contracts, bare: Setting, with_forwards: Callable[[Contracts], Setting]
) -> tuple[Contracts, bool]:
    """The quotes less their premiums, and whether those have settled.

    Each round fits the forwards and the smile, and prices the contracts under that fit as
    Americans. The premium is that price less the fit's own European one, so a fit that meets what
    is left has the quote for its American price.
    """
    premiums, smile = np.zeros(len(quotes.times)), None
    slack = 0.5 * _SETTLED * np.maximum(quotes.asks - quotes.bids, _LEAST_SPREAD * bare.drift.spot)
    for _ in range(_ROUNDS):
        europeans = _less(quotes, premiums)
        setting = with_forwards(europeans)
        smile = fitted_smile(setting.usable(europeans, Counter())[1], setting.drift, smile)
        read = setting.out_of_the_money(quotes)
        read[np.concatenate(forwards.pairs(quotes, bare.drift, american=True))] = True
        change = _premiums(quotes.only(read), setting, smile) - premiums[read]
        premiums[read] += change
        if np.mean(np.abs(change) <= slack[read]) >= 0.95:
            return _less(quotes, premiums), True
    return _less(quotes, premiums), False


def _less(quotes: Contracts, premiums: Array) -> Contracts:
    return dataclasses.replace(quotes, bids=quotes.bids - premiums, asks=quotes.asks - premiums)


def _premiums(quotes: Contracts, setting: Setting, smile: Smile) -> Array:
    calls = Dupire(quotes.times, quotes.strikes, setting.drift, smile.slices).prices(smile.values)
    asset = OneAsset(setting.drift, setting.interest, smile.variance)
    return np.asarray(american_prices(asset, quotes) - setting.prices(quotes, calls))
