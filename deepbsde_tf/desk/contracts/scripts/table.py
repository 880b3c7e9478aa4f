"""A script's numbers by date, for its whole life, and how it sees the prices."""

import ast
import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core.backend import Array, Tensor
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.timeline import SAME_TIME, among, merged
from deepbsde_tf.desk.contracts.note_rules import underlying_of
from deepbsde_tf.desk.contracts.scripts.language import (
    RIGHTS,
    Event,
    Source,
    calls,
    name_of,
    parsed,
)
from deepbsde_tf.desk.contracts.scripts.rules import Day, Expressions, Observed, is_number, runs
from deepbsde_tf.desk.kernel.program.stages import carried
from deepbsde_tf.desk.markets.curves import Rates
from deepbsde_tf.solvers.stopping.claim import NO_OFFER

_LARGE = 1e5  # Beside a larger number, float32 does not hold a cent.
SIDES = {"worst": -1, "best": 1, "basket": 0}
Places = Mapping[str, int]  # of the assets that a script names, by `json.dumps` of name or number


def observer(x: Tensor, initial: Tensor, places: Places) -> Observed:
    """Of prices x [row, asset]."""

    def observed(name: str, asset: object) -> Tensor:
        prices = x if name == "spot" else x / initial
        if name in SIDES:
            return underlying_of(prices, SIDES[name], None)
        return prices[:, places[json.dumps(asset)]]

    return observed


@dataclass(frozen=True, kw_only=True, eq=False)
class ScriptTable:
    """Times are years from today, and negative in the past."""

    source: Source
    start: float
    maturity: float
    dates: tuple[Array, ...]  # of each event
    payments: tuple[Array, ...]  # when what each of those decides is paid
    terms: Mapping[str, float | tuple[float, ...]]
    state: Mapping[str, float]  # at the start
    places: Places
    spread: Rates | None  # the issuer's

    @property
    def events(self) -> tuple[Event, ...]:
        return parsed(self.source)

    def dates_with(self, *names: str) -> Array:
        """Of the events that read or call any of the `names`; by default of all."""
        pairs = zip(self.events, self.dates, strict=True)
        chosen = [dates for event, dates in pairs if not names or event.names & set(names)]
        return merged([], np.concatenate([[], *chosen]))

    @cached_property
    def _by_date(self) -> list[dict[str, Array]]:
        """For each event, its fixed expressions on its own dates."""
        found = []
        for event, dates in zip(self.events, self.dates, strict=True):
            names = {"years": dates - self.start, "count": 1.0 + np.arange(len(dates))}
            for name in event.names & self.terms.keys():
                names[name] = np.broadcast_to(self.terms[name], dates.shape).astype(float)
            expressions = Expressions(np.zeros_like(dates), names, {}, None)
            with np.errstate(all="ignore"):
                values = {k: expressions.value(node, 1.0) for node, k in event.fixed.items()}
            found.append({name: value + np.zeros_like(dates) for name, value in values.items()})
        return found

    def on(self, times: Array) -> dict[str, Array]:
        """What `Day` reads on `times`. Between its dates, an event with a right has its next's."""
        terms = {}
        for event, dates, values in zip(self.events, self.dates, self._by_date, strict=True):
            terms[runs(event)] = runs_now = 1.0 * among(times, dates)
            rows = np.minimum(np.searchsorted(dates, times - SAME_TIME), len(dates) - 1)
            counts = runs_now + bool(event.names & set(RIGHTS))
            terms |= {name: np.where(counts, each[rows], 0.0) for name, each in values.items()}
        return terms

    @property
    def loses_digits(self) -> bool:
        """Whether float32 could show in the price, as where large numbers are subtracted."""
        numbers = [values for by_name in self._by_date for values in by_name.values()]
        sizes = np.abs(np.concatenate([list(self.state.values()), *numbers]))
        return any(event.loses_digits for event in self.events) or bool(np.any(sizes > _LARGE))

    def delays(self, times: Array) -> Array:
        delays = np.zeros_like(times)
        for dates, payments in zip(self.dates, self.payments, strict=True):
            rows = np.minimum(np.searchsorted(dates, times - SAME_TIME), len(dates) - 1)
            delays = np.where(among(times, dates), (payments - dates)[rows], delays)
        return delays

    def refuse_never_paying(self, assets: int) -> None:
        """By running each kind of date on prices and a state that are not known."""
        times, x, seen = self.dates_with(), carried("prices", assets), set()
        terms, observed = self.on(times), observer(x, np.ones(assets), self.places)
        set_anywhere = {
            node.id
            for event in self.events
            for statement in event.body
            for node in ast.walk(statement)
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }
        state = {
            name: carried(name, rank=1) if name in set_anywhere else float(value)
            for name, value in self.state.items()
        }
        for row in range(len(times)):
            date = {
                k: float(v[row]) if v[row] in (0, 1) else v[row : row + 1] for k, v in terms.items()
            }
            if (kind := tuple(v if isinstance(v, float) else None for v in date.values())) in seen:
                continue
            seen.add(kind)
            day = Day(x[:, 0], state, date, observed).run(self.events)
            day.offers(self.events)
            if not all(is_number(amount, 0) for *_, amount in day.amounts):
                return
            if is_number(day.alive, 0):
                break
        for event in self.events:
            for call in (call for call in calls(event.body) if name_of(call) != "end"):
                event.refuse(
                    call,
                    "the script can never pay: this is never reached, or is always 0; check "
                    "its condition, its dates and any end() before it",
                )
        raise InputError("event: the script can never pay, as no event has a pay(amount); add one")

    def money_per_move(self, initial: Array) -> float:
        """About what a move of all performances by 1 is worth: the scale that networks work in.

        It is read off a fan of straight paths, and so depends on the terms alone.
        """
        times, deviations = self.dates_with(), np.linspace(-2.5, 2.5, 11)
        terms, state = self.on(times), {k: np.full(11, v) for k, v in self.state.items()}
        paid, alive = np.zeros(11), np.ones(11)
        with np.errstate(all="ignore"):
            for row, time in enumerate(times):
                growth = np.exp(0.2 * deviations * max(time - self.start, 0) ** 0.5)
                observed = observer(growth[:, None] * initial, initial, self.places)
                date = {name: float(values[row]) for name, values in terms.items()}
                day = Day(growth, state, date, observed, alive).run(self.events)
                state, alive, paid = day.state, day.alive, paid + day.cash
        paid = np.nan_to_num(paid, posinf=0, neginf=0)
        return float(np.ptp(paid) / max(np.ptp(growth), 1e-9) or 0.01 * np.abs(paid).max() or 1.0)


def best_offer(day: Day, events: tuple[Event, ...], issuer: bool) -> Tensor:
    """The amount for which the owner of the right may end the trade; else one that nobody would."""
    refused = NO_OFFER if issuer else -NO_OFFER
    found = ops.filled(refused, day.model)
    for mask, amount in day.offers(events, rights=[RIGHTS[issuer]]):
        found = (ops.minimum if issuer else ops.maximum)(found, day.choose(mask, amount, refused))
    return found + day.fault()


def ending_amount(holders: float, issuers: float, called_by: str | None, day: str) -> float:
    """Return what was paid as a right was used on a past day, from each side's `best_offer`."""
    offers = {"holder": holders, "issuer": max(holders, issuers)}
    amounts = {v for k, v in offers.items() if abs(v) < 0.5 * NO_OFFER and called_by in (None, k)}
    if not amounts:
        who = f"the {called_by} may not" if called_by else "nobody may"
        raise InputError(f"called: {who} end the trade on {day}")
    if len(amounts) > 1:
        raise InputError(
            f"called_by: on {day} the holder could end the trade for {holders:.6g}, and the issuer "
            f'for {issuers:.6g}; state called_by = "holder" or "issuer"'
        )
    return amounts.pop()
