"""What a contract must say, and what it may."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.backend import Array, Tensor, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import Keys
from deepbsde_tf.core.reuse.numeric import Numeric
from deepbsde_tf.desk.markets import Market

Times = Sequence[float] | Array  # in years
Terms = dict[str, Tensor]  # "time", and what `Contract.terms` gave; each a scalar or [row]


class Outcome(NamedTuple):
    """What happens on one date. None means that the contract has no such thing."""

    memory: Tensor = None  # [row, memory], after the date
    cash: Tensor = None  # [row], paid to the holder
    ends: Tensor = None  # [row], true or 1 where the contract ends, after paying `cash`
    touched: Tensor = None  # [row], true or 1 where a barrier is touched; only for the report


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


class Contract(Numeric, TermSheet):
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

    maturity: float
    memory: Sequence[float] = ()
    payment_dates: Times = ()
    watch_dates: Times = ()
    exercise_dates: Times = ()
    rights: int = 1
    min_rights: int = 0  # so many of them must be used, whatever they pay
    issuer_decides: bool = False
    never_negative: bool = False  # going on is worth 0 or more, so a right is used only for a gain
    # `observe` follows every substep, and finds in date["barrier shift"] how much nearer a barrier
    # must be taken to lie, in the units of `barrier_distance`.
    monitors_continuously: bool = False
    jumps: bool = False  # known to jump; a user's own code is searched for jumps anyway

    def terms(self, times: Array) -> dict[str, ArrayLike]:
        """Numbers that differ by date, one for each of `times`. Hooks get them in `date`."""
        return {}

    def payment_delays(self, times: Array) -> Array | None:
        """The years from each of `times` until what is decided then is paid; None if at once."""
        return None

    def spread_integral(self, times: Array) -> Array | None:
        """From today to each of `times`, of a spread that is added to the rate in discounting."""
        return None

    def observe(self, date: Terms, x: Tensor, memory: Tensor) -> Outcome:
        """What a payment date or a watch date brings, given the memory before it."""
        return Outcome()

    def exercise_value(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor:
        """What the holder receives when a right is used."""
        return ops.filled(0.0, x[:, 0])

    def redemption(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor:
        """What the holder receives at maturity, unless the contract has ended or is exercised."""
        return ops.filled(0.0, x[:, 0])

    # The rest only helps the networks. The bounds hold whatever it says.

    def moneyness(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor:
        """An amount that moves with x as the value does, and is zero where the value bends most."""
        return self.exercise_value(date, x, memory) + self.redemption(date, x, memory)

    def barrier_distance(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor | None:
        """How far x is from a level that is monitored: positive while that still matters."""
        return None

    def ranking(self, x: Tensor) -> Tensor | None:
        """A score [row, asset] if the assets that score highest are the ones that matter."""
        return None

    def features(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor | None:
        """More inputs for the networks: [row, feature]."""
        return None

    def units(self) -> Sequence[float] | None:
        """For each asset, the move in its price that moves `moneyness` by one when it leads."""
        return None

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
    shares_code: ClassVar[bool] = False  # its networks take a shape that other schedules share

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


def column(name: str, value: Tensor, x: Tensor, shared: bool = True) -> Tensor:
    """What a user's `name` returned for x, as [row]; with `shared`, one number serves all rows."""
    value = like(value, x)
    if not ops.is_tensor(x):  # built-in code, which needs no check
        flat = ops.by_row(value)
        return ops.filled(0.0, x[:, 0]) + (flat if isinstance(flat, float) else flat[:, 0])
    if shared and value.shape.num_elements() == 1:
        return tf.reshape(value, []) * tf.ones_like(x[:, 0])
    value = value[:, 0] if value.shape.rank == 2 and value.shape[1] == 1 else value
    if not value.shape.is_compatible_with(x.shape[:1]):
        raise InputError(
            f"{name}: must return one number for each row of x, but for shape {x.shape} it "
            f"returned {value.shape}; a sum or a maximum over the assets needs axis=1"
        )
    return value
