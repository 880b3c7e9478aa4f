"""A Bermudan option as the baselines see it: paths, discounted payoffs, and a price for a rule."""

from collections.abc import Callable

import numpy as np

import deepbsde_tf as bsde
from deepbsde_tf.core.backend import Array

Rule = Callable[[int, Array, Array], Array]  # (date, prices [path, asset], payoff) -> stop? [path]
_CHUNK = 50_000
_UNDERLYINGS = {
    bsde.GeometricPut: lambda x: np.exp(np.log(x).mean(axis=-1)),
    bsde.BasketCall: lambda x: x.mean(axis=-1),
    bsde.MaxCall: lambda x: x.max(axis=-1),
}


class Game:
    """Independent assets and even dates. Prices and payoffs are in units of the strike."""

    def __init__(self, market: bsde.BlackScholes, option: bsde.Option, seed: int = 0) -> None:
        self.payoff_terms, self.dates = option.payoff, len(option.dates) - 1
        h, sigma = option.maturity / self.dates, np.array(market.volatility)
        self.start = (market.x0 / option.payoff.strike).astype("f")
        self.drift = ((market.rate - np.array(market.dividend) - sigma**2 / 2) * h).astype("f")
        self.deviation, self.discount = (
            (sigma * h**0.5).astype("f"),
            float(np.exp(-market.rate * h)),
        )
        self.random = np.random.default_rng(seed)

    def move(self, x: Array) -> Array:
        noise = self.random.standard_normal(x.shape, dtype="f")
        noise *= self.deviation
        noise += self.drift
        return x * np.exp(noise, out=noise)

    def payoff(self, x: Array) -> Array:
        underlying = _UNDERLYINGS[type(self.payoff_terms)](x)
        return np.maximum(self.payoff_terms.sign * (underlying - 1), 0)

    def paths(self, count: int) -> tuple[Array, Array]:
        """Prices [date + 1, path, asset] and payoffs [date + 1, path]."""
        x = [np.tile(self.start, (count, 1))]
        for _ in range(self.dates):
            x.append(self.move(x[-1]))
        return np.array(x), np.array([self.payoff(each) for each in x])

    def price(self, rule: Rule, paths: int) -> tuple[float, float]:
        """The rule's value on fresh paths, with its error. It is asked only in the money."""
        paid = []
        for _ in range(max(paths // _CHUNK, 1)):
            x = np.tile(self.start, (min(paths, _CHUNK), 1))
            for date in range(1, self.dates + 1):
                x = self.move(x)
                payoff = self.payoff(x)
                stop = payoff > 0 if date < self.dates else np.ones(len(x), bool)
                if date < self.dates and stop.any():
                    stop[stop] = rule(date, x[stop], payoff[stop])
                paid.append(self.discount**date * payoff[stop])
                x = x[~stop]
        cash = self.payoff_terms.strike * np.concatenate(paid).astype(float)
        return float(cash.mean()), float(cash.std() / len(cash) ** 0.5)


def inputs(x: Array, payoff: Array) -> Array:
    """The prices and the payoff, of about unit size: [path, asset + 1]."""
    return np.column_stack([3 * (x - 1), 5 * payoff])
