"""A note as a contract. Its memory is its `State`; then each asset's part of its initial price,
until that is known; and then each one's part of its final mean.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.backend import Array, Tensor
from deepbsde_tf.core.reuse.numeric import Numbers
from deepbsde_tf.core.timeline import SAME_TIME, merged
from deepbsde_tf.desk.contracts import note_rules, striking
from deepbsde_tf.desk.contracts.contract import Contract, Ramped
from deepbsde_tf.desk.contracts.known_payments import KnownPayments, unpaid_on
from deepbsde_tf.desk.contracts.note_past import Standing
from deepbsde_tf.desk.contracts.note_rules import State
from deepbsde_tf.desk.contracts.note_table import NoteTable
from deepbsde_tf.desk.contracts.striking import Striking
from deepbsde_tf.desk.markets.market import Market
from deepbsde_tf.solvers.stopping.claim import Outcome, Terms
from deepbsde_tf.solvers.stopping.ranking import crowding


class NoteContract(Contract):
    shares_code = True

    def __init__(
        self, table: NoteTable, standing: Standing, struck: Striking, notes: Sequence[str]
    ) -> None:
        self.table, self.standing, self._notes = table, standing, list(notes)
        self._struck, self.strikes_later = struck, not struck.is_over
        self.maturity, self.notional, self.strike = table.maturity, table.notional, table.strike
        self.initial, self.weights, self.side = standing.initial, table.weights, table.side
        self.barrier, self.profile = table.barrier, table.profile
        self.monitors_continuously = table.continuous
        rows, callable_ = map(table.schedule.column, ("observation", "callable"))
        ahead = rows > SAME_TIME
        # What is decided already is paid on its day, and at the latest with the next row.
        self._unpaid = [(min(time, rows[ahead][0]), amount) for time, amount in standing.unpaid]
        self.payment_dates = merged(rows[ahead], [time for time, _ in self._unpaid])
        self.exercise_dates = np.maximum(
            rows[callable_ & (ahead | standing.running & (rows >= -SAME_TIME))], 0
        )
        self.issuer_decides = bool(callable_.any())
        monitored = np.concatenate(
            [table.barrier_dates, table.coupon_days, table.final_dates, struck.ahead]
        )
        self.watch_dates = merged([], monitored[monitored > SAME_TIME])
        self.monitors_barrier = table.continuous or len(table.barrier_dates) > 1
        self.remembers, self.counts_days = table.memory, len(table.coupon_days) > 0
        self.averages = len(table.final_dates) > 0
        self.autocalls = bool(table.schedule.column("autocall").any())
        self.memory = [float(part[0]) for part in standing.state if part is not None]
        self.memory += struck.so_far.tolist() * self.strikes_later
        if self.averages:
            self.memory += standing.final_sums.tolist()
        conditional = self.autocalls or table.schedule.column("coupon_barrier").any()
        stepped = table.profile is not None and np.any(table.profile.jumps)
        self.jumps = bool(conditional or stepped or table.barrier is not None)

    def numbers(self) -> Numbers:
        names = ("initial", "weights", "notional", "strike", "barrier", "profile")
        return {name: getattr(self, name) for name in names}

    def replayed_cash_today(self) -> float:
        return self.standing.cash_today

    def caveats(self) -> list[str]:
        return self._notes

    def terms(self, times: Array) -> dict[str, ArrayLike]:
        terms: dict[str, ArrayLike] = dict(self.table.terms(times, self.standing.coupon_days))
        if self.strikes_later:
            terms["monitored"] = terms["monitored"] & (times > self._struck.ahead[-1] + SAME_TIME)
        return terms | self._struck.terms(times) | {"unpaid": unpaid_on(times, self._unpaid)}

    def ramped(self, market: Market) -> Ramped:
        even = np.full(len(self.initial), 1 / len(self.initial))
        weights = None if self.side else even if self.weights is None else self.weights
        return Ramped(self, np.arange(len(self.memory)), self.barrier is not None, weights)

    def payment_delays(self, times: Array) -> Array | None:
        delays = self.table.schedule.column("payment") - self.table.schedule.column("observation")
        return self.table.on_rows(times, delays, 0.0) if delays.any() else None

    def spread_integral(self, times: Array) -> Array | None:
        return self.table.spread_integral(times)

    def _so_far(self, x: Tensor, memory: Tensor) -> Tensor:
        first = (self.barrier is not None) + self.remembers + self.counts_days
        return memory[:, first : first + x.shape[1]]

    def _initial(self, date: Terms, x: Tensor, so_far: Tensor) -> Tensor:
        if self.strikes_later:
            return striking.initial_prices(date, so_far, x)
        return like(self.initial, x)

    def underlying(self, prices: Tensor, initial: Tensor) -> Tensor:
        return note_rules.underlying_of(prices / initial, self.side, self.weights)

    def _state(self, memory: Tensor) -> State:
        columns = (memory[:, place] for place in range(memory.shape[1]))
        present = self.barrier is not None, self.remembers, self.counts_days
        return State(*(next(columns) if kept else None for kept in present))

    def _final_underlying(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor:
        """What it would come to at maturity, if the prices stayed."""
        initial = self._initial(date, x, self._so_far(x, memory))
        if not self.averages:
            return self.underlying(x, initial)
        to_come = ops.by_row(1 - date["final known"])
        return self.underlying(memory[:, -x.shape[1] :] + to_come * x, initial)

    def observe(self, date: Terms, x: Tensor, memory: Tensor) -> Outcome:
        sums = (
            [striking.with_fixing(date, self._so_far(x, memory), x)] if self.strikes_later else []
        )
        initial = self._initial(date, x, next(iter(sums), None))
        if self.averages:
            so_far, x = note_rules.with_final_prices(date, x, memory[:, -x.shape[1] :])
            sums.append(so_far)
        barrier = (
            None if self.barrier is None else like(self.barrier, x) + date.get("barrier shift", 0.0)
        )
        state, cash, called = note_rules.observe(
            date, self.underlying(x, initial), self._state(memory), barrier
        )
        remembered = [part[:, None] for part in state if part is not None] + sums
        return Outcome(
            memory=ops.concat(remembered) if remembered else None,
            cash=cash + date["unpaid"],
            ends=called if self.autocalls else None,
            touched=state.touched,
        )

    def exercise_value(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor:
        return date["call amount"] * ops.filled(1.0, x[:, 0])

    def redemption(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor:
        underlying, touched = self._final_underlying(date, x, memory), self._state(memory).touched
        strike, ramp = like(self.strike, x), date.get("ramp")
        share = note_rules.redemption(underlying, touched, strike, self.profile, ramp)
        return like(self.notional, x) * share

    def moneyness(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor:
        """That of the put which the holder has sold."""
        return like(self.notional, x) * (
            like(self.strike, x) - self._final_underlying(date, x, memory)
        )

    def barrier_distance(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor | None:
        state = self._state(memory)
        underlying = self.underlying(x, self._initial(date, x, self._so_far(x, memory)))
        if self.barrier is not None and (self.monitors_barrier or not self.counts_days):
            matters = 1.0 if "ramp" in date else 1 - state.touched  # on a ramp, that is a chance
            return (underlying - like(self.barrier, x)) * matters
        if self.counts_days:
            return (underlying - ops.relu(date["day level"])) * like(state.lost < 1, x)
        return None

    def ranking(self, x: Tensor) -> Tensor | None:
        return self.side * x / like(self.initial, x) if self.side else None

    def features(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor | None:
        parts = [crowding(self.ranking(x))] if self.side else []
        if self.barrier is not None:
            parts.append((memory[:, 0] * self.moneyness(date, x, memory))[:, None])
        parts = [part for part in parts if part is not None]
        return ops.concat(parts) if parts else None

    def units(self) -> Sequence[float] | None:
        return list(self.initial / self.notional) if self.side else None

    def summarises(self, market: Market) -> bool:
        return market.asset_count() == 1


class EndedNote(KnownPayments):
    def __init__(self, table: NoteTable, standing: Standing, notes: Sequence[str]) -> None:
        super().__init__(standing.unpaid, standing.cash_today, table.spread, notes)
        self.table, self.standing = table, standing
