"""Parameters that keep their times as they were stated, beside the years that those come to."""

from collections.abc import Iterable, Iterator
from datetime import date
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import QuantLib as ql
from pydantic import PrivateAttr

from deepbsde_tf.core.parameters import Keys, Listed, Parameters, Percent
from deepbsde_tf.desk.schema.dates import CALENDAR_KEYS, Calendar, as_date, date_of


class Dated(Parameters):
    """Parameters that also take `CALENDAR_KEYS`. Their fields hold years from the valuation date.

    The conventions and the `timed_keys` are also kept as stated, and a copy is made from those.
    """

    confirmed: Annotated[tuple[str, ...], Listed] | None = None  # Keys that are meant as stated.

    timed_keys: ClassVar[tuple[str, ...]] = ()

    _stated: Keys = PrivateAttr(default_factory=dict)
    _today: date | None = PrivateAttr(None)
    _days: dict[str, list[date]] = PrivateAttr(default_factory=dict)
    _notes: list[str] = PrivateAttr(default_factory=list)

    def __init__(self, /, **fields: Any) -> None:
        conventions = {key: fields.pop(key, None) for key in CALENDAR_KEYS}
        calendar = Calendar(**conventions)
        fields = {k: list(v) if isinstance(v, Iterator) else v for k, v in fields.items()}
        fields = self.as_data(fields, calendar)
        super().__init__(**self.in_years(fields, calendar))
        stated = conventions | {key: fields.get(key) for key in self.timed_keys}
        self._stated = {key: as_plain(value) for key, value in stated.items() if value is not None}
        self._today, self._days = calendar.today, calendar.days
        self._notes += dict.fromkeys(calendar.notes)

    @classmethod
    def extra_keys(cls) -> tuple[str, ...]:
        return CALENDAR_KEYS

    @classmethod
    def as_data(cls, fields: Keys, calendar: Calendar) -> Keys:
        """The fields with other libraries' objects, which may yet change, read as plain data."""
        return fields

    @classmethod
    def in_years(cls, fields: Keys, calendar: Calendar) -> Keys:
        """The fields with their dates, tenors and schedules turned into years."""
        return fields

    def seen_from(self, day: date) -> Keys:
        """What must be stated anew for the same thing to be seen from another valuation date."""
        return {}

    @property
    def valuation_date(self) -> date | None:
        return self._today

    def stated(self) -> Keys:
        """The conventions and the times, as plain data but for a QuantLib calendar or day count."""
        return dict(self._stated)

    def replace(self, **changes: Any) -> Self:
        """A validated copy with other values for some keys. A new `valuation_date` moves today,
        and leaves every date where it is.
        """
        keys = {name: value for name, value in self if name not in self.timed_keys} | self._stated
        day = as_date("valuation_date", changes.get("valuation_date"))
        if self._today is not None and day not in (None, self._today):
            assert day is not None
            keys |= self.seen_from(day)
        return type(self)(**keys | changes)

    def amended(self, notes: Iterable[str], **fields: Any) -> Self:
        """An unvalidated copy with these fields, in years, and these notes."""
        twin = self.model_copy(update=fields)
        twin._notes = list(notes)
        if fields.keys() & self.timed_keys:  # the stated dates no longer say all
            years = {k: v for k, v in twin.keys_in_years().items() if k in self.timed_keys}
            twin._stated = {k: v for k, v in self._stated.items() if k in CALENDAR_KEYS} | years
        return twin

    def pinned(self, times: Iterable[float], day: date) -> list[date | float]:
        """Times in years as the dates behind them, or else as years from `day`."""
        calendar = self.own_calendar()
        known = self.days_by_time()
        return [known.get(time, round(time - calendar.years(day), 12)) for time in times]

    def days_by_time(self) -> dict[float, date]:
        """The calendar dates behind the times that had one."""
        calendar = self.own_calendar()
        calendar.days = self._days
        return calendar.days_by_time()

    def keys_in_years(self) -> Keys:
        """Plain keys that state the same with no date in them."""
        return {name: as_plain(value) for name, value in self if value is not None}

    def own_calendar(self) -> Calendar:
        return Calendar(**{key: self._stated.get(key) for key in CALENDAR_KEYS})

    def is_portable(self) -> bool:
        """Whether what was stated can be written to a file."""
        return not _holds_quantlib(self._stated)

    def __getstate__(self) -> dict[Any, Any]:
        state = super().__getstate__()
        if not self.is_portable():  # QuantLib's objects do not pickle, so the years stand in
            years = {k: v for k, v in self.keys_in_years().items() if k in self.timed_keys}
            stated = years | {k: v for k, v in self._stated.items() if k == "valuation_date"}
            state["__pydantic_private__"] = state["__pydantic_private__"] | {"_stated": stated}
        return state

    def dates_by_field(self) -> dict[str, list[date]]:
        """The calendar dates that were turned into times."""
        return {field: sorted(set(days)) for field, days in self._days.items()}

    def notes(self) -> list[str]:
        """Sentences about what was dropped or corrected on the way."""
        return list(self._notes)


def _holds_quantlib(value: object) -> bool:
    if isinstance(value, dict | list):
        return any(map(_holds_quantlib, value.values() if isinstance(value, dict) else value))
    return isinstance(value, ql.Calendar | ql.DayCounter)


def as_plain(value: Any) -> Any:
    """A copy as lists, tables, numbers and text. A large share keeps its %, to be read back."""
    if isinstance(value, Parameters | dict):
        return {key: as_plain(each) for key, each in dict(value).items() if each is not None}
    if isinstance(value, Percent):
        return value.written() if abs(value) >= 1 else float(value)
    if isinstance(value, date | np.datetime64 | ql.Date):
        return str(date_of(value))
    if isinstance(value, ql.Period):
        return f"{value.length()}{'DWMY'[value.units()]}"
    if isinstance(value, np.generic) or getattr(value, "ndim", None) == 0:
        return value.item()
    if isinstance(value, Iterable) and not isinstance(value, str):
        listed = list(value)
        return listed if set(map(type, listed)) <= {float} else [as_plain(each) for each in listed]
    return value
