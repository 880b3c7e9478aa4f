"""One asset's forwards, in NumPy."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from deepbsde_tf.core.backend import Array


@dataclass(frozen=True)
class Drift:
    """What moves the price besides its noise."""

    spot: float
    growth: Callable[[Array], Array]  # ln(forward / spot), were there no cash dividends
    cash_times: Array
    cash: Array
    drop_times: Array  # of all dividends, in cash or as fractions

    def forward(self, times: Array) -> Array:
        paid = self.cash * np.exp(-self.growth(self.cash_times))
        left = self.spot - (self.cash_times <= times[:, None] + 1e-9) @ paid
        return np.asarray(np.maximum(left, 1e-6 * self.spot) * np.exp(self.growth(times)))
