"""Values on one lognormal asset by backward convolution, sharing no code with the package."""

import numpy as np
from scipy.signal import fftconvolve

from deepbsde_tf.core.backend import Array

_NODES = 2**13  # on each side of the spot


class Lattice:
    """Even nodes of ln S, wide enough for a total standard deviation of `deviation`."""

    def __init__(self, spot: float, deviation: float) -> None:
        self.spacing = (9 * deviation + 0.5) / _NODES
        self.logs = np.log(spot) + self.spacing * np.arange(-_NODES, _NODES + 1)
        self.prices = np.exp(self.logs)

    def above(self, level: float) -> Array:
        """The share of each node's cell that lies above a price."""
        return np.clip((self.logs - np.log(level)) / self.spacing + 0.5, 0, 1)

    def back(self, values: Array, growth: float, variance: float, interest: float) -> Array:
        """The discounted mean over a period, from its integrals of r - q, sigma^2 and r."""
        mean = growth - variance / 2
        reach = int((9 * variance**0.5 + abs(mean)) / self.spacing)
        kernel = np.exp(-0.5 * (self.spacing * np.arange(-reach, reach + 1) + mean) ** 2 / variance)
        padded = np.pad(values, reach, mode="edge")
        return np.exp(-interest) * fftconvolve(padded, kernel / kernel.sum(), mode="valid")

    def before_dividend(self, values: Array, amount: float) -> Array:
        return np.interp(self.prices - amount, self.prices, values)

    def at_spot(self, values: Array) -> float:
        return float(values[_NODES])
