"""What is left of a trade that has ended: payments that are known."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from deepbsde_tf.core.backend import Array, Tensor
from deepbsde_tf.core.timeline import SAME_TIME, among, merged
from deepbsde_tf.desk.contracts.contract import Contract
from deepbsde_tf.desk.markets.curves import Rates, accumulated
from deepbsde_tf.solvers.stopping.claim import Outcome, Terms

Unpaid = Sequence[tuple[float, float]]  # (time, amount) of what is decided and not yet paid


def unpaid_on(times: Array, unpaid: Unpaid) -> Array:
    return sum((amount * among(times, [time]) for time, amount in unpaid), 0 * times)


def split_at_today(payments: Unpaid) -> tuple[Unpaid, float]:
    """Those that are still to come, and the sum of today's, which count as made."""
    today = sum((amount for time, amount in payments if abs(time) <= SAME_TIME), 0.0)
    return tuple((time, amount) for time, amount in payments if amount and time > SAME_TIME), today


class KnownPayments(Contract):
    has_ended = True

    def __init__(
        self, unpaid: Unpaid, cash_today: float, spread: Rates | None, notes: Sequence[str]
    ) -> None:
        self._unpaid, self._cash_today = unpaid, cash_today
        self._spread, self._notes = spread, list(notes)
        self.payment_dates = merged([], [time for time, _ in unpaid])
        self.maturity = float(np.max(self.payment_dates, initial=0.0))

    def replayed_cash_today(self) -> float:
        return self._cash_today

    def caveats(self) -> list[str]:
        return self._notes

    def terms(self, times: Array) -> dict[str, ArrayLike]:
        return {"unpaid": unpaid_on(times, self._unpaid)}

    def spread_integral(self, times: Array) -> Array | None:
        return None if self._spread is None else accumulated(self._spread, times)[:, 0]

    def observe(self, date: Terms, x: Tensor, memory: Tensor) -> Outcome:
        return Outcome(cash=date["unpaid"])
