"""A note as a contract. Its memory is the barrier's flag, then the coupons owed, if it has them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from deepbsde_tf._backend import Array, Tensor, tf
from deepbsde_tf.markets import Market
from deepbsde_tf.options.contract import Contract, Outcome, Terms
from deepbsde_tf.options.payoffs import crowding
from deepbsde_tf.options.timeline import SAME_TIME, among
from deepbsde_tf.reuse.numeric import Numbers
from deepbsde_tf.tensors import last_sum, like, row_max

_NEVER = 1e30  # a level that is not reached
_SIDES = {"worst": -1, "best": 1, "basket": 0}


@dataclass(frozen=True, kw_only=True)
class ResolvedNote:
    """A note's terms as of one day, with times in years."""

    maturity: float
    notional: float
    underlying: str
    strike: float
    coupon_dates: Array
    coupons: Array
    coupon_barrier: float | None
    memory: bool
    missed_coupons: int
    call_dates: tuple[float, ...] | None
    autocall: tuple[float, ...] | None
    issuer_call: bool
    barrier: float | None
    barrier_dates: tuple[float, ...] | None
    barrier_touched: bool


class NoteContract(Contract):
    def __init__(self, note: ResolvedNote, initial: Array, notes: Sequence[str]) -> None:
        self._note, self._notes, self.initial = note, list(notes), initial
        self.maturity, self.notional, self.strike = note.maturity, note.notional, note.strike
        self.side, self.barrier = _SIDES[note.underlying], note.barrier
        self.remembers, self.autocalls = note.memory, note.autocall is not None
        self.call_dates = np.array(note.call_dates or ())
        self.payment_dates = np.union1d(note.coupon_dates, self.call_dates)
        self.issuer_decides = note.issuer_call
        self.exercise_dates = (
            self.call_dates[self.call_dates < self.maturity - SAME_TIME] if note.issuer_call else ()
        )
        self.memory = []
        if note.barrier is not None:
            self.watch_dates = [note.maturity] if note.barrier_dates is None else note.barrier_dates
            self.memory.append(float(note.barrier_touched))
        if note.memory:
            self.memory.append(note.missed_coupons * float(np.append(note.coupons, 0)[0]))
        self.jumps = any(x is not None for x in (note.barrier, note.coupon_barrier, note.autocall))

    def numbers(self) -> Numbers:
        return {name: getattr(self, name) for name in ("initial", "notional", "strike", "barrier")}

    def caveats(self) -> list[str]:
        return self._notes

    def terms(self, times: Array) -> dict[str, ArrayLike]:
        note = self._note

        def on(dates: Array, values: Any, otherwise: float) -> Array:
            table = np.append(np.broadcast_to(values, dates.shape), otherwise)
            return np.where(
                among(times, dates), table[np.searchsorted(dates, times - SAME_TIME)], otherwise
            )

        return {
            "coupon": on(note.coupon_dates, note.coupons, 0.0),
            "coupon level": on(note.coupon_dates, note.coupon_barrier or -_NEVER, _NEVER),
            "autocall level": on(self.call_dates, note.autocall or _NEVER, _NEVER),
            "watched": among(times, self.watch_dates),
        }

    def underlying(self, x: Tensor) -> Tensor:
        if self.side:
            return self.side * row_max(self.ranking(x))
        return last_sum(x / like(self.initial, x)) / x.shape[1]

    def observe(self, date: Terms, x: Tensor, memory: Tensor) -> Outcome:
        underlying, remembered, touched, ends = self.underlying(x), [], None, None
        if self.barrier is not None:
            touches = date["watched"] * like(underlying <= like(self.barrier, x), x)
            touched = tf.maximum(memory[:, 0], touches)
            remembered.append(touched)
        owed = date["coupon"] + (memory[:, -1] if self.remembers else 0.0)
        cash = owed * like(underlying >= date["coupon level"], x)
        if self.remembers:
            remembered.append(owed - cash)
        if self.autocalls:
            ends = like(underlying >= date["autocall level"], x)
            cash += ends * like(self.notional, x)
        return Outcome(tf.stack(remembered, axis=1) if remembered else None, cash, ends, touched)

    def exercise_value(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor:
        return like(self.notional, x) * tf.ones_like(x[:, 0])

    def redemption(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor:
        loss = tf.nn.relu(self.moneyness(date, x, memory)) / like(self.strike, x)
        return like(self.notional, x) - (loss if self.barrier is None else loss * memory[:, 0])

    def moneyness(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor:
        """That of the put which the holder has sold."""
        return like(self.notional, x) * (like(self.strike, x) - self.underlying(x))

    def barrier_distance(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor | None:
        if self.barrier is None:
            return None
        return (self.underlying(x) - like(self.barrier, x)) * (1 - memory[:, 0])

    def ranking(self, x: Tensor) -> Tensor | None:
        return self.side * x / like(self.initial, x) if self.side else None

    def features(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor | None:
        parts = [crowding(self.ranking(x))] if self.side else []
        if self.barrier is not None:
            parts.append((memory[:, 0] * self.moneyness(date, x, memory))[:, None])
        parts = [part for part in parts if part is not None]
        return tf.concat(parts, axis=1) if parts else None

    def units(self) -> Sequence[float] | None:
        return list(self.initial / self.notional) if self.side else None

    def summarises(self, market: Market) -> bool:
        return market.asset_count() == 1
