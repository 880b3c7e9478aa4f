"""What a contract must say, and what it may."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import numpy as np

from deepbsde_tf.core.backend import Array, Tensor
from deepbsde_tf.core.parameters import Keys
from deepbsde_tf.desk.markets import Market
from deepbsde_tf.solvers.stopping.claim import Claim


class Delivery(NamedTuple):
    """What the holder is left with after exercise. By default it is cash, which bears no risk."""

    dates: Array | tuple[()] = ()  # on which what is delivered pays, until its end
    value: Callable[[Tensor, Tensor], Tensor] | None = None  # (t, x) -> [row], with the cash of t
    caveats: tuple[str, ...] = ()


class Ramped(NamedTuple):
    """A contract that reads `ramps` in its dates, if it has jumps."""

    contract: "Contract"
    columns: Array  # of its memory: those that are the original's
    has_flag: bool = False  # its memory begins with the chance that a barrier was touched
    weights: Array | None = None  # [asset]: of a basket, which moves less than its assets do


class TermSheet(ABC):
    """Terms as a user states them, which become a `Contract` once the market is known."""

    # The contract's dates that a revaluation holds against its run's.
    dates_to_compare: ClassVar[tuple[str, ...]] = ("exercise_dates", "payment_dates", "watch_dates")

    @abstractmethod
    def on(self, market: Market) -> "Contract":
        """The contract, checked against and completed from the market that it is priced in."""

    def aligned(self, market: Market) -> "TermSheet":
        """The terms with anything that has the assets' labels put into the market's order."""
        return self

    def lasting_terms(self) -> Keys:
        """What stays the same while the contract lives; its dates are compared apart."""
        return {}

    def carried_on(self, earlier: Self, spots: Array, elapsed: float) -> "TermSheet":
        """These terms, with what they leave unsaid taken from the `earlier` ones.

        Those were priced at `spots`, `elapsed` years ago.
        """
        return self

    def unstated_past(self) -> str | None:
        """Say why these terms would be another trade on each day, or return None."""
        return None

    def years_left(self, market: Market) -> float:
        """Until maturity."""
        return float(self.aligned(market).on(market).maturity)

    def is_american(self) -> bool:
        """Whether a right may be used at any time, so that `bermudan` must stand in."""
        return False

    def american_dates(self, market: Market, shares: Array) -> Array:
        """Times at these `shares` of the term of exercise, with any that no schedule may lack."""
        raise NotImplementedError

    def bermudan(self, market: Market, dates: Array) -> "Contract":
        raise NotImplementedError


class Contract(Claim, TermSheet):
    """Dates, a memory, cash flows, an end that nobody chooses, and a right.

    Set `maturity` and whichever of these apply, with times in years:

    - `memory`: today's values of what the contract remembers of the path.
    - `payment_dates`, `watch_dates`: when `observe` is called. Each payment date gets a
      subnetwork, and a watch date is only a substep, so list daily dates as watch dates.
    - `exercise_dates`: when the right may be used, after `observe`. Maturity is not implied.
    - `rights`: how often; at most once on a date. The contract ends with the last.
    - `issuer_decides`: the right is the issuer's, who then pays `exercise_value`.

    Shapes: x is [row, asset], memory is [row, memory], and amounts are [row].
    """

    # The rest only helps the networks. The bounds hold whatever it says.

    def summarises(self, market: Market) -> bool:
        """Whether `moneyness` and the memory are Markov, so that the networks need no prices."""
        return False

    def is_log_linear(self) -> bool:
        """Whether the contract depends on the prices through a sum of their logarithms."""
        return False

    # These serve the built-in contracts.

    has_ended: ClassVar[bool] = False  # all that is left are payments that are known
    has_ramps: ClassVar[bool] = True  # its `ramped` form smooths all its jumps
    needs_float64: bool = False  # Its arithmetic would lose digits that the price shows.
    may_hide_a_tail: ClassVar[bool] = False  # Rare paths may pay any multiple of the usual ones.

    def replayed_cash_today(self) -> float:
        """What the replay of its past has paid today. That is not in the price."""
        return 0.0

    def ramped(self, market: Market) -> Ramped:
        """The contract for the kernel's Greeks, whose jumps a ramp can smooth."""
        return Ramped(self, np.arange(len(self.memory)))

    def failure_finder(self) -> "Contract | None":
        """A form whose last memory is a code, above 0, of its first amount that is not finite."""
        return None

    def failure(self, code: float) -> str:
        raise NotImplementedError

    def on(self, market: Market) -> "Contract":
        return self

    def reads_one_asset(self) -> bool:
        """Tell whether it is known that no correlation bears on the price."""
        return False

    def delivery(self, market: Market) -> Delivery:
        return Delivery()

    def parts(self) -> list[object]:
        """The objects whose code the hooks run."""
        return [self]

    def caveats(self) -> list[str]:
        """Return notes on how the terms were read, and any `Doubt` about them."""
        return []
