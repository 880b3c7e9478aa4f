"""Quotes of European calls and puts, as implied volatilities."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.limits import MAX_QUOTES
from deepbsde_tf.desk.markets.chain.contracts import Contracts
from deepbsde_tf.desk.markets.drift import Drift
from deepbsde_tf.desk.markets.smile.quotes import Quotes, implied_deviation

_VOLATILITIES = (0.005, 4.5)  # a price that implies none of these is beyond its bounds


@dataclass(frozen=True)
class Setting:
    drift: Drift
    interest: Callable[[Array], Array]  # the integral of the rate

    def volatilities(self, quotes: Contracts, prices: Array) -> Array:
        """Black's, of these prices of the `quotes`' contracts."""
        forwards = self.drift.forward(quotes.times)
        calls = prices * np.exp(self.interest(quotes.times))
        calls = calls + (quotes.sides < 0) * (forwards - quotes.strikes)
        return np.asarray(implied_deviation(calls, forwards, quotes.strikes) / quotes.times**0.5)

    def prices(self, quotes: Contracts, calls: Array) -> Array:
        """Of the `quotes`' contracts, from undiscounted calls on their strikes."""
        puts = calls - (self.drift.forward(quotes.times) - quotes.strikes)
        return np.asarray(
            np.where(quotes.sides > 0, calls, puts) / np.exp(self.interest(quotes.times))
        )

    def out_of_the_money(self, quotes: Contracts) -> Array:
        """The others count too, where an expiry has only one kind."""
        outside = np.where(quotes.strikes < self.drift.forward(quotes.times), -1, 1) == quotes.sides
        both = np.intersect1d(*(quotes.times[quotes.sides == side] for side in (-1, 1)))
        return np.asarray(outside | ~np.isin(quotes.times, both))

    def usable(self, quotes: Contracts, dropped: Counter[str]) -> tuple[Contracts, Quotes]:
        """The contracts that are fitted, and their volatilities."""
        wanted = self.out_of_the_money(quotes)
        dropped["in the money"] += int(np.sum(~wanted))
        quotes = quotes.only(wanted)
        if len(quotes.times) > MAX_QUOTES:
            raise InputError(f"has more usable quotes than the limit of {MAX_QUOTES:,}; keep fewer")
        mid, bid, ask = (
            self.volatilities(quotes, p) for p in (quotes.mids, quotes.bids, quotes.asks)
        )
        sound = (mid > _VOLATILITIES[0]) & (ask < _VOLATILITIES[1])
        dropped["beyond the bounds of a price"] += int(np.sum(~sound))
        if not sound.any():
            raise InputError(f"has no usable quote; check the valuation_date. {causes(dropped)}")
        return quotes.only(sound), Quotes(quotes.times, quotes.strikes, mid, bid, ask).only(sound)


def causes(dropped: Counter[str]) -> str:
    counts = [f"{count:,} {cause}" for cause, count in dropped.items() if count]
    return f"Dropped: {', '.join(counts) or 'none'}"
