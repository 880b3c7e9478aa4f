"""A book's losses on the days of a price history."""

import math

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.parameters import Plain

_PERCENT_BEYOND = 1
_WORST_DAYS = 5


def value_at_risk(changes: Array, days: list[str], factors: list[str]) -> Plain:
    """Summarise the book's `changes` [day, scramble] as the `factors` move. A loss is positive.

    Of n days, the tail holds m = n / 100. The value at risk is the ceil(m)-th largest loss. The
    expected shortfall is the mean of the tail, in which that loss has the weight that is left
    (Acerbi and Tasche, 2002).
    """
    losses = -changes.mean(axis=1)
    order, tail = np.argsort(-losses, kind="stable"), len(days) * _PERCENT_BEYOND / 100
    at_quantile = order[math.ceil(tail) - 1]
    weights = np.clip(tail - np.arange(len(days)), 0, 1)
    return {
        "quantile": 1 - _PERCENT_BEYOND / 100,
        "value": float(losses[at_quantile]),
        "std_error": float(changes[at_quantile].std(ddof=1) / changes.shape[1] ** 0.5),
        "expected_shortfall": float(weights @ losses[order] / tail),
        "days": len(days),
        "factors": factors,
        "worst": [{"date": days[k], "change": float(-losses[k])} for k in order[:_WORST_DAYS]],
    }
