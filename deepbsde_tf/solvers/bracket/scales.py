"""The sizes of a trade's values and moves, which let one learning rate serve any trade."""

from typing import NamedTuple

import numpy as np

from deepbsde_tf.core.backend import Array, Tensor
from deepbsde_tf.networks.spreads import spread, usual_size

_TIME_VALUE = 0.4  # of the spread until maturity: about phi(0), as for a call at the money
_DOUBLING = 3.0  # spreads of the moneyness, at which the value's moves count as twice their size
_GAIN_LIMIT = 4.0  # usual steps, beyond which a price's move is damped in the martingale
_SLOW = 0.1  # of the usual volatility: below it, the input that tells it stops being a logarithm


class Scales(NamedTuple):
    """One number for each date, in money unless noted. Their order is part of a saved run."""

    so_far: Tensor  # the spread of the moneyness by this date
    step: Tensor  # its spread over the next period
    remaining: Tensor  # its spread from here to maturity
    time_value: Tensor  # the size of what the network must add to the first guess of C
    doubling: Tensor  # the value at which `level` is 2
    flows: Tensor  # the mean value of the cash that needs no exercise
    damping: Tensor  # 1 / the volatility at which a gain is damped, at level 1
    slow: Tensor  # a volatility of the moneyness that counts as slow


def measure(
    moneyness: Array, volatility: Array, discounts: Array, flows: Array, lengths: Array
) -> Array:
    """[time, scale] from a sample [time, path], in which `moneyness` has maturity too."""
    g, steps = moneyness.astype(float), len(discounts)
    to_maturity = np.cumprod(discounts[::-1], axis=0)[::-1]
    tiny = 1e-6 * float(np.median(np.abs(g)) or np.abs(g).mean() or np.abs(flows).mean()) or 1e-12
    step = spread(np.diff(g, axis=0))
    waiting = np.hypot(usual_size(to_maturity * g[-1] - g[:-1]), spread(flows))
    scales = Scales(
        so_far=spread(g[:-1]) + tiny,
        step=step + tiny,
        remaining=spread(g[-1] - g[:-1]) + tiny,
        time_value=_TIME_VALUE * np.maximum(waiting, step) + tiny,
        doubling=np.full(steps, _DOUBLING * spread(g.reshape(1, -1))[0] + tiny),
        flows=flows.mean(axis=1),
        damping=1
        / (_GAIN_LIMIT * np.maximum(step / np.sqrt(lengths), usual_size(volatility)) + tiny),
        slow=_SLOW * np.median(volatility, axis=1) + 1e-3 * usual_size(volatility) + tiny,
    )
    return np.stack(scales, axis=1)
