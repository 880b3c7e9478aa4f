"""What a note pays on one date. The same arithmetic serves tensors of paths and the known past.

For Greeks, a date may have a "ramp" and a "path ramp": the widths, as shares of a level, over which
a step is spread. Flags are then chances, in which every payment is linear.
"""

from typing import NamedTuple

import numpy as np

from deepbsde_tf._backend import Array, Tensor, tf
from deepbsde_tf.options.contract import Terms
from deepbsde_tf.tensors import last_sum, like, on_a_level

NEVER = 1e30  # a level that is not reached


class State(NamedTuple):
    """What a note remembers, each [row]; None where its terms need no such thing."""

    touched: Tensor = None  # 1 once the barrier has been
    owed: Tensor = None  # missed coupons, in money
    lost: Tensor = None  # the share of the running coupon that days below its barrier have cost


class Profile(NamedTuple):
    """A share of the notional: base + sum_k slopes_k (u - levels_k)^+ + jumps_k [u >= levels_k]."""

    base: Tensor
    levels: Tensor
    slopes: Tensor
    jumps: Tensor

    @classmethod
    def through(cls, points: Array, last_slope: float = 0.0) -> "Profile":
        """Linear between `points` [point, 2], and with a jump where a level is repeated."""
        (levels, shares), rises = points.T, np.diff(points[:, 1])
        runs = np.diff(levels)
        slopes = np.append(rises / np.where(runs > 0, runs, np.inf), last_slope)
        return cls(
            shares[:1], levels, np.diff(slopes, prepend=0), np.append(rises * (runs == 0), 0)
        )

    def __call__(self, underlying: Tensor, ramp: Tensor = None) -> Tensor:
        beyond = underlying[:, None] - self.levels
        terms = self.slopes * beyond * indicator(beyond >= 0, beyond)
        terms += self.jumps * reaches(underlying[:, None], self.levels, ramp)
        return self.base + (terms.sum(axis=1) if isinstance(terms, np.ndarray) else last_sum(terms))


def indicator(condition: Tensor, reference: Tensor) -> Tensor:
    """1 where it holds and else 0, as an array or a tensor like `reference`."""
    return 1.0 * condition if isinstance(reference, np.ndarray) else like(condition, reference)


def reaches(underlying: Tensor, level: Tensor, ramp: Tensor, side: int = 1) -> Tensor:
    """1 at or above a `level`, or below it for `side` -1, and else 0; on a ramp, 3 s^2 - 2 s^3."""
    # Not the sign of a difference: XLA rounds that in two ways, for the cash and for the ending.
    sharp = indicator(side * underlying >= side * level - on_a_level(level, underlying), underlying)
    if ramp is None:
        return sharp
    width = ramp * tf.abs(level)
    s = tf.clip_by_value(0.5 + side * (underlying - level) / tf.maximum(width, 1e-12), 0, 1)
    return tf.where(width > 0, s * s * (3 - 2 * s), sharp)


def _excess(value: Tensor, bound: Tensor) -> Tensor:
    """(value - bound)^+."""
    return (value - bound) * indicator(value > bound, value)


def observe(
    date: Terms, underlying: Tensor, state: State, barrier: Tensor
) -> tuple[State, Tensor, Tensor]:
    """The barrier, the coupon, then the autocall. Returns the state, the cash, and 1 if called.

    Of daily looks the worst counts. A ramp then acts as one random shift of the level for all
    days, whose bias is of second order; a product of ramps would have a bias of first order.
    """

    def at_least(level: str, ramp: str) -> Tensor:
        return reaches(underlying, date[level], date.get(ramp))

    touched, owed, lost = state
    if touched is not None:
        touches = date["watched"] * reaches(underlying, barrier, date.get("path ramp"), -1)
        touched = touched + _excess(touches, touched)
    earned = at_least("coupon level", "ramp")
    if lost is not None:
        missed = date["day weight"] * (1 - at_least("day level", "path ramp"))
        lost = lost + _excess(missed, lost * indicator(date["day weight"] >= 1, underlying))
        lost = lost - _excess(lost, 1)
        is_due = indicator(date["coupon"] > 0, underlying)
        earned, lost = is_due * (1 - lost), (1 - is_due) * lost
    due = date["coupon"] if owed is None else date["coupon"] + owed
    cash, called = due * earned, at_least("autocall level", "ramp")
    owed = None if owed is None else (due - cash) * date.get("remembers", 1)
    return State(touched, owed, lost), cash + called * date["call amount"], called


def redemption(
    underlying: Tensor,
    touched: Tensor,
    strike: Tensor,
    profile: Profile | None,
    ramp: Tensor = None,
) -> Tensor:
    """As a share of the notional. The loss below the strike waits for the barrier, if any."""
    kept = 1.0 if profile is None else profile(underlying, ramp)
    if touched is None and profile is not None:
        return kept
    loses = 1 - reaches(underlying, strike, ramp)
    loses = loses if touched is None else loses * touched
    return loses * underlying / strike + (1 - loses) * kept
