"""A note as a contract. Its memory is its `State`, then each asset's part of its final mean."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from deepbsde_tf._backend import Array, Tensor, tf
from deepbsde_tf.markets.market import Market
from deepbsde_tf.options import note_rules
from deepbsde_tf.options.contract import Contract, Outcome, Ramped, Terms
from deepbsde_tf.options.note_past import Standing
from deepbsde_tf.options.note_rules import Profile, State
from deepbsde_tf.options.note_table import NoteTable
from deepbsde_tf.options.payoffs import crowding
from deepbsde_tf.options.timeline import BARRIER_SHIFT, SAME_TIME, among, merged
from deepbsde_tf.reuse.numeric import Numbers
from deepbsde_tf.reuse.padding import capacity, lengthened
from deepbsde_tf.tensors import last_sum, like, row_max

_FEWEST_PROFILE_POINTS = 8


class NoteContract(Contract):
    shares_code = True

    def __init__(self, table: NoteTable, standing: Standing, notes: Sequence[str]) -> None:
        self.table, self.standing, self._notes = table, standing, list(notes)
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
        watched = np.concatenate([table.barrier_dates, table.coupon_days, table.final_dates])
        self.watch_dates = merged([], watched[watched > SAME_TIME])
        self.monitors_barrier = table.continuous or len(table.barrier_dates) > 1
        self.remembers, self.counts_days = table.memory, len(table.coupon_days) > 0
        self.averages = len(table.final_dates) > 0
        self.autocalls = bool(table.schedule.column("autocall").any())
        self.memory = [float(part[0]) for part in standing.state if part is not None]
        if self.averages:
            self.memory += standing.final_sums.tolist()
        conditional = self.autocalls or table.schedule.column("coupon_barrier").any()
        stepped = table.profile is not None and np.any(table.profile.jumps)
        self.jumps = bool(conditional or stepped or table.barrier is not None)

    def numbers(self) -> Numbers:
        names = ("initial", "weights", "notional", "strike", "barrier", "profile")
        return {name: getattr(self, name) for name in names}

    def caveats(self) -> list[str]:
        return self._notes

    def terms(self, times: Array) -> dict[str, ArrayLike]:
        terms: dict[str, ArrayLike] = dict(self.table.terms(times, self.standing.coupon_days))
        unpaid = sum(amount * among(times, [time]) for time, amount in self._unpaid)
        return terms | {"unpaid": unpaid}

    def ramped(self) -> Ramped:
        kept = [self.barrier is not None, self.remembers]
        kept += [True] * (len(self.memory) - sum(kept))
        even = np.full(len(self.initial), 1 / len(self.initial))
        weights = None if self.side else even if self.weights is None else self.weights
        return Ramped(_EveryClause(self), np.flatnonzero(kept), True, kept[0], weights)

    def thinned(self, times: Array, volatility: float) -> Contract:
        """Fewer looks miss more touches, so the barrier comes nearer by the `BARRIER_SHIFT`."""

        def later(dates: Array) -> Array:
            return np.unique(times[np.searchsorted(times, dates[dates > SAME_TIME] - SAME_TIME)])

        table, days = self.table, self.standing.coupon_days
        looks, barrier = table.barrier_dates[table.barrier_dates > SAME_TIME], table.barrier
        if barrier is not None and len(fewer := later(looks)) > 1:
            gaps = [np.mean(np.diff(each)) ** 0.5 for each in (fewer, looks)]
            barrier *= np.exp(BARRIER_SHIFT * volatility * (gaps[0] - gaps[1]))
            table = dataclasses.replace(table, barrier=float(barrier), barrier_dates=fewer)
        table = dataclasses.replace(table, coupon_days=later(table.coupon_days))
        return NoteContract(table, dataclasses.replace(self.standing, coupon_days=later(days)), ())

    def payment_delays(self, times: Array) -> Array | None:
        delays = self.table.schedule.column("payment") - self.table.schedule.column("observation")
        return self.table.on_rows(times, delays, 0.0) if delays.any() else None

    def spread_integral(self, times: Array) -> Array | None:
        return self.table.spread_integral(times)

    def underlying(self, x: Tensor) -> Tensor:
        if self.side:
            return self.side * row_max(self.ranking(x))
        performances = x / like(self.initial, x)
        if self.weights is None:
            return last_sum(performances) / x.shape[1]
        return last_sum(like(self.weights, x) * performances)

    def _state(self, memory: Tensor) -> State:
        columns = iter(tf.unstack(memory, axis=1))
        present = self.barrier is not None, self.remembers, self.counts_days
        return State(*(next(columns) if kept else None for kept in present))

    def _final_underlying(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor:
        """What it would come to at maturity, if the prices stayed."""
        if not self.averages:
            return self.underlying(x)
        to_come = tf.reshape(1 - date["final known"], [-1, 1])
        return self.underlying(memory[:, -x.shape[1] :] + to_come * x)

    def observe(self, date: Terms, x: Tensor, memory: Tensor) -> Outcome:
        sums = []
        if self.averages:
            sums = [memory[:, -x.shape[1] :] + date["final weight"] * x]
            x = tf.where(date["is final"] > 0, sums[0], x)
        barrier = (
            None if self.barrier is None else like(self.barrier, x) + date.get("barrier shift", 0.0)
        )
        state, cash, called = note_rules.observe(
            date, self.underlying(x), self._state(memory), barrier
        )
        remembered = [part[:, None] for part in state if part is not None] + sums
        return Outcome(
            memory=tf.concat(remembered, axis=1) if remembered else None,
            cash=cash + date["unpaid"],
            ends=called if self.autocalls else None,
            touched=state.touched,
        )

    def exercise_value(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor:
        return date["call amount"] * tf.ones_like(x[:, 0])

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
        if self.barrier is not None and (self.monitors_barrier or not self.counts_days):
            return (self.underlying(x) - like(self.barrier, x)) * (1 - state.touched)
        if self.counts_days:
            return (self.underlying(x) - tf.nn.relu(date["day level"])) * like(state.lost < 1, x)
        return None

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


class _EveryClause(NoteContract):
    """The same note with the usual clauses that it lacks, each of no effect: one shape for all."""

    def __init__(self, note: NoteContract) -> None:
        table, state = note.table, note.standing.state
        # Without a barrier a profile rules alone, as if untouched; and without both, the loss does.
        touched = [float(table.profile is None)] if state.touched is None else state.touched
        state = State(touched, [0.0] if state.owed is None else state.owed, state.lost)
        profile = table.profile or Profile.through(np.array([[0.0, 1.0]]))
        count = capacity(len(profile.levels), _FEWEST_PROFILE_POINTS)
        profile = Profile(profile.base, *(lengthened(each, count, 0.0) for each in profile[1:]))
        table = dataclasses.replace(table, barrier=table.barrier or -1.0, profile=profile)
        super().__init__(table, dataclasses.replace(note.standing, state=state), ())
        self.remembers = self.autocalls = self.jumps = self.monitors_barrier = True
        self.issuer_decides = True  # without exercise dates, nobody is asked

    def terms(self, times: Array) -> dict[str, ArrayLike]:
        return super().terms(times) | {"remembers": self.table.memory}

    def payment_delays(self, times: Array) -> Array:
        delays = super().payment_delays(times)
        return 0 * times if delays is None else delays

    def spread_integral(self, times: Array) -> Array:
        integral = super().spread_integral(times)
        return 0 * times if integral is None else integral

    def barrier_distance(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor:
        """Whatever the flag says: on a ramp, that is a chance."""
        return self.underlying(x) - like(self.barrier, x)


class EndedNote(Contract):
    """What is left of a note that was called or has matured: payments that are known."""

    has_ended = True

    def __init__(self, table: NoteTable, standing: Standing, notes: Sequence[str]) -> None:
        self.table, self.standing, self._notes = table, standing, list(notes)
        self.payment_dates = merged([], [time for time, _ in standing.unpaid])
        self.maturity = float(np.max(self.payment_dates, initial=0.0))

    def caveats(self) -> list[str]:
        return self._notes

    def terms(self, times: Array) -> dict[str, ArrayLike]:
        return {
            "unpaid": sum(amount * among(times, [time]) for time, amount in self.standing.unpaid)
        }

    def spread_integral(self, times: Array) -> Array | None:
        return self.table.spread_integral(times)

    def observe(self, date: Terms, x: Tensor, memory: Tensor) -> Outcome:
        return Outcome(cash=date["unpaid"])
