"""One asset's quotes, Black's formula, and the arbitrages among them. Prices are undiscounted."""

from dataclasses import dataclass

import numpy as np
import scipy  # loads each of its parts on first use

from deepbsde_tf.core.backend import Array
from deepbsde_tf.desk.markets.drift import Drift


@dataclass(frozen=True)
class Quotes:
    maturities: Array
    strikes: Array
    volatilities: Array
    bids: Array  # as volatilities, like the asks
    asks: Array

    @property
    def has_spreads(self) -> bool:
        return bool(np.any(self.asks > self.bids))

    def only(self, rows: Array) -> "Quotes":
        return Quotes(*(column[rows] for column in vars(self).values()))

    def half_spreads(self, forwards: Array) -> Array:
        """In price."""
        bids, asks = (
            black_call(forwards, self.strikes, np.maximum(side, 1e-9) * np.sqrt(self.maturities))
            for side in (self.bids, self.asks)
        )
        return 0.5 * (asks - bids)


def black_call(forward: Array, strike: Array, deviation: Array) -> Array:
    above = np.log(forward / strike) / deviation + 0.5 * deviation
    return np.asarray(
        forward * scipy.special.ndtr(above) - strike * scipy.special.ndtr(above - deviation)
    )


def black_vega(forward: Array, strike: Array, deviation: Array) -> Array:
    """Per unit of `deviation`."""
    above = np.log(forward / strike) / deviation + 0.5 * deviation
    return np.asarray(forward * np.exp(-0.5 * above**2) / np.sqrt(2 * np.pi))


def implied_deviation(price: Array, forward: Array, strike: Array) -> Array:
    low, high = np.full_like(price, 1e-6), np.full_like(price, 20.0)
    for _ in range(50):
        middle = 0.5 * (low + high)
        above = black_call(forward, strike, middle) > price
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return low


def arbitrages(quotes: Quotes, drift: Drift) -> list[tuple[str, int]]:
    """The quotes that allow one beyond their spread and rounding: (its kind, the quote's index)."""
    times, strikes = quotes.maturities, quotes.strikes
    forwards, deviations = drift.forward(times), quotes.volatilities * np.sqrt(times)
    prices = black_call(forwards, strikes, deviations)
    slack = 1e-4 * np.sqrt(times) * black_vega(forwards, strikes, deviations) + 1e-10 * forwards
    slack += 2 * quotes.half_spreads(forwards)
    found, earlier = [], np.empty(0, int)
    for maturity in np.unique(times):
        at = np.flatnonzero(times == maturity)
        at = at[np.argsort(strikes[at])]
        k, c = strikes[at], prices[at]
        rises, falls = np.diff(c), -np.diff(c) - np.diff(k)
        found += [("a call spread", i) for i in at[1:][np.maximum(rises, falls) > slack[at[1:]]]]
        chord = c[:-2] + (c[2:] - c[:-2]) * (k[1:-1] - k[:-2]) / (k[2:] - k[:-2])
        found += [("a butterfly", i) for i in at[1:-1][c[1:-1] > chord + slack[at[1:-1]]]]
        if len(earlier):
            before, now = (np.log(strikes[i] / forwards[i]) for i in (earlier, at))
            floor = np.interp(now, before, (quotes.bids * np.sqrt(times))[earlier])
            inside = (now >= before[0]) & (now <= before[-1]) | (len(earlier) == 1)
            crossed = inside & ((quotes.asks[at] + 1e-3) * np.sqrt(maturity) < floor)
            found += [("a calendar spread", i) for i in at[crossed]]
        earlier = at
    return found
