"""A note's table, with a row for each date of its life, from its own table and shorthand keys."""

from dataclasses import dataclass
from datetime import date
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError, check_keys, within
from deepbsde_tf.core.limits import MAX_DATES, MAX_PAYMENT_LAG
from deepbsde_tf.core.parameters import (
    Keys,
    Listed,
    NonNegative,
    Parameters,
    Percent,
    Rate,
    Real,
    Whole,
    key_of,
    percent,
    share,
    validated,
)
from deepbsde_tf.core.timeline import SAME_TIME
from deepbsde_tf.desk.schema.dates import Calendar, as_tenor, is_empty, whole_number
from deepbsde_tf.desk.schema.doubts import Doubt

Level = Annotated[NonNegative, Field(le=100), share(5.0)]  # of the initial prices
Levels = Annotated[tuple[Level, ...], Field(max_length=MAX_DATES), Listed]
Amounts = Annotated[tuple[NonNegative, ...], Field(max_length=MAX_DATES), Listed]
Times = Annotated[tuple[Real, ...], Listed]
_SHORT_STUB = 7.5 / 365  # years: a first period so short is a slip of the calendar, not a period
_NAMED_DATES = 6


class Schedule(Parameters):
    """One entry in each column for each row. A coupon or a level of 0 means that there is none."""

    observation: Annotated[tuple[float, ...], Field(max_length=MAX_DATES + 1)]  # maturity is last
    payment: tuple[float, ...]
    coupon: tuple[float, ...]  # in money
    coupon_barrier: Levels
    autocall: Levels
    call_amount: tuple[float, ...]
    callable: tuple[bool, ...]

    def column(self, name: str) -> Array:
        return np.array(getattr(self, name))


class Shorthand(Parameters):
    """Keys that fill a column of the `Schedule`."""

    coupon: Annotated[Rate, Field(ge=0)] = 0.0
    coupon_amount: Amounts | None = None
    coupon_barrier: Levels | None = None
    autocall: Levels | None = None
    call_amount: Amounts | None = None
    call_accrued: bool | None = None
    issuer_call: bool = False
    payment_lag: Annotated[Whole, Field(ge=0, le=MAX_PAYMENT_LAG)] | None = None


DATE_KEYS = ("coupon_dates", "call_dates", "payment_dates", "lockout", "coupon_day_count")
_KEYS_OF_COLUMNS = {
    "observation": ("coupon_dates",),
    "payment": ("payment_dates", "payment_lag"),
    "coupon": ("coupon", "coupon_amount", "coupon_day_count"),
    "coupon_barrier": ("coupon_barrier",),
    "autocall": ("autocall",),
    "call_amount": ("call_amount",),
    "callable": ("issuer_call",),
}


@dataclass
class _Row:
    observation: float
    payment: float | None = None
    coupon: float = 0.0
    coupon_barrier: float = 0.0
    autocall: float = 0.0
    call_amount: float | None = None
    callable: bool = False


class ScheduleBuilder:
    """`keys` are a note's as stated, and `calendar` counts from its start."""

    def __init__(self, keys: Keys, calendar: Calendar, notional: float) -> None:
        self.keys, self.calendar, self.notional = keys, calendar, notional
        self.terms = Shorthand(**{k: v for k, v in keys.items() if k in Shorthand.model_fields})
        self.maturity = calendar.time("maturity", keys["maturity"])
        self.table: Keys = keys.get("schedule", {})
        self.rows: list[_Row] = []
        self.coupon_start = calendar.start  # of the first row that has a coupon
        self._check_keys()
        self.coupon_rows = self._from_table() if self.table else self._from_dates()
        self._fill_coupons()
        self._fill_calls()
        self._fill_payments()

    def schedule(self) -> Schedule:
        rows = sorted(self.rows, key=lambda row: row.observation)
        if len(rows) > MAX_DATES:
            raise InputError(f"schedule: has {len(rows):,} dates, above the limit of {MAX_DATES:,}")
        columns: Keys = {name: [getattr(row, name) for row in rows] for name in _KEYS_OF_COLUMNS}
        return Schedule(**columns)

    def _check_keys(self) -> None:
        for column, names in _KEYS_OF_COLUMNS.items():
            twice = [name for name in names if name in self.keys and column in self.table]
            if twice:
                raise InputError(f"{twice[0]}: is given both here and by the schedule; keep one")
        for one, other in (
            ("coupon", "coupon_amount"),
            ("payment_lag", "payment_dates"),
            ("coupon_day_count", "coupon_amount"),
        ):
            if self.keys.get(one) and other in self.keys:
                raise InputError(f"{other}: contradicts {one}; keep one")
        has_coupon = self.terms.coupon > 0 or self.terms.coupon_amount or "coupon" in self.table
        if self.terms.coupon_barrier is not None and not has_coupon:
            raise InputError(
                "coupon_barrier: has no meaning without a coupon; add that, or remove it"
            )

    def _row(self, time: float) -> _Row:
        row = next((r for r in reversed(self.rows) if abs(r.observation - time) <= SAME_TIME), None)
        if row is None:
            self.rows.append(row := _Row(time))
        return row

    def _label(self, time: float) -> str:
        return str(self.calendar.days_by_time().get(time, f"{time:.4g}"))

    def _times(self, key: str) -> list[float]:
        """A schedule's times. A tenor's begin after the start, and a stub there is no period."""
        value, calendar = self.keys[key], self.calendar
        times = (
            [] if is_empty(value) else list(calendar.schedule(key, value, self.keys["maturity"]))
        )
        if len(times) > MAX_DATES + 1:
            raise InputError(f"{key}: has more dates than the limit of {MAX_DATES}")
        if not as_tenor(value):
            if "start" in self.keys and times and times[0] < calendar.start - SAME_TIME:
                raise InputError(f"{key}: {self._label(times[0])} is before the start")
            return times
        opens = calendar.start
        if key == "coupon_dates" and "coupon_start" in self.keys:
            opens = max(opens, calendar.time("coupon_start", self.keys["coupon_start"]))
        later = [time for time in times if time > opens + SAME_TIME]
        stub = len(later) > 1 and is_stub(later[0] - opens, later[1] - later[0])
        if stub and ("start" in self.keys or opens > 0):
            calendar.notes.append(
                f"Counted back from maturity, {key} would include {self._label(later[0])}, just "
                "after the start; it was left out. List the dates to have it."
            )
            return later[1:]
        if key == "coupon_dates" and not self.keys.keys() & {"start", "coupon_start"}:
            self._take_a_whole_period(max(time for time in times if time <= SAME_TIME))
        return later

    def _take_a_whole_period(self, began: float) -> None:
        self.coupon_start = began
        if began < -SAME_TIME and self.terms.coupon:
            day = self.calendar.days_by_time().get(began, f"{began:.12g}")
            cause = (
                "is needed, as today lies within a coupon's period; state the note's start, or for "
                f"a whole period coupon_start = {day}"
            )
            self.calendar.notes.append(Doubt("start", cause))

    def _from_dates(self) -> list[_Row]:
        times = self._times("coupon_dates") if "coupon_dates" in self.keys else [self.maturity]
        self.rows = [_Row(time) for time in times]
        return list(self.rows)

    def _from_table(self) -> list[_Row]:
        """Returns the rows that are coupon dates."""
        columns = {name: list(values) for name, values in self.table.items()}
        for place, values in enumerate(zip(*columns.values(), strict=True), start=1):
            cells = {k: v for k, v in zip(columns, values, strict=True) if v is not None and v == v}
            with within(f"schedule: row {place} ({cells.get('observation', 'no date')}): "):
                row = self._table_row(cells)
                if self.rows and row.observation <= self.rows[-1].observation + SAME_TIME:
                    raise InputError("observation: must come after the row before; sort the rows")
                if row.observation > self.maturity + SAME_TIME:
                    raise InputError(
                        "observation: is after maturity, which is the last observation"
                    )
                if "start" in self.keys and row.observation < self.calendar.start - SAME_TIME:
                    raise InputError("observation: is before the start")
            self.rows.append(row)
        return [row for row in self.rows if row.coupon or "coupon" not in columns]

    def _table_row(self, cells: Keys) -> _Row:
        if "observation" not in cells:
            raise InputError("observation: is empty")
        for name in cells.keys() & {"observation", "payment"}:
            cells[name] = self.calendar.time(
                f"{name}_dates".replace("observation", "coupon"), cells[name]
            )
        for name in cells.keys() - {"observation", "payment"}:
            with within(f"{name}: "):
                value = percent(cells[name])
                if name in ("coupon", "call_amount") and isinstance(value, Percent):
                    value = self.notional * float(value)
                kind = {"callable": bool, "coupon": NonNegative, "call_amount": NonNegative}
                cells[name] = validated(kind.get(name, Level), value)
        if cells.get("coupon_barrier") and not cells.get("coupon") and "coupon" in self.table:
            raise InputError("coupon_barrier: has no meaning without a coupon on this row")
        return _Row(**cells)

    def _spread(self, key: str, rows: list[_Row], noun: str) -> list[tuple[_Row, float]]:
        """Each row with its value of a key that has one, one for each, or one for each to come."""
        values = getattr(self.terms, key)
        if values is None:
            return []
        if len(values) == 1:
            return [(row, values[0]) for row in rows]
        ahead = [row for row in rows if row.observation > SAME_TIME]
        if len(values) not in (len(rows), len(ahead)):
            word = "amounts" if key.endswith("amount") else "levels"
            raise InputError(f"{key}: has {len(values)} {word} for {len(rows)} {noun}")
        padded = [values[0]] * (len(rows) - len(values)) + list(values)
        return list(zip(rows, padded, strict=True))

    def _fill_coupons(self) -> None:
        rows, calendar = self.coupon_rows, self.calendar
        ends = [row.observation for row in rows]
        if "coupon_start" in self.keys:
            self.coupon_start = calendar.time("coupon_start", self.keys["coupon_start"])
            if ends and self.coupon_start >= max(
                ends[0], min([t for t in ends if t > 0], default=0)
            ):
                raise InputError("coupon_start: must come before the next coupon date")
        elif self._owes_earlier_coupons() and len(ends) > 1 and self.coupon_start == 0 < ends[0]:
            self._take_a_whole_period(min(ends[0] - float(np.median(np.diff(ends))), 0.0))
        starts = [self.coupon_start, *ends[:-1]]
        if "start" not in self.keys and len(ends) > 1 and ends[0] <= self.coupon_start + SAME_TIME:
            # The start is unknown, so the first period is taken to be as long as the second.
            stated, starts[0] = self.coupon_start, 2 * ends[0] - ends[1]
            if "coupon_start" in self.keys:  # it is that of the running period
                running = int(np.searchsorted(ends, stated + SAME_TIME))
                starts[running] = max(starts[running], stated)
            self.coupon_start = starts[0]
        if self.terms.coupon:
            for row, start in zip(rows, starts, strict=False):
                row.coupon = (
                    self.notional * self.terms.coupon * self._accrual(start, row.observation)
                )
        for row, amount in self._spread("coupon_amount", rows, "coupon dates"):
            row.coupon = amount
        for row, level in self._spread("coupon_barrier", rows, "coupon dates"):
            row.coupon_barrier = level

    def _owes_earlier_coupons(self) -> bool:
        """Then the running period began on a coupon date, though no start says when."""
        owes = self.terms.coupon and self.keys.get("missed_coupons")
        return bool(owes) and "start" not in self.keys

    def _accrual(self, start: float, end: float) -> float:
        if "coupon_day_count" not in self.keys:
            return max(end - start, 0.0)
        with within("coupon_"):
            counter = self.calendar.day_counter(self.keys["coupon_day_count"])
        days: dict[float, date | None] = {0.0: self.calendar.today, **self.calendar.days_by_time()}
        if not (days.get(start) and days.get(end)):
            raise InputError(
                "coupon_day_count: needs a valuation_date, and dates for the start and each coupon"
            )
        return Calendar.accruals([days[start], days[end]], counter)[0]

    def _fill_calls(self) -> None:
        terms = self.terms
        if terms.autocall is not None or terms.issuer_call:
            rows = self._call_rows()
            noun = (
                "call dates; by default these are the coupon dates from the lockout on, with or "
                "without the last"
            )
            for row, level in self._spread("autocall", rows, noun):
                row.autocall = max(level, 1e-12)
            for row in rows if terms.issuer_call else ():
                row.callable = True
        elif "call_dates" in self.keys or not any(
            row.autocall or row.callable for row in self.rows
        ):
            for key in self.keys.keys() & {"call_dates", "lockout", "call_amount", "call_accrued"}:
                raise InputError(
                    f"{key}: has no meaning without an autocall or issuer_call = true; add that, "
                    "or remove it"
                )
        self.rows.sort(key=lambda row: row.observation)
        self._lock_out([row for row in self.rows if row.autocall or row.callable])
        for row in self.rows:
            row.callable &= row.observation < self.maturity - SAME_TIME
        called = [row for row in self.rows if row.autocall or row.callable]
        for row, amount in self._spread("call_amount", called, "call dates"):
            row.call_amount = amount
        self._row(self.maturity)
        for row in self.rows:
            row.call_amount = row.call_amount or self.notional
        self._accrue([row for row in called if not row.coupon])

    def _lockout(self) -> float:
        if "lockout" not in self.keys:
            return -np.inf
        lockout = self.calendar.time("lockout", self.keys["lockout"])
        if lockout > self.maturity:
            raise InputError(f"lockout: {lockout:g} is after maturity {self.maturity:g}")
        return lockout

    def _call_rows(self) -> list[_Row]:
        """Choose the call dates whose count matches the list of levels."""
        lockout, stated = self._lockout(), self.keys.get("call_dates")
        if stated is not None:
            every = [self._row(time) for time in self._times("call_dates")]
            listed = not as_tenor(stated) and whole_number(stated) is None
            if listed and every and every[0].observation < lockout - SAME_TIME:
                raise InputError(
                    f"call_dates: {self._label(every[0].observation)} is before the lockout "
                    f"{self._label(lockout)}"
                )
            choices = [every]
        elif self.table or "coupon_dates" in self.keys:
            every = list(self.coupon_rows or self.rows)
            choices = [[row for row in every if row.observation < self.maturity - SAME_TIME], every]
            if not choices[0]:
                raise InputError("call_dates: are needed, as no coupon date lies before maturity")
        else:
            raise InputError(
                "call_dates: are needed, as there are no coupon_dates to take them from"
            )
        free = [[row for row in rows if row.observation >= lockout - SAME_TIME] for rows in choices]
        ahead = [[row for row in rows if row.observation > SAME_TIME] for rows in free]
        count = max(len(self.terms.autocall or ()), len(self.terms.call_amount or ()))
        readings = [
            (free[0], free[0]),
            (ahead[0], free[0]),
            (free[-1], free[-1]),
            (ahead[-1], free[-1]),
        ]
        readings += [(rows, rows) for rows in choices]
        fitting = [rows for counted, rows in readings if len(counted) == count > 1] or free
        if (
            count > 1
            and len(fitting) > 1
            and fitting[0] == free[0] != free[-1]
            and len(ahead[-1]) == count
        ):
            cause = (
                f"the {count} levels or amounts may be for the dates from "
                f"{self._label(free[0][0].observation)} on without maturity, or for those still to "
                "come with it; list the call_dates"
            )
            self.calendar.notes.append(Doubt("call_dates", cause))
        self._name_locked(
            [row for row in choices[0] if row not in free[0] and row not in fitting[0]]
        )
        return fitting[0]

    def _lock_out(self, rows: list[_Row]) -> None:
        locked = [row for row in rows if row.observation < self._lockout() - SAME_TIME]
        self._name_locked(locked)
        for row in locked:
            row.autocall, row.callable = 0.0, False

    def _name_locked(self, rows: list[_Row]) -> None:
        labels = [self._label(row.observation) for row in rows if row.observation >= 0]
        if not labels:
            return
        more = f" and {len(labels) - _NAMED_DATES} more" if len(labels) > _NAMED_DATES else ""
        note = f"The lockout removes the call on {', '.join(labels[:_NAMED_DATES])}{more}."
        self.calendar.notes.append(note)

    def _accrue(self, rows: list[_Row]) -> None:
        """A call between coupon dates pays its share of the next coupon, if the terms say so."""
        paying = [row for row in self.coupon_rows if row.coupon]
        ends = [row.observation for row in paying]
        between = [row for row in rows if ends and row.observation < ends[-1]]
        is_stated = "call_amount" in self.table or self.terms.call_accrued is not None
        if between and not is_stated:
            cause = (
                f"a call falls between coupon dates, on {self._label(between[0].observation)}; "
                "state call_accrued = true if it pays the accrued coupon too, or false"
            )
            self.calendar.notes.append(Doubt("call_accrued", cause))
        for row in between if self.terms.call_accrued else ():
            place = int(np.searchsorted(ends, row.observation))
            start = [self.coupon_start, *ends][place]
            share = self._accrual(start, max(row.observation, start)) / self._accrual(
                start, ends[place]
            )
            row.call_amount = (row.call_amount or self.notional) + share * paying[place].coupon

    def _fill_payments(self) -> None:
        calendar, lag = self.calendar, self.terms.payment_lag or 0
        if "payment_dates" in self.keys:
            listed = self.keys["payment_dates"]
            if not isinstance(listed, list | tuple) or len(listed) != len(self.coupon_rows):
                raise InputError(
                    f"payment_dates: must list one for each of the {len(self.coupon_rows)} coupon "
                    "dates"
                )
            for row, day in zip(self.coupon_rows, listed, strict=True):
                row.payment = calendar.time("payment_dates", day)
        days, paid = calendar.days_by_time(), set()
        for row in sorted(self.rows, key=lambda row: row.observation):
            if row.payment is None:  # a call on a payment date is paid that day
                on_payment = (
                    row.observation in paid and not row.coupon and row.observation < self.maturity
                )
                row.payment = calendar.lagged(
                    row.observation, days.get(row.observation), 0 if on_payment else lag
                )
            if row.payment < row.observation - SAME_TIME:
                raise InputError(
                    f"payment_dates: {self._label(row.payment)} comes before its observation, "
                    f"{self._label(row.observation)}; a payment follows it"
                )
            paid.add(row.payment)


def is_stub(first: float, second: float) -> bool:
    """Whether the first of two periods is too short to be one."""
    return first < min(_SHORT_STUB, 0.3 * second)


def as_columns(table: Any) -> Keys:
    """A schedule as a dict of columns, from that, a list of rows or a DataFrame."""
    if hasattr(table, "columns"):
        table = {column: table[column].tolist() for column in table.columns}
    elif isinstance(table, list | tuple) and all(isinstance(row, dict) for row in table):
        table = {name: [row.get(name) for row in table] for each in table for name in each}
    if not isinstance(table, dict | Schedule):
        raise InputError("must be a table with a column 'observation'")
    columns = {key_of(name): values for name, values in dict(table).items()}
    check_keys(columns, list(_KEYS_OF_COLUMNS))
    lengths = {len(v) if isinstance(v, list | tuple | np.ndarray) else 0 for v in columns.values()}
    if "observation" not in columns or len(lengths) > 1 or not (count := lengths.pop()):
        raise InputError("needs a column 'observation', and as many rows in every column")
    if count > MAX_DATES:
        raise InputError(f"has {count:,} rows, above the limit of {MAX_DATES:,}")
    return columns
