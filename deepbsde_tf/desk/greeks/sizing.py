"""How large a Greek's sample is."""

import math

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.training.settings import Settings

# Relative standard errors, by vector norm: one that is worth no more work, and one that is noisy.
FINE_ERROR, NOISY_ERROR = 0.002, 0.007
_FULL_TOLERANCE = 5e-4  # a looser one shrinks the sample


def effort(settings: Settings) -> float:
    """Of the default sample: a stated tolerance says how much work the price is worth."""
    return min((_FULL_TOLERANCE / (settings.tolerance or _FULL_TOLERANCE)) ** 2, 1)


def draws_for(
    goal: float, mean: Array, error: Array, draws: float, most: float = math.inf
) -> float:
    """How many draws make the error the share `goal` of a Greek, by vector norm.

    A pilot of so many `draws` has found its `mean` with this standard `error`.
    """
    noise = np.sum(np.square(error))
    signal = max(np.sum(np.square(mean)) - noise, 1e-9 * noise, 1e-300)
    return float(min(draws * noise / (signal * goal**2), most))
