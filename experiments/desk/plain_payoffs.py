"""The example scripts' payoffs in plain NumPy, on paths of their own, as an independent check.

Each takes prices [path, date, asset] on even dates after today, and gives the cash [path, date].
"""

import tomllib
from pathlib import Path

import numpy as np

EXAMPLES = Path(__file__).parents[2] / "examples" / "scripts"


def _until(ends: np.ndarray, cash: np.ndarray) -> np.ndarray:
    """The cash up to the first date on which the trade ends, with that date's."""
    return cash * (np.cumsum(ends, axis=1) - ends == 0)


def _at_maturity(prices: np.ndarray, amount: np.ndarray) -> np.ndarray:
    return np.pad(amount[:, None], [(0, 0), (prices.shape[1] - 1, 0)])


def _growth(prices: np.ndarray) -> np.ndarray:
    return prices[..., 0] / np.pad(prices[:, :-1, 0], [(0, 0), (1, 0)], constant_values=100)


def snowball(prices: np.ndarray) -> np.ndarray:
    s, day = prices[..., 0], np.arange(1, 505)
    ends = (s >= 103) & (day % 21 == 0) & (day >= 63)
    held = _at_maturity(prices, np.where(s.min(1) < 75, np.minimum(s[:, -1], 100), 130))
    return _until(ends, np.where(ends, 100 + 15 * day / 252, held))


def accumulator(prices: np.ndarray) -> np.ndarray:
    s = prices[..., 0]
    return _until(s >= 105, (s < 105) * (s - 85) * np.where(s < 85, 2, 1))


def cliquet(prices: np.ndarray) -> np.ndarray:
    returns = np.clip(_growth(prices) - 1, 0, 0.08)
    return _at_maturity(prices, 100 * np.maximum(returns.sum(1), 0.16))


def target_redemption(prices: np.ndarray) -> np.ndarray:
    gain = prices[..., 0] - 95
    gained = np.cumsum(np.maximum(gain, 0), axis=1)
    paid = np.diff(np.minimum(gained, 30), prepend=0)
    return _until(gained >= 30, paid + 2 * np.minimum(gain, 0))


def variance_swap(prices: np.ndarray) -> np.ndarray:
    realised = 2e4 * np.sum(np.log(_growth(prices)) ** 2, axis=1)
    return _at_maturity(prices, (np.minimum(realised, 2500) - 400) / 40)


def shark_fin(prices: np.ndarray) -> np.ndarray:
    s = prices[..., 0]
    rise = 1.2 * np.maximum(s[:, -1] - 100, 0)
    return _at_maturity(prices, 100 + np.where(s.max(1) >= 125, 3, rise))


def lizard(prices: np.ndarray) -> np.ndarray:
    worst, levels = prices.min(2), np.full(36, np.inf)
    levels[5::6] = [95, 95, 90, 90, 85, 65]
    ends = worst >= levels
    ends[:, 11] |= worst[:, :12].min(1) >= 80
    called = 100 + 7 * np.arange(1, 37) / 12
    return _until(ends, np.where(ends, called, _at_maturity(prices, worst[:, -1])))


PAYOFFS = {
    each.__name__: each
    for each in (
        snowball,
        accumulator,
        cliquet,
        target_redemption,
        variance_swap,
        shark_fin,
        lizard,
    )
}


def simulated(name: str, paths: int, seed: int = 0) -> tuple[float, float]:
    """The example's price and its standard error."""
    file = tomllib.loads((EXAMPLES / f"{name}.toml").read_text())
    market, random = file["market"], np.random.default_rng(seed)
    dates = max(event.get("dates", 1) for event in file["script"]["event"])
    step, sigma = file["script"]["maturity"] / dates, np.atleast_1d(market["volatility"])
    correlation = np.where(np.eye(len(sigma)), 1, market.get("correlation", 0))
    drift = (market["rate"] - market.get("dividend", 0) - sigma**2 / 2) * step
    discounts, values = np.exp(-market["rate"] * step * np.arange(1, dates + 1)), []
    for _ in range(paths // 4096):
        xi = random.standard_normal((4096, dates, len(sigma))) @ np.linalg.cholesky(correlation).T
        prices = 100 * np.exp(np.cumsum(drift + sigma * step**0.5 * xi, axis=1))
        values.append(PAYOFFS[name](prices) @ discounts)
    return float(np.mean(values)), float(np.std(values) / np.size(values) ** 0.5)
