"""A script as a contract.

Its memory is its state in the order written; then, if it could fail after its end, whether it has
ended; and then, until they are known, each asset's part of its initial price.
"""

import json
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core.backend import Array, Tensor
from deepbsde_tf.core.limits import MAX_DATES
from deepbsde_tf.core.reuse.numeric import Numbers
from deepbsde_tf.core.timeline import SAME_TIME, merged
from deepbsde_tf.desk.contracts import striking
from deepbsde_tf.desk.contracts.contract import Contract
from deepbsde_tf.desk.contracts.known_payments import KnownPayments, unpaid_on
from deepbsde_tf.desk.contracts.note_rules import underlying_of
from deepbsde_tf.desk.contracts.scripts import hints
from deepbsde_tf.desk.contracts.scripts.language import (
    BY_ASSET,
    OF_ALL,
    RIGHTS,
    Event,
    Source,
    parsed,
)
from deepbsde_tf.desk.contracts.scripts.past import Standing
from deepbsde_tf.desk.contracts.scripts.rules import LINES, Day
from deepbsde_tf.desk.contracts.scripts.table import Places, ScriptTable, best_offer, observer
from deepbsde_tf.desk.contracts.striking import Striking
from deepbsde_tf.desk.markets.curves import accumulated
from deepbsde_tf.desk.markets.market import Market
from deepbsde_tf.solvers.stopping.claim import Outcome, Terms
from deepbsde_tf.solvers.stopping.ranking import crowding

_MOST_PERIODS = 48  # with a right: an event that pays more often does so within the periods
_FEWEST_OBSERVATIONS = 8  # of a barrier that is worth hedging


class EndedScript(KnownPayments):
    def __init__(self, table: ScriptTable, standing: Standing, notes: Sequence[str]) -> None:
        super().__init__(standing.unpaid, standing.cash_today, table.spread, notes)
        self.table, self.standing = table, standing


class ScriptContract(Contract):
    shares_code, has_ramps, may_hide_a_tail = True, False, True
    finds_failure = False  # its last memory is `place_code` of the first value that is not finite

    def __init__(
        self, table: ScriptTable, standing: Standing, struck: Striking, notes: Sequence[str]
    ) -> None:
        self.table, self.standing, self._struck, self._notes = table, standing, struck, list(notes)
        self.maturity, self.initial = max(table.maturity, 0.0), standing.initial
        self.text = json.dumps([table.source, dict(table.places)])  # all that its code depends on
        events, names = table.events, set().union(*(event.names for event in table.events))
        self.jumps, self.ends = any(event.jumps for event in events), "end" in names
        self.is_game, self.needs_float64 = names >= set(RIGHTS), table.loses_digits
        self.issuer_decides = RIGHTS[1] in names and not self.is_game
        self.never_negative = not (
            names & {"pay", RIGHTS[1]} or any(a < 0 for _, a in standing.unpaid)
        )
        self._set_dates()
        self.remembers_end = self.ends and any(event.can_fail for event in events)
        self.strikes_later = not struck.is_over
        self.memory = [*standing.state.values(), *[0.0] * self.remembers_end]
        self.memory += struck.so_far.tolist() * self.strikes_later
        self.side = hints.side_of(events) if len(self.initial) > 1 else 0
        self.barrier_event = self._barrier_event()
        self.follows_offer = (
            any(RIGHTS[0] in event.names and event.names & {*BY_ASSET, *OF_ALL} for event in events)
            and "pay" not in names
        )

    def _set_dates(self) -> None:
        table, every = self.table, self.table.dates_with()
        rights, ahead = table.dates_with(*RIGHTS), every[every > SAME_TIME]
        self.exercise_dates = np.maximum(rights[rights >= -SAME_TIME], 0)
        self.watch_dates = merged(ahead, self._struck.ahead)
        # What is decided already is paid on its day, and at the latest with the next event.
        first = ahead[0] if len(ahead) else self.maturity
        self._unpaid = [(min(time, first), amount) for time, amount in self.standing.unpaid]
        most, paying = _MOST_PERIODS if len(rights) else MAX_DATES // 2, np.empty(0)
        for event, dates in sorted(
            zip(table.events, table.dates, strict=True), key=lambda p: len(p[1])
        ):
            more = merged(paying, dates[dates > SAME_TIME])
            paying = more if event.names & {"pay", "end"} and len(more) <= most else paying
        self.payment_dates = merged(paying, [time for time, _ in self._unpaid])

    def _barrier_event(self) -> int:
        """The number of the most frequent event that has a barrier; 0 if none has."""
        table = self.table
        observations = {
            event.number: len(dates)
            for event, dates in zip(table.events, table.dates, strict=True)
            if len(dates) >= _FEWEST_OBSERVATIONS and hints.barrier_in(event, table.source.state)
        }
        return max(observations, key=observations.__getitem__, default=0)

    @cached_property
    def _source(self) -> Source:
        return Source(*map(tuple, json.loads(self.text)[0]))

    @cached_property
    def _places(self) -> Places:
        return dict(json.loads(self.text)[1])

    @property
    def _events(self) -> tuple[Event, ...]:
        return parsed(self._source)

    @cached_property
    def _barrier(self) -> hints.Barrier | None:
        number = self.barrier_event
        return hints.barrier_in(self._events[number - 1], self._source.state) if number else None

    @cached_property
    def money_per_move(self) -> float:
        return self.table.money_per_move(self.initial)

    def numbers(self) -> Numbers:
        return {"initial": self.initial, "money_per_move": self.money_per_move}

    def replayed_cash_today(self) -> float:
        return self.standing.cash_today

    def reads_one_asset(self) -> bool:
        names = set().union(*(event.names for event in self._events))
        return len(set(self._places.values())) <= 1 and not names & set(OF_ALL)

    def caveats(self) -> list[str]:
        return self._notes

    def terms(self, times: Array) -> dict[str, ArrayLike]:
        terms: dict[str, ArrayLike] = {**self.table.on(times), **self._struck.terms(times)}
        if self._barrier is not None:
            dates = self.table.dates[self.barrier_event - 1]
            observations = dates[
                np.minimum(np.searchsorted(dates, times - SAME_TIME), len(dates) - 1)
            ]
            terms["barrier"] = np.nan_to_num(self.table.on(observations)[self._barrier.level])
        return terms | {"unpaid": unpaid_on(times, self._unpaid)}

    def payment_delays(self, times: Array) -> Array | None:
        lags = (
            np.any(paid > dates)
            for dates, paid in zip(self.table.dates, self.table.payments, strict=True)
        )
        return self.table.delays(times) if any(lags) else None

    def spread_integral(self, times: Array) -> Array | None:
        return None if self.table.spread is None else accumulated(self.table.spread, times)[:, 0]

    def _so_far(self, x: Tensor, memory: Tensor) -> Tensor:
        first = len(self._source.state) + self.remembers_end
        return memory[:, first : first + x.shape[1]]

    def _initial(self, date: Terms, x: Tensor, so_far: Tensor) -> Tensor:
        if self.strikes_later:
            return striking.initial_prices(date, so_far, x)
        return ops.like(self.initial, x)

    def _day(self, date: Terms, x: Tensor, memory: Tensor, so_far: Tensor = None) -> Day:
        names = self._source.state
        initial = self._initial(date, x, self._so_far(x, memory) if so_far is None else so_far)
        state = {name: memory[:, place] for place, name in enumerate(names)}
        alive = 1 - memory[:, len(names)] if self.remembers_end else 1.0
        return Day(x[:, 0], state, date, observer(x, initial, self._places), alive)

    def observe(self, date: Terms, x: Tensor, memory: Tensor) -> Outcome:
        so_far = (
            striking.with_fixing(date, self._so_far(x, memory), x) if self.strikes_later else None
        )
        day, zero = self._day(date, x, memory, so_far).run(self._events), ops.filled(0.0, x[:, 0])
        columns = [*day.state.values(), *[1 - day.alive] * self.remembers_end]
        parts = [(zero + column)[:, None] for column in columns] + [so_far] * self.strikes_later
        cash = day.cash + day.fault() + date["unpaid"]
        if self.finds_failure:
            day.offers(self._events)
            parts.append(ops.where(memory[:, -1] > 0, memory[:, -1], day.failed_line())[:, None])
        ends = zero + 1 - day.alive if self.ends else None
        return Outcome(ops.concat(parts) if parts else None, cash, ends)

    def exercise_value(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor:
        return best_offer(self._day(date, x, memory), self._events, self.issuer_decides)

    def call_value(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor:
        return best_offer(self._day(date, x, memory), self._events, True)

    def failure_finder(self) -> Contract:
        return self.with_numbers({"finds_failure": True, "memory": [*self.memory, 0.0]})

    def failure(self, code: float) -> str:
        number, line = divmod(round(code), LINES)
        return (
            f"{self._events[number - 1].place(line)}: a value is not finite on some paths; "
            "guard its division, power, log, sqrt or exp with an if, or keep a long product's log"
        )

    def moneyness(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor:
        """What the holder may take, if that is all there is; else that of a put on the prices."""
        if self.follows_offer:
            return self._day(date, x, memory).offers(self._events, True, RIGHTS[:1])[0][1]
        performances = x / self._initial(date, x, self._so_far(x, memory))
        return ops.like(self.money_per_move, x) * (1 - underlying_of(performances, self.side, None))

    def barrier_distance(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor | None:
        if (barrier := self._barrier) is None:
            return None
        day = self._day(date, x, memory)
        distance = barrier.side * (day.value(barrier.observed, 1.0) - date["barrier"])
        return distance * (1 - day.state[barrier.flag]) if barrier.flag else distance

    def ranking(self, x: Tensor) -> Tensor | None:
        return self.side * x / ops.like(self.initial, x) if self.side else None

    def features(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor | None:
        parts = [crowding(self.ranking(x))] if self.side else []
        if self._barrier is not None and self._barrier.flag:
            flag = memory[:, self._source.state.index(self._barrier.flag)]
            parts.append((flag * self.moneyness(date, x, memory))[:, None])
        parts = [part for part in parts if part is not None]
        return ops.concat(parts) if parts else None

    def units(self) -> Sequence[float] | None:
        return list(self.initial / self.money_per_move) if self.side else None

    def summarises(self, market: Market) -> bool:
        return market.asset_count() == 1 and not self.follows_offer
