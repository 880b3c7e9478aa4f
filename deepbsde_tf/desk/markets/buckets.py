"""The pillars of bucketed risk. They are the same for all trades, so buckets add across a book.

A bucket is a tent-shaped shift of the quotes: 1 at its pillar, and 0 at the neighbours. The outer
ones stay at 1 beyond their pillars, so all tents add up to a parallel shift.
"""

from collections.abc import Sequence

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.pillars import MATURITIES
from deepbsde_tf.desk.markets.curves import Forwards, Rates, piece_at

_KNOTS = np.unique(np.linspace([0, *MATURITIES[:-1]], MATURITIES, 17).round(12))


def tents(points: Array, pillars: Sequence[float] = MATURITIES) -> Array:
    """[pillar, point]."""
    return np.array([np.interp(points, pillars, unit) for unit in np.eye(len(pillars))])


def reached(horizon: float) -> Array:
    """[maturity]: whether a bucket can matter to a trade that is over by then.

    One more is taken than the tents say, as a fit spreads a shift a little.
    """
    return np.array([0, 0, *MATURITIES[:-2]]) < horizon


def shifted(forwards: Rates, bumps: Array, power: int = 1) -> Forwards:
    """A curve after its zero rates, or with `power` 2 its implied volatilities, have moved by
    `bumps` [maturity, column], to first order.
    """
    if not isinstance(forwards, Forwards):
        flat = np.atleast_2d(forwards)
        forwards = Forwards(np.zeros(1), flat, np.ones_like(flat))
    starts = np.union1d(forwards.starts, _KNOTS)
    ends, pieces = np.append(starts[1:], starts[-1] + 1), piece_at(forwards.starts, starts, starts)
    values, shifts = forwards.values[pieces], forwards.shifts[pieces]
    weights = (ends - starts)[:, None] * np.maximum(np.abs(values), 1e-4) ** (power - 1)
    integral = np.cumsum(weights * shifts, axis=0) * (tents(ends).T @ bumps)
    return Forwards(starts, values + np.diff(integral, axis=0, prepend=0) / weights, shifts)
