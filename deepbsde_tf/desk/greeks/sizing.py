"""How large a Greek's sample is."""

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.training.settings import Settings

# Relative standard errors, by vector norm: one that is worth no more work, and one that is noisy.
FINE_ERROR, NOISY_ERROR = 0.002, 0.007
_FULL_TOLERANCE = 5e-4  # a looser one shrinks the sample
# A Greek counts as small below these shares of the price, with spots in units of their mean.
_SMALL_DELTA, _SMALL_GAMMA, _SMALL_OTHER = 0.15, 0.25, 0.01


def effort(settings: Settings) -> float:
    """Of the default sample: a stated tolerance says how much work the price is worth."""
    return min((_FULL_TOLERANCE / (settings.tolerance or _FULL_TOLERANCE)) ** 2, 1)


def small_size(name: str, price: float, trade: ResolvedTrade) -> float:
    """Return the size below which a Greek is near zero, and has no relative accuracy to reach."""
    spot = float(np.abs(trade.x0[: trade.assets]).mean()) or 1.0
    shares = {"delta": _SMALL_DELTA / spot, "gamma": _SMALL_GAMMA / spot**2}
    return abs(price) * shares.get(name, _SMALL_OTHER)


def draws_for(
    goal: float, mean: Array, error: Array, draws: float, most: float, small: float
) -> float:
    """How many draws make the error the share `goal` of a Greek, by vector norm.

    A pilot of so many `draws` has found its `mean` with this standard `error`. A Greek below its
    `small_size` counts as that large.
    """
    noise = np.sum(np.square(error))
    signal = max(np.sum(np.square(mean)) - noise, small**2, 1e-9 * noise, 1e-300)
    return float(min(draws * noise / (signal * goal**2), most))
