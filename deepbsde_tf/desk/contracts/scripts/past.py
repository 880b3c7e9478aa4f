"""A script's past, replayed on its fixings: where it stands today, and whether it has ended."""

from dataclasses import dataclass

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.timeline import SAME_TIME, among
from deepbsde_tf.desk.contracts.fixings import Closes
from deepbsde_tf.desk.contracts.known_payments import Unpaid, split_at_today
from deepbsde_tf.desk.contracts.scripts.language import BY_ASSET, OF_ALL, RIGHTS
from deepbsde_tf.desk.contracts.scripts.rules import Day, runs
from deepbsde_tf.desk.contracts.scripts.table import (
    ScriptTable,
    best_offer,
    ending_amount,
    observer,
)

_DAILY = 2.5 / 365  # years: the most that an event's dates are usually apart, if it is daily


@dataclass(frozen=True, kw_only=True, eq=False)
class Standing:
    """After today's events."""

    initial: Array
    state: dict[str, float]
    unpaid: Unpaid
    cash_today: float
    ended: bool
    notes: tuple[str, ...]


def replay(
    table: ScriptTable, closes: Closes, initial: Array, called: float | None, called_by: str | None
) -> Standing:
    notes: list[str] = []
    times, events = table.dates_with(), table.events
    times = times[times <= (0.0 if called is None else called) + SAME_TIME]
    terms, delays = _known_terms(table, closes, times, notes), table.delays(times)
    state, decided, ended = {k: np.full(1, v) for k, v in table.state.items()}, [], False
    reading = table.dates_with(*BY_ASSET, *OF_ALL)
    for row, time in enumerate(times):
        date = {name: float(values[row]) for name, values in terms.items()}
        needs = among(times[row : row + 1], reading)[0] and any(date[runs(e)] for e in events)
        prices = closes.needed(time, "a date of the script") if needs else initial
        with np.errstate(all="ignore"):
            day = Day(np.zeros(1), state, date, observer(prices[None], initial, table.places))
            cash, ended = float(day.run(events).cash[0]), not np.all(day.alive)
            if called is not None and time >= called - SAME_TIME and not ended:
                holders, issuers = (float(best_offer(day, events, k)[0]) for k in (False, True))
                cash += ending_amount(holders, issuers, called_by, closes.label(time))
                ended = True
        for event, node, value in [*day.checked, *day.amounts]:
            if not np.all(np.isfinite(value)):
                event.refuse(
                    node, f"a value on {closes.label(time)} is not finite; check the closes"
                )
        state = day.state
        decided.append((float(time + delays[row]), cash))
        if ended:
            notes.append(f"The trade ended on {closes.label(time)}, with a payment of {cash:.6g}.")
            break
    if called is not None and not ended:
        raise InputError(f"called: nobody may end the trade on {closes.label(called)}")
    if not ended and np.any(table.dates_with(*RIGHTS) < -SAME_TIME):
        notes.append("The right to end the trade is taken not to have been used; else set called.")
    today = {name: float(np.ravel(value)[0]) for name, value in state.items()}
    for name in (name for name, value in today.items() if not np.isfinite(value)):
        raise InputError(f"state: {name} is not finite after the fixings; check the closes")
    matured = table.maturity < -SAME_TIME or (
        table.maturity <= SAME_TIME and not among(np.zeros(1), table.dates_with(*RIGHTS))[0]
    )
    if matured and not ended:
        notes.append("The trade has matured. What it has paid is not in the price.")
    unpaid, cash_today = split_at_today(decided)
    return Standing(
        initial=initial,
        state=today,
        unpaid=unpaid,
        cash_today=cash_today,
        ended=ended or matured,
        notes=tuple(notes),
    )


def _known_terms(
    table: ScriptTable, closes: Closes, times: Array, notes: list[str]
) -> dict[str, Array]:
    """An event that reads prices is left out on a holiday. Without fixings, its past is unknown."""
    terms = table.on(times)
    for event, dates in zip(table.events, table.dates, strict=True):
        past = times[(terms[runs(event)] > 0) & (times < -SAME_TIME)]
        if not (len(past) and event.names & {*BY_ASSET, *OF_ALL}):
            continue
        if not closes.given:
            raise InputError(
                f"fixings: are needed, as event {event.number} read the prices on "
                f"{closes.label(past[0])}; give the closes since then"
            )
        if len(dates) > 2 and np.median(np.diff(dates)) <= _DAILY:
            holidays = np.setdiff1d(past, closes.without_holidays(past, notes))
            terms[runs(event)] = terms[runs(event)] * ~among(times, holidays)
    notes[:] = dict.fromkeys(notes)
    return terms
