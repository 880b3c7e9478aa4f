"""A trade's initial prices: stated, fixed on its start, or means over dates that may lie ahead."""

from dataclasses import dataclass

import numpy as np

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core.backend import Array, Tensor
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import Keys, one_each
from deepbsde_tf.core.timeline import SAME_TIME, among
from deepbsde_tf.desk.contracts.fixings import Closes
from deepbsde_tf.desk.schema.dates import Calendar, as_tenor, whole_number
from deepbsde_tf.solvers.stopping.claim import Terms


def initial_times(keys: Keys, calendar: Calendar) -> tuple[float, ...] | None:
    """A term sheet's `initial_dates`, in years."""
    dates = keys.get("initial_dates")
    if dates is None:
        return None
    if as_tenor(dates) or whole_number(dates) is not None:
        raise InputError("initial_dates: must list the dates, as they do not span the whole life")
    return calendar.schedule("initial_dates", dates, keys["maturity"])


@dataclass(frozen=True, eq=False)
class Striking:
    """While dates lie `ahead`, a contract remembers each asset's part of its mean so far."""

    so_far: Array  # [asset]
    ahead: Array
    weight: float  # of one date

    @classmethod
    def of(
        cls,
        start: float | None,
        dates: tuple[float, ...] | None,
        stated: tuple[float, ...] | None,
        closes: Closes,
        notes: list[str],
    ) -> "Striking":
        times, spots = np.array(dates or [start or 0.0]), closes.spots
        if stated is not None:
            if dates and times[-1] > SAME_TIME:
                raise InputError(
                    "initial: is not known yet, as initial_dates lie ahead; remove one"
                )
            struck = np.array([-np.inf if start is None else start])
            initial = (
                one_each("initial", stated, len(spots), "assets") / closes.splits.since(struck)[0]
            )
            fixed = None if dates or not (start and closes.given) else closes.at(times[0])
            if fixed is not None and not np.allclose(fixed, initial, 1e-6):
                notes.append(
                    f"The stated initial prices win over the closes of {closes.label(times[0])}."
                )
            return cls(initial, np.empty(0), 1.0)
        if times[0] < -SAME_TIME and not closes.given:
            if times[-1] > SAME_TIME:
                raise InputError("fixings: are needed, as one of the initial_dates is past")
            raise InputError("initial: is needed, as the start is not today; give it, or fixings")
        if spots.min() <= 0:
            raise InputError("initial: is needed, as the market's spots are not all above 0")
        purpose = "one of the initial_dates" if dates else "the start"
        past = [closes.needed(time, purpose) for time in times[times <= SAME_TIME]]
        return cls(sum(past, 0 * spots) / len(times), times[times > SAME_TIME], 1 / len(times))

    @property
    def is_over(self) -> bool:
        return not len(self.ahead)

    def expected(self, spots: Array) -> Array:
        """The initial prices, if the spots stayed."""
        return self.so_far + self.weight * len(self.ahead) * spots

    def refuse_before(self, times: Array, closes: Closes) -> None:
        """These dates read the initial prices, which must be known by then."""
        if not self.is_over and len(times) and times.min() < self.ahead[-1] - SAME_TIME:
            raise InputError(
                f"initial_dates: the last is {closes.label(self.ahead[-1])}, but the initial "
                f"prices are needed on {closes.label(times.min())}; let those dates begin later"
            )

    def terms(self, times: Array) -> dict[str, Array]:
        if self.is_over:
            return {}
        to_come = len(self.ahead) - np.searchsorted(self.ahead, times + SAME_TIME)
        shares = {"initial weight": among(times, self.ahead), "initial to come": to_come}
        return {name: self.weight * share for name, share in shares.items()}


def with_fixing(date: Terms, so_far: Tensor, x: Tensor) -> Tensor:
    """Each asset's part of its initial price after the date: [row, asset]."""
    return so_far + ops.by_row(date["initial weight"]) * x


def initial_prices(date: Terms, so_far: Tensor, x: Tensor) -> Tensor:
    """After the date; while some fixings lie ahead, as if the prices stayed."""
    return so_far + ops.by_row(date["initial to come"]) * x
