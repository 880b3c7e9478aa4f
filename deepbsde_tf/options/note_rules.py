"""What a note pays on one date. The same arithmetic serves tensors of paths and the known past."""

from typing import NamedTuple

import numpy as np

from deepbsde_tf._backend import Array, Tensor
from deepbsde_tf.options.contract import Terms
from deepbsde_tf.tensors import last_sum, like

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

    def __call__(self, underlying: Tensor) -> Tensor:
        beyond = underlying[:, None] - self.levels
        terms = indicator(beyond >= 0, beyond) * (self.slopes * beyond + self.jumps)
        return self.base + (terms.sum(axis=1) if isinstance(terms, np.ndarray) else last_sum(terms))


def indicator(condition: Tensor, reference: Tensor) -> Tensor:
    """1 where it holds and else 0, as an array or a tensor like `reference`."""
    return 1.0 * condition if isinstance(reference, np.ndarray) else like(condition, reference)


def observe(
    date: Terms, underlying: Tensor, state: State, barrier: Tensor
) -> tuple[State, Tensor, Tensor]:
    """The barrier, the coupon, then the autocall. Returns the state, the cash, and 1 if called."""
    touched, owed, lost = state
    if touched is not None:
        touches = date["watched"] * indicator(underlying <= barrier, underlying)
        touched = touched + (1 - touched) * touches
    earned = indicator(underlying >= date["coupon level"], underlying)
    if lost is not None:
        lost = lost + date["day weight"] * indicator(underlying < date["day level"], underlying)
        lost = lost - (lost - 1) * indicator(lost > 1, underlying)
        is_due = indicator(date["coupon"] > 0, underlying)
        earned, lost = is_due * (1 - lost), (1 - is_due) * lost
    due = date["coupon"] if owed is None else date["coupon"] + owed
    cash = due * earned
    called = indicator(underlying >= date["autocall level"], underlying)
    state = State(touched, None if owed is None else due - cash, lost)
    return state, cash + called * date["call amount"], called


def redemption(
    underlying: Tensor, touched: Tensor, strike: Tensor, profile: Profile | None
) -> Tensor:
    """As a share of the notional. The loss below the strike waits for the barrier, if any."""
    loses = indicator(underlying < strike, underlying)
    if touched is None and profile is not None:
        return profile(underlying)
    loses = loses if touched is None else loses * touched
    return loses * underlying / strike + (1 - loses) * (
        1.0 if profile is None else profile(underlying)
    )
