"""What a stopping problem pays, and when."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

from numpy.typing import ArrayLike

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.backend import Array, Tensor, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.reuse.numeric import Numeric

NO_OFFER = 1e30
Times = Sequence[float] | Array  # in years
Terms = dict[str, Tensor]  # "time", and what `Claim.terms` gave; each a scalar or [row]


class Outcome(NamedTuple):
    """What happens on one date. None means that the contract has no such thing."""

    memory: Tensor = None  # [row, memory], after the date
    cash: Tensor = None  # [row], paid to the holder
    ends: Tensor = None  # [row], true or 1 where the contract ends, after paying `cash`
    touched: Tensor = None  # [row], true or 1 where a barrier is touched; only for the report


class Claim(Numeric):
    """Dates, a memory of the path, cash flows, an end that nobody chooses, and a right to stop.

    Times are in years. x is [row, asset], memory is [row, memory], and amounts are [row].
    """

    maturity: float
    memory: Sequence[float] = ()
    payment_dates: Times = ()
    watch_dates: Times = ()
    exercise_dates: Times = ()
    rights: int = 1
    min_rights: int = 0  # so many of them must be used, whatever they pay
    issuer_decides: bool = False
    # The holder has the right, and the issuer may call on the same dates: V = max(G, min(H, C)).
    # On a date without one side's right, its amount is `NO_OFFER`, with a minus for the holder.
    is_game: bool = False
    never_negative: bool = False  # going on is worth 0 or more, so a right is used only for a gain
    # `observe` follows every substep, and finds in date["barrier shift"] how much nearer a barrier
    # must be taken to lie, in the units of `monitored`. date["step"] is the substep's length.
    monitors_continuously: bool = False
    jumps: bool = False  # known to jump; a user's own code is searched for jumps anyway
    shares_code: ClassVar[bool] = False  # its networks take a shape that other schedules share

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

    def call_value(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor:
        """In a game, what the holder receives when the issuer calls."""
        raise NotImplementedError

    def redemption(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor:
        """What the holder receives at maturity, unless the contract has ended or is exercised."""
        return ops.filled(0.0, x[:, 0])

    def moneyness(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor:
        """An amount that moves with x as the value does, and is zero where the value bends most."""
        return self.exercise_value(date, x, memory) + self.redemption(date, x, memory)

    def barrier_distance(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor | None:
        """How far x is from a level that is monitored: positive while that still matters."""
        return None

    def monitored(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor | None:
        """What is monitored continuously. Its volatility sets date["barrier shift"]."""
        return self.barrier_distance(date, x, memory)

    def ranking(self, x: Tensor) -> Tensor | None:
        """A score [row, asset] if the assets that score highest are the ones that matter."""
        return None

    def features(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor | None:
        """More inputs for the networks: [row, feature]."""
        return None

    def units(self) -> Sequence[float] | None:
        """For each asset, the move in its price that moves `moneyness` by one when it leads."""
        return None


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
