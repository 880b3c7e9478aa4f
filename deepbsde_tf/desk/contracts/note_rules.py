"""What a note pays on one date. The same arithmetic serves all paths and the known past."""

from typing import NamedTuple

import numpy as np

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core.arithmetic import last_sum, like
from deepbsde_tf.core.backend import Array, Tensor
from deepbsde_tf.desk.contracts.ramps import reaches
from deepbsde_tf.solvers.stopping.claim import Terms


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
        each, ramp = underlying[:, None], None if ramp is None else ops.by_row(ramp)
        levels, slopes, jumps = (like(part, underlying) for part in self[1:])
        terms = slopes * ops.relu(each - levels) + jumps * reaches(each, levels, ramp)
        return like(self.base, underlying) + last_sum(terms)


def underlying_of(performances: Tensor, side: int, weights: Tensor) -> Tensor:
    """[row, asset] -> [row]: the best for `side` 1, the worst for -1, and for 0 a basket."""
    if side:
        return side * ops.row_max(side * performances)
    if weights is None:
        return last_sum(performances) / performances.shape[1]
    return last_sum(like(weights, performances) * performances)


def with_final_prices(date: Terms, prices: Tensor, sums: Tensor) -> tuple[Tensor, Tensor]:
    """Each asset's part of its final mean after the date, and the prices that the date reads."""
    sums = sums + ops.by_row(date["final weight"]) * prices
    return sums, ops.where(ops.by_row(date["is final"]) > 0, sums, prices)


def observe(
    date: Terms, underlying: Tensor, state: State, barrier: Tensor
) -> tuple[State, Tensor, Tensor]:
    """The barrier, the coupon, then the autocall. Returns the state, the cash, and 1 if called."""

    def at_least(level: str, ramp: str) -> Tensor:
        return reaches(underlying, date[level], date.get(ramp))

    touched, owed, lost = state
    if touched is not None:
        touches = date["monitored"] * reaches(underlying, barrier, date.get("path ramp"), -1)
        touched = ops.maximum(touched, touches)
    earned = at_least("coupon level", "ramp")
    if lost is not None:
        missed = date["day weight"] * (1 - at_least("day level", "path ramp"))
        lost = ops.where(date["day weight"] >= 1, ops.maximum(lost, missed), lost + missed)
        lost, is_due = ops.minimum(lost, 1.0), like(date["coupon"] > 0, underlying)
        earned, lost = is_due * (1 - lost), (1 - is_due) * lost
    due = date["coupon"] if owed is None else date["coupon"] + owed
    cash, called = due * earned, at_least("autocall level", "ramp")
    owed = None if owed is None else due - cash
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
