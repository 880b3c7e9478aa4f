"""Quotes as the undiscounted European calls that they are worth, and their volatilities."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from deepbsde_tf._backend import Array
from deepbsde_tf.markets.chain.contracts import Contracts
from deepbsde_tf.markets.drift import Drift
from deepbsde_tf.markets.smile.quotes import implied_deviation

_STEPS, _ROUNDS = 64, 3


@dataclass(frozen=True)
class Setting:
    drift: Drift
    interest: Callable[[Array], Array]  # the integral of the rate
    american: bool

    def volatilities(self, quotes: Contracts, prices: Array) -> Array:
        """Black's, of these European prices of the `quotes`' contracts."""
        forwards = self.drift.forward(quotes.times)
        calls = prices * np.exp(self.interest(quotes.times))
        calls = calls + (quotes.sides < 0) * (forwards - quotes.strikes)
        return np.asarray(implied_deviation(calls, forwards, quotes.strikes) / quotes.times**0.5)

    def premiums(self, quotes: Contracts) -> Array:
        """What early exercise adds to each mid, at the volatility that then explains the mid."""
        premiums = np.zeros(len(quotes.times))
        for _ in range(_ROUNDS * self.american):
            volatilities = self.volatilities(quotes, quotes.mids - premiums)
            for time in np.unique(quotes.times):
                rows = quotes.times == time
                premiums[rows] = self._premiums(quotes.only(rows), volatilities[rows])
        return premiums

    def _premiums(self, quotes: Contracts, volatilities: Array) -> Array:
        """The American less the European, on one binomial tree about the forward. One expiry."""
        times = np.linspace(0, quotes.times[0], _STEPS + 1)
        forwards, discounts = self.drift.forward(times), np.exp(-self.interest(times))
        jumps = np.minimum(volatilities * times[1] ** 0.5, 1.0)[:, None]

        def payoff(step: int) -> Array:
            moves = jumps * np.arange(-step, step + 1, 2) - step * np.log(np.cosh(jumps))
            gains = forwards[step] * np.exp(moves) - quotes.strikes[:, None]
            return np.asarray(discounts[step] * np.maximum(quotes.sides[:, None] * gains, 0))

        american = european = payoff(_STEPS)
        for step in reversed(range(_STEPS)):
            european = 0.5 * (european[:, 1:] + european[:, :-1])
            american = np.maximum(0.5 * (american[:, 1:] + american[:, :-1]), payoff(step))
        return np.asarray(american - european)[:, 0]
