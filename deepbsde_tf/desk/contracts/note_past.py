"""A note's past, replayed on its fixings: where it stands today, and whether it has ended."""

from dataclasses import dataclass

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.timeline import SAME_TIME, among, merged
from deepbsde_tf.desk.contracts import note_rules
from deepbsde_tf.desk.contracts.clauses import INTRADAY_RANGE
from deepbsde_tf.desk.contracts.fixings import Closes
from deepbsde_tf.desk.contracts.known_payments import Unpaid, split_at_today
from deepbsde_tf.desk.contracts.note_rules import State
from deepbsde_tf.desk.contracts.note_table import NoteTable
from deepbsde_tf.desk.contracts.ramps import NEVER
from deepbsde_tf.desk.schema.doubts import Doubt


@dataclass(frozen=True, kw_only=True, eq=False)
class Standing:
    """After today's observation."""

    initial: Array
    state: State  # each [1]
    final_sums: Array  # [asset]: what past fixings add to the final prices
    coupon_days: Array  # those that count: the past ones that had a close, and all to come
    unpaid: Unpaid
    cash_today: float
    running: bool
    ended: bool
    notes: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Stated:
    """What a user says of the past, which wins over the fixings."""

    start: float | None
    barrier_touched: bool | None
    missed_coupons: int | None
    running: bool  # the initial prices are older than today's
    called: float | None  # when the issuer did


def replay(table: NoteTable, closes: Closes, initial: Array, stated: Stated) -> Standing:
    notes: list[str] = []
    times, days = _known_times(table, closes, stated, notes)
    last = np.inf if stated.called is None else stated.called + SAME_TIME
    times = times[times <= last]
    terms = table.terms(times, days)
    payments = table.on_rows(times, table.schedule.column("payment"), 0.0)
    state = State(
        None if table.barrier is None else np.array([float(bool(stated.barrier_touched))]),
        np.zeros(1) if table.memory else None,
        np.zeros(1) if len(table.coupon_days) else None,
    )
    sums, ended, lowest = np.zeros((1, len(initial))), False, np.inf
    decided = [] if closes.given else _unconditional(table, last, notes)
    for place, time in enumerate(times):
        date = {name: values[place] for name, values in terms.items()}
        if not stated.running:  # it is struck at these very prices
            date |= {"coupon": 0.0, "autocall level": NEVER}
        prices = closes.needed(time, "a date of the note")[None]
        if len(table.final_dates):
            sums, prices = note_rules.with_final_prices(date, prices, sums)
        underlying = table.underlying(prices / initial)
        lowest = min(lowest, float(underlying[0]))
        state, cash, called = note_rules.observe(date, underlying, state, table.barrier)
        matures = time >= table.maturity - SAME_TIME
        if matures and not called[0]:
            cash = cash + table.notional * note_rules.redemption(
                underlying, state.touched, table.strike, table.profile
            )
        decided.append((float(payments[place]), float(cash[0])))
        if ended := bool(called[0] or matures):
            notes.append(_ending(closes, time, payments[place], float(cash[0]), bool(called[0])))
            break
    if stated.called is not None and not ended:
        when, ended = np.array([stated.called]), True
        payment, amount = (
            float(table.on_rows(when, table.schedule.column(name), 0.0)[0])
            for name in ("payment", "call_amount")
        )
        decided.append((payment, amount))
        notes.append(_ending(closes, stated.called, payment, amount, True))
    if not ended:
        state = _overruled(table, state, stated, closes.given, notes)
        notes += _assumptions(table, closes, stated)
        is_near = table.continuous and lowest < (1 + INTRADAY_RANGE) * (table.barrier or 0)
        if is_near and closes.given and stated.barrier_touched is None and not state.touched[0]:
            cause = (
                "the barrier is continuous, and a close came near it; state barrier_touched = "
                "false if it has held within each day, or true"
            )
            notes.append(Doubt("barrier_touched", cause))
    unpaid, cash_today = split_at_today(decided)
    return Standing(
        initial=initial,
        state=state,
        final_sums=sums[0],
        coupon_days=days,
        unpaid=unpaid,
        cash_today=cash_today,
        running=stated.running,
        ended=ended,
        notes=tuple(notes),
    )


def _known_times(
    table: NoteTable, closes: Closes, stated: Stated, notes: list[str]
) -> tuple[Array, Array]:
    """The times to replay, and the coupon days that count. Without fixings, only today is known."""
    rows, days = table.schedule.column("observation"), table.coupon_days
    if not closes.given:
        if np.any(table.final_dates < -SAME_TIME) or table.maturity < -SAME_TIME:
            raise InputError("fixings: are needed, as a date of the final prices is past")
        every = np.concatenate([rows, days, table.barrier_dates, table.final_dates])
        monitored = table.continuous and (stated.start or 0.0) <= SAME_TIME
        return np.zeros(int(monitored or among(np.zeros(1), every)[0])), days
    exact = np.concatenate([rows, table.final_dates])
    daily = _daily(table, closes, stated)
    known = closes.without_holidays(daily, notes)
    return merged(np.unique(exact[exact <= SAME_TIME]), known), days[
        (days > SAME_TIME) | among(days, known)
    ]


def _daily(table: NoteTable, closes: Closes, stated: Stated) -> Array:
    """The days up to today on which only a barrier is monitored."""
    times = np.union1d(table.barrier_dates, table.coupon_days)
    if table.continuous:
        times = np.union1d(times, closes.since(stated.start or 0.0))
    return np.asarray(times[times <= SAME_TIME])


def _unconditional(table: NoteTable, last: float, notes: list[str]) -> list[tuple[float, float]]:
    """Without fixings: past dates' coupons that are still to be paid, whatever the prices were."""
    unpaid, schedule = [], table.schedule
    rows = zip(
        schedule.observation,
        schedule.payment,
        schedule.coupon,
        schedule.coupon_barrier,
        strict=True,
    )
    for observation, payment, coupon, barrier in rows:
        if coupon and observation < min(-SAME_TIME, last) and payment > SAME_TIME:
            if barrier:
                cause = (
                    f"are needed, as a coupon of {coupon:g} has been observed and is not paid yet"
                )
                notes.append(Doubt("fixings", cause))
            else:
                unpaid.append((payment, coupon))
    return unpaid


def _ending(closes: Closes, time: float, payment: float, amount: float, called: bool) -> str:
    when = "today" if time >= -SAME_TIME else f"on {closes.label(time)}"
    event = f"The note {'was called' if called else 'matured'} {when}, for {amount:.6g}"
    if payment > SAME_TIME:
        return f"{event}, to be paid on {closes.label(payment)}. The price is that of the payment."
    return f"{event}. That counts as paid, and is not in the price."


def _overruled(
    table: NoteTable, state: State, stated: Stated, given: bool, notes: list[str]
) -> State:
    if stated.barrier_touched is False and state.touched is not None and state.touched[0] and given:
        cause = "is false, but the fixings touch the barrier; remove it, or correct them"
        notes.append(Doubt("barrier_touched", cause, is_confirmable=True))
        state = state._replace(touched=np.zeros(1))
    if stated.barrier_touched and given:
        notes.append("The stated barrier_touched = true wins over the fixings.")
    if stated.missed_coupons is None or state.owed is None:
        return state
    coupons, rows = table.schedule.column("coupon"), table.schedule.column("observation")
    past, later = (
        coupons[(rows <= SAME_TIME) & (coupons > 0)],
        coupons[(rows > SAME_TIME) & (coupons > 0)],
    )
    # A coupon from before the table's first row is taken to be a usual one, not the next stub.
    usual = np.median(
        later[1:] if len(later) > 1 else np.append(later, past) if coupons.any() else 0
    )
    missed = np.append(np.full(stated.missed_coupons, usual), past)[::-1][: stated.missed_coupons]
    if given and not np.isclose(missed.sum(), state.owed[0]):
        notes.append(
            f"By the fixings {state.owed[0]:.6g} is owed, but the stated missed_coupons win, with "
            f"{missed.sum():.6g}."
        )
    return state._replace(owed=np.array([missed.sum()]))


def _assumptions(table: NoteTable, closes: Closes, stated: Stated) -> list[str]:
    """Return a doubt for what neither fixings nor keys tell of past dates.

    A note that someone still prices has not been called, so that is only noted.
    """
    past = table.schedule.column("observation") < -SAME_TIME
    if closes.given:
        called = past & table.schedule.column("callable")
        return (
            ["The issuer is taken not to have called the note so far; else set called."]
            if called.any()
            else []
        )
    monitored = np.any(table.barrier_dates < -SAME_TIME) or (
        table.continuous and (stated.start or 0) < 0
    )
    found: list[str] = []
    if np.any(past & (table.schedule.column("autocall") > 0)):
        found.append("Dates have passed and there are no fixings. The note was not called on them.")
    if monitored and stated.barrier_touched is None:
        cause = "some of the barrier's dates are past; state barrier_touched = false if it has held"
        found.append(Doubt("barrier_touched", f"{cause}, or true, or give fixings"))
    is_conditional = np.any(past & (table.schedule.column("coupon_barrier") > 0))
    if table.memory and is_conditional and stated.missed_coupons is None:
        cause = "some coupon dates are past; state missed_coupons = 0 or how many are owed"
        found.append(Doubt("missed_coupons", f"{cause}, or give fixings"))
    running = table.coupon_days[table.coupon_days < -SAME_TIME]
    paid = table.schedule.column("observation")[table.schedule.column("coupon") > 0]
    if np.any(running > max(paid[paid <= SAME_TIME], default=-np.inf) + SAME_TIME):
        found.append(Doubt("fixings", "are needed, as some days of the running coupon are past"))
    return found
