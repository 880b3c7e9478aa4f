"""Calendar dates as times in years, by ACT/365."""

import re
from datetime import date, datetime, time
from typing import Any

from deepbsde_tf.errors import InputError

_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})(?:[T ]00:00(?::00(?:\.0+)?)?Z?)?")
_YEAR_LAST = re.compile(r"\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}")


def _as_date(field: str, value: Any) -> date | None:
    """The date that `value` is or spells; None if it is something else."""
    if isinstance(value, datetime):
        if value.time() != time():
            raise InputError(f"{field}: {value} has a time of day; give the date alone")
        return value.date()
    if not isinstance(value, str):
        return value if isinstance(value, date) else None
    if _YEAR_LAST.fullmatch(value.strip()):
        raise InputError(f"{field}: day and month in {value!r} are ambiguous; write YYYY-MM-DD")
    match = _YEAR_FIRST.fullmatch(value.strip())
    try:
        return date(*map(int, match.groups())) if match else None
    except ValueError as error:
        raise InputError(f"{field}: {value!r} is not a date: {error}") from None


def in_years(fields: dict[str, Any], valuation_date: Any) -> tuple[dict[str, Any], tuple[str, ...]]:
    """An option's fields with dates turned into years, and a note if past dates were dropped."""
    today = _as_date("valuation_date", valuation_date)
    if today is None and valuation_date is not None:
        raise InputError(f"valuation_date: must be a date as YYYY-MM-DD (got {valuation_date!r})")

    def years(field: str, value: Any) -> Any:
        day = _as_date(field, value)
        if day is None:
            return value
        if today is None:
            raise InputError(f"{field}: the date {day} needs a valuation_date")
        if day < today and field == "maturity":
            raise InputError(f"maturity: {day} is before valuation_date {today}")
        return (day - today).days / 365 if day >= today else None

    fields, notes = dict(fields), []
    for name in ("maturity", "lockout"):
        if fields.get(name) is not None:
            time_left = years(name, fields[name])
            fields[name] = 0.0 if time_left is None else time_left
    exercise = fields.get("exercise")
    if isinstance(exercise, list | tuple) and None not in exercise:
        ahead = [t for t in (years("exercise", each) for each in exercise) if t is not None]
        if len(ahead) < len(exercise):
            dropped = len(exercise) - len(ahead)
            notes.append(f"Dropped {dropped} exercise date(s) before the valuation date {today}.")
            ahead = ahead or [fields.get("maturity", 0.0)]
        fields["exercise"] = ahead
    return fields, tuple(notes)
