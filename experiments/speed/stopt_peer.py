"""The Bermudan max-call by StOpt's local linear regression on the three largest prices.

    python stopt_peer.py ASSETS PATHS

It fits on so many paths, and prints the mean of as many others with its standard error.
"""

import sys

import numpy as np
from pystopt import regression as stopt

SPOT, STRIKE, RATE, DIVIDEND, VOLATILITY, MATURITY, DATES = 100, 100, 0.05, 0.1, 0.2, 3, 9
CELLS = np.array([6, 4, 2], np.int32)
STEP = MATURITY / DATES


def leaders(random: np.random.Generator, assets: int, paths: int) -> list[np.ndarray]:
    """Return the three largest prices [3, path] on each date, the largest first."""
    logs, found = np.full((paths, assets), np.log(SPOT), np.float32), []
    for _ in range(DATES):
        logs += VOLATILITY * STEP**0.5 * random.standard_normal(logs.shape, np.float32)
        logs += (RATE - DIVIDEND - VOLATILITY**2 / 2) * STEP
        found.append(np.exp(np.sort(logs, axis=1)[:, :-4:-1].T, dtype=float))
    return found


def price(assets: int, paths: int) -> tuple[float, float]:
    """Return the value of the fitted policy, which is a lower bound, and its standard error."""
    random = np.random.default_rng(0)
    fitted, fresh = leaders(random, assets, paths), leaders(random, assets, paths)
    values = [np.maximum(each[-1][0] - STRIKE, 0) for each in (fitted, fresh)]
    for states in zip(fitted[-2::-1], fresh[-2::-1], strict=True):
        values = [np.exp(-RATE * STEP) * each for each in values]
        regression = stopt.LocalLinearRegression(False, states[0], CELLS)
        basis = regression.getCoordBasisFunction(values[0])
        waiting = regression.reconstruction(basis), regression.getValues(states[1], basis)
        values = [
            np.where(x[0] - STRIKE > np.maximum(np.ravel(wait), 0), x[0] - STRIKE, later)
            for x, wait, later in zip(states, waiting, values, strict=True)
        ]
    today = np.exp(-RATE * STEP) * values[1]
    return today.mean(), today.std() / paths**0.5


if __name__ == "__main__":
    print(*price(*map(int, sys.argv[1:])))
