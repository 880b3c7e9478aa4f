"""Dates, tenors and schedules as times in years. QuantLib keeps the calendars and day counts."""

import contextlib
import functools
import itertools
import re
import reprlib
import threading
from datetime import UTC, date, datetime, time, timedelta
from itertools import pairwise, takewhile
from numbers import Real
from typing import Annotated, Any

import cachetools
import dateutil.parser
import numpy as np
import QuantLib as ql
from pydantic import Field

from deepbsde_tf.core.errors import InputError, suggestion, within
from deepbsde_tf.core.limits import MAX_MATURITY, MAX_SUBSTEPS
from deepbsde_tf.core.parameters import Real as Number
from deepbsde_tf.core.parameters import validated
from deepbsde_tf.desk.schema.doubts import Doubt

CALENDAR_KEYS = ("valuation_date", "calendar", "day_count", "business_day")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
# What is meant as a whole date. The parser would also take a tenor, a ticker or a lone month.
_WHOLE_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? )?"
    rf"(?P<day>\d{{4}}[-/. ](?:(?P<month>\d\d?)|{_MONTH})[-/. ]\d\d?"
    rf"|\d\d?(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH}[-/., ]*(?:\d\d)?\d\d"
    rf"|{_MONTH}\.? \d\d?(?:st|nd|rd|th)?,? \d{{4}})"
    r"(?:[T ]00:00(?::00(?:\.0+)?)?(?:Z|[+-]\d\d:?\d\d)?)?",
    re.IGNORECASE,
)
_EPOCH_STAMP = re.compile(r"([1-3]\d{9})(?:\d{3}){0,3}")  # In seconds, or thousandths of them.
_LAST_YEAR = 2198  # QuantLib's dates end a year later.
_YEAR_LAST = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{2,4})")
_TENOR = re.compile(r"(\d{1,5}(?:\.\d+)?)\s*(d|days?|w|wks?|weeks?|m|mos?|months?|y|yrs?|years?)")
_WORDS = {
    "daily": "1d",
    "weekly": "1w",
    "monthly": "1m",
    "quarterly": "3m",
    "on": "1d",
    "o/n": "1d",
}
_WORDS |= dict.fromkeys(("semiannual", "semiannually", "semi-annual", "half-yearly"), "6m")
_WORDS |= dict.fromkeys(("annual", "annually", "yearly"), "1y")
_YEARS = {"d": 1 / 365, "w": 7 / 365, "m": 1 / 12, "y": 1.0}
_UNITS = {"d": ql.Days, "w": ql.Weeks, "m": ql.Months, "y": ql.Years}
_APART, _NOT_TODAY = 4e-9, 1e-5  # years: between such past days; until a later day that has no time
_FEWEST_LISTED = 1.5  # holidays a year
_MOST_JOINED = 20  # calendars
_TRADING_DAYS = 252  # in a year of "daily" dates, where no valuation date says which they are
_SERIALS, _SERIAL_ZERO = (20_000, 80_000), date(1899, 12, 30)  # how spreadsheets count days
_DAY_COUNTS = {
    "act/365": lambda _: ql.Actual365Fixed(),
    "act/360": lambda _: ql.Actual360(),
    "act/act": lambda _: ql.ActualActual(ql.ActualActual.ISDA),
    "30/360": lambda _: ql.Thirty360(ql.Thirty360.BondBasis),
    "30e/360": lambda _: ql.Thirty360(ql.Thirty360.European),
    "bus/252": ql.Business252,
}
_RULES = {
    "modified-following": ql.ModifiedFollowing,
    "following": ql.Following,
    "preceding": ql.Preceding,
    "modified-preceding": ql.ModifiedPreceding,
    "unadjusted": ql.Unadjusted,
}
_PLACES = {"nyse": "unitedstates/nyse", "us": "unitedstates", "uk": "unitedkingdom"}
_PLACES |= {"london": "unitedkingdom", "lse": "unitedkingdom/exchange", "xetra": "germany/xetra"}
_PLACES |= {"eurex": "germany/eurex", "weekends": "weekendsonly", "none": "nullcalendar"}


def as_date(field: str, value: Any) -> date | None:
    """`date_of`, with errors that name the field."""
    with within(f"{field}: "):
        return date_of(value)


def date_of(value: Any) -> date | None:
    """The date that `value` is or spells; None if it is something else."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[s]").item()
    if isinstance(value, ql.Date):
        value = value.to_date()
    if isinstance(value, datetime):
        if value.time() != time():
            raise InputError(f"{value} has a time of day; give the date alone")
        value = value.date()
    if isinstance(value, str):
        value = _spelled(value.strip())
    if isinstance(value, date) and not 1902 <= value.year <= _LAST_YEAR:
        raise InputError(f"{value} is not between the years 1902 and {_LAST_YEAR}")
    return value if isinstance(value, date) else None


def is_date(text: str) -> bool:
    """Whether it is meant as one, even if it is ambiguous or has a time of day."""
    try:
        return date_of(without_time(text)) is not None
    except InputError:
        return True


def without_time(stamp: object) -> object:
    """A date with a time of day, as 20271217 or as an epoch stamp, as `date_of` reads it."""
    if isinstance(stamp, datetime):
        return stamp.date() if stamp == stamp else None
    if not isinstance(stamp, str):
        return stamp
    if epoch := _EPOCH_STAMP.fullmatch(stamp):
        return datetime.fromtimestamp(int(epoch[1]), UTC).date()
    text = re.split(r"[ T]\d\d?:", " ".join(stamp.split()))[0]
    return re.sub(r"^(20\d\d)([01]\d)([0-3]\d)$", r"\1-\2-\3", text)


@functools.lru_cache(2**14)
def _spelled(text: str) -> date | None:
    if year_last := _YEAR_LAST.fullmatch(text):
        low, high = sorted(map(int, year_last.group(1, 2)))
        if len(year_last[3]) == 4 and (high > 12 or low == high):
            return _spelled(f"{year_last[3]}-{low}-{high}")
        raise InputError(
            f"day and month in {text!r} are ambiguous; write YYYY-MM-DD, or for a table set "
            'date_order = "day-first" or "month-first" at the top of the trade file'
        )
    match = _WHOLE_DATE.fullmatch(text)
    if match is None:
        return None
    with contextlib.suppress(ValueError):
        day = dateutil.parser.parse(re.sub(r"[-/.]", " ", match["day"])).date()
        if day.month == int(match["month"] or day.month):  # The parser would swap 2027-13-01.
            return day
    raise InputError(f"{text!r} is not a date; write YYYY-MM-DD")


def as_tenor(value: Any) -> tuple[float, str] | None:
    """(count, "d", "w", "m" or "y") of "6M" or "monthly"; None of anything else."""
    if isinstance(value, ql.Period):
        value = f"{value.length()}{'dwmy'[value.units()]}"
    if not isinstance(value, str):
        return None
    text = value.strip().lower()
    match = _TENOR.fullmatch(_WORDS.get(text, text))
    if match is None:
        return None
    count, unit = float(match[1]), match[2][0]
    return (12 * count, "m") if unit == "y" else (count, unit)


def _squeezed(name: object) -> str:
    return re.sub(r"[-_\s]", "", str(name).lower())


def _holidays(name: Any) -> ql.Calendar:
    """QuantLib's calendar of this name, such as "TARGET" or "UnitedStates/NYSE"."""
    if name is None or isinstance(name, ql.Calendar):
        return ql.NullCalendar() if name is None else name
    if str(name).count("+") >= _MOST_JOINED:
        raise InputError(f"calendar: joins more than the limit of {_MOST_JOINED}")
    if "+" in str(name):  # a holiday in any of them
        return functools.reduce(ql.JointCalendar, map(_holidays, str(name).split("+")))
    kinds = {kind.__name__.lower(): kind for kind in ql.Calendar.__subclasses__()}
    place, _, market = _PLACES.get(_squeezed(name), _squeezed(name)).partition("/")
    if place not in kinds or place in ("jointcalendar", "bespokecalendar"):
        raise InputError(
            f"calendar: unknown name {name!r:.60}; {suggestion(place, [*_PLACES, *kinds])}"
        )
    markets = {k.lower(): v for k, v in vars(kinds[place]).items() if isinstance(v, int)}
    if market and market not in markets:
        raise InputError(f"calendar: unknown market {market!r:.60}; {suggestion(market, markets)}")
    market = market or ("settlement" if place == "unitedstates" else "")
    return kinds[place](markets[market]) if market else kinds[place]()


@cachetools.cached(cachetools.LRUCache(64), key=ql.Calendar.name, lock=threading.Lock())
def _first_unlisted_year(holidays: ql.Calendar) -> float:
    """Holidays by the moon or by decree are listed up to some year. Later years have far fewer."""

    def counted(years: range) -> list[int]:
        return [len(holidays.holidayList(ql.Date(1, 1, y), ql.Date(31, 12, y))) for y in years]

    by_rule = counted(range(2150, 2162))
    if np.mean(counted(range(2015, 2023))) < np.mean(by_rule) + _FEWEST_LISTED:
        return np.inf
    return next(y for y in itertools.count(2023) if counted(range(y, y + 1))[0] <= max(by_rule))


class Calendar:
    """Today, if it is known, with the conventions by which other days become times."""

    def __init__(
        self,
        valuation_date: Any = None,
        calendar: Any = None,
        day_count: Any = None,
        business_day: Any = None,
    ) -> None:
        self.today = as_date("valuation_date", valuation_date)
        if self.today is None and valuation_date is not None:
            raise InputError(
                f"valuation_date: must be a date as YYYY-MM-DD (got {reprlib.repr(valuation_date)})"
            )
        conventions = (calendar, day_count, business_day)
        if self.today is None and any(each is not None for each in conventions):
            raise InputError("valuation_date: is needed for a calendar or a day_count to apply")
        self.conventions = dict(zip(CALENDAR_KEYS, (valuation_date, *conventions), strict=True))
        self.holidays = _holidays(calendar)
        self.notes: list[str] = []
        # Tenors are moved for a stated calendar alone, but business days are weekdays by default.
        self.business_days = ql.WeekendsOnly() if calendar is None else self.holidays
        joined = calendar.split("+") if isinstance(calendar, str) else [calendar]
        self._places = list(map(_holidays, joined)) if calendar is not None else []
        self.counter = self.day_counter(day_count)
        rules = {_squeezed(name): rule for name, rule in _RULES.items()}
        self.rule = rules.get(_squeezed(business_day or "modified-following"))
        if self.rule is None:
            raise InputError(f"business_day: unknown rule; {suggestion(str(business_day), _RULES)}")
        self.days: dict[str, list[date]] = {}  # by field: the dates behind its times
        # Tenors and even periods count from the start, and so do numbers if that is a date.
        self.start, self.start_day, self._numbers_from = 0.0, self.today, 0.0

    def begin(self, start: Any) -> float:
        """Count from a contract's start from now on; return its time."""
        if as_tenor(start):
            raise InputError(f"start: must be a date, or a number of years (got {start!r:.40})")
        self.start, self.start_day = self.time("start", start), self.day("start", start)
        self._numbers_from = 0.0 if self.start_day is None else self.start
        return self.start

    def days_by_time(self) -> dict[float, date]:
        return {self.years(day): day for days in self.days.values() for day in days}

    def lagged(self, time: float, day: date | None, lag: int) -> float:
        """The time `lag` business days later; a day is 1/252 of a year where there is no date."""
        if day is None:
            return time + lag / _TRADING_DAYS
        _check_year("payment_lag", day, 2 * lag / 365)
        later = self.business_days.advance(_ql(day), lag, ql.Days).to_date() if lag else day
        if lag:
            self._count_business_days(later)
        return self.time("payment_dates", later)

    def _count_business_days(self, last: date) -> None:
        """Raise a doubt if holidays are needed up to `last`, and are not known."""
        for place in self._places:
            if (year := _first_unlisted_year(place)) <= last.year:
                cause = (
                    f"QuantLib knows only the fixed holidays of {place.name()} from {year} on; "
                    "list the later dates, or upgrade QuantLib"
                )
                self.notes.append(Doubt("calendar", cause, is_confirmable=True))
                self._places = []

    @property
    def one_day(self) -> float:
        """The length in years of a day that the day count counts."""
        return 1 / next((n for n in (252, 360) if str(n) in self.counter.name()), 365)

    def day_counter(self, name: Any) -> ql.DayCounter:
        """QuantLib's day count of this name, with this calendar's holidays."""
        if isinstance(name, ql.DayCounter):
            return name
        word = _squeezed(name or "act/365").replace("actual", "act")
        word = re.sub(r"\(?f(ixed)?\)?$", "", word).replace("/", "")
        build = next(
            (b for known, b in _DAY_COUNTS.items() if known.replace("/", "") == word), None
        )
        if build is None:
            raise InputError(
                f"day_count: unknown name {name!r:.60}; {suggestion(word, _DAY_COUNTS)}"
            )
        if build is ql.Business252 and self.holidays == ql.NullCalendar():
            cause = 'BUS/252 counts business days; name their calendar, as calendar = "Brazil"'
            self.notes.append(Doubt("calendar", f'{cause}, or "weekends" for every weekday'))
        return build(self.business_days)

    @property
    def lists_holidays(self) -> bool:
        """Whether a weekday that is a business day here is known to be one."""
        return self.business_days not in (ql.WeekendsOnly(), ql.NullCalendar())

    def years(self, day: date, counter: ql.DayCounter = None) -> float:
        assert self.today is not None
        today, other = _ql(self.today), _ql(day)
        years = float((counter or self.counter).yearFraction(today, other))
        if (counter or self.counter).name().startswith("Business"):
            self._count_business_days(day)
        if counter is not None or day == self.today:
            return years
        if day > self.today:
            return years or _NOT_TODAY
        # Under 30/360 or BUS/252 two days may have one time, but each past day has its own close.
        later = takewhile(lambda k: other + k <= today, itertools.count(1))
        twins = takewhile(lambda k: self.counter.yearFraction(today, other + k) == years, later)
        return years - _APART * sum(1 for _ in twins)

    @staticmethod
    def accruals(days: list[Any], counter: ql.DayCounter) -> list[float]:
        return [counter.yearFraction(_ql(a), _ql(b)) for a, b in pairwise(days)]

    def day(self, field: str, value: Any, adjusted: bool = True) -> date | None:
        """The day that a date or a tenor stands for; None for a number, or without a today."""
        day, tenor = as_date(field, value), as_tenor(value)
        if day is not None and self.today is None:
            raise InputError(f"{field}: the date {day} needs a valuation_date")
        if tenor is None or self.start_day is None or not tenor[0].is_integer():
            return day
        if tenor[0] * _YEARS[tenor[1]] > MAX_MATURITY:
            raise InputError(f"{field}: {value} is beyond the limit of {MAX_MATURITY:g} years")
        _check_year(field, self.start_day, tenor[0] * _YEARS[tenor[1]])
        end = _ql(self.start_day) + ql.Period(int(tenor[0]), _UNITS[tenor[1]])
        moved: date = (self.holidays.adjust(end, self.rule) if adjusted else end).to_date()
        if moved <= self.start_day:  # a short tenor is not rolled back to nothing
            moved = self.holidays.adjust(end).to_date() if tenor[0] else self.start_day
        if field not in ("times", "surface"):  # a curve's point may as well be a holiday
            self._count_business_days(moved)
        return moved

    def time(self, field: str, value: Any) -> float:
        """A number of years, a tenor or a date, in years from today; negative if it is past."""
        day, tenor = self.day(field, value), as_tenor(value)
        if day is not None:
            self.days.setdefault(field, []).append(day)
            return self.years(day)
        if tenor is not None:
            return self.start + tenor[0] * _YEARS[tenor[1]]
        try:
            years: float = validated(Number, value)
        except InputError:
            raise InputError(
                f'{field}: must be a number of years, a tenor such as "6M" or a date '
                f"(got {reprlib.repr(value)})"
            ) from None
        if _SERIALS[0] < years < _SERIALS[1]:
            raise InputError(
                f"{field}: {years:g} is too many years, and looks like a spreadsheet's serial "
                f"number; write the date, {_SERIAL_ZERO + timedelta(int(years))}"
            )
        return self._numbers_from + years

    def schedule(self, field: str, value: Any, maturity: Any) -> tuple[float, ...]:
        """The times of a list, of one date, of N even periods, or of a tenor counted back from
        `maturity`. Past times are kept; those of a tenor begin with the last not after the start.
        """
        end, tenor = self._end(maturity), as_tenor(value)
        if tenor is not None:
            return self._every(field, tenor, maturity, end)
        count = whole_number(value)
        if count is not None:
            if not 1 <= count <= MAX_SUBSTEPS:
                raise InputError(f"{field}: must be 1 to {MAX_SUBSTEPS} dates (got {count})")
            return tuple(
                (self.start + (end - self.start) * np.arange(1, count + 1) / count).tolist()
            )
        if as_date(field, value) is not None:
            value = [value]
        if isinstance(value, str | dict | Real) or not hasattr(value, "__iter__"):
            raise InputError(
                f'{field}: must be a number of periods, a tenor such as "3M" or "monthly", or a '
                f"list of times (got {reprlib.repr(value)})"
            )
        listed = list(value)
        if not 1 <= len(listed) <= MAX_SUBSTEPS:
            raise InputError(f"{field}: must list 1 to {MAX_SUBSTEPS} times (got {len(listed)})")
        times = sorted({self.time(field, each) for each in listed})
        self._note_merged_days(field)
        if times[-1] > end + 1e-9:
            raise InputError(f"{field}: {times[-1]:g} is not between 0 and maturity {end:g}")
        return tuple(times)

    def _note_merged_days(self, field: str) -> None:
        days = sorted(set(self.days.get(field, ())))
        twins = next(((a, b) for a, b in pairwise(days) if self.years(a) == self.years(b)), None)
        if twins is not None:
            cause = (
                f"it makes {twins[0]} and {twins[1]} the same time, so that two of the {field} "
                'would count as one; state day_count = "ACT/365", and a note\'s coupon_day_count'
            )
            self.notes.append(Doubt("day_count", cause, is_confirmable=True))

    def _end(self, maturity: Any) -> float:
        day = self.day("maturity", maturity)
        return self.time("maturity", maturity) if day is None else self.years(day)

    def _every(
        self, field: str, tenor: tuple[float, str], maturity: Any, end: float
    ) -> tuple[float, ...]:
        count, unit = tenor
        length = count / _TRADING_DAYS if tenor == (1, "d") else count * _YEARS[unit]
        if not length or (end - self.start) / length > MAX_SUBSTEPS:
            raise InputError(f"{field}: makes more dates than the limit of {MAX_SUBSTEPS}")
        last = self.day("maturity", maturity, adjusted=False)
        first = self.start_day or (self.today and self.today + timedelta(round(365 * self.start)))
        if last is None and self.today is not None and unit == "d":
            _check_year("maturity", self.today, end)
            last = self.today + timedelta(round(365 * end))
        if last is None or first is None or not count.is_integer():
            periods = np.arange(np.ceil((end - self.start) / length - 1e-9), -1, -1)
            return (*np.round(end - length * periods[:-1], 12).tolist(), end)
        final, days = (
            self.day("maturity", maturity) or last,
            self._days(tenor, first, last, maturity),
        )
        before = [day for day in days if day <= first][-1:]
        self.days[field] = [*before, *(day for day in days if first < day < final), final]
        self._note_merged_days(field)
        return tuple(sorted({end, *(min(self.years(day), end) for day in self.days[field][:-1])}))

    def _days(self, tenor: tuple[float, str], first: date, last: date, maturity: Any) -> list[date]:
        """Regular dates before `last`, from before `first`. Daily ones are the business days."""
        self._count_business_days(last)
        if tenor == (1, "d"):
            begin = self.business_days.adjust(_ql(first), ql.Preceding)
            return [day.to_date() for day in self.business_days.businessDayList(begin, _ql(last))]
        period, term = ql.Period(int(tenor[0]), _UNITS[tenor[1]]), as_tenor(maturity)
        # A term of whole periods keeps the start's day of the month, which its end may lack.
        forward = term is not None and term[1] == tenor[1] and term[0] % tenor[0] == 0
        count = int((last - first).days / (360 * tenor[0] * _YEARS[tenor[1]])) + 2
        begin = _ql(first) if forward else _ql(last) - period * count
        rule = ql.DateGeneration.Forward if forward else ql.DateGeneration.Backward
        schedule = ql.Schedule(
            begin, _ql(last), period, self.holidays, self.rule, self.rule, rule, False
        )
        days = [day.to_date() for day in schedule][:-1]
        return [first, *days[1:]] if forward else days

    def ahead(
        self, field: str, times: tuple[float, ...], value: Any, today: bool
    ) -> tuple[float, ...]:
        """The times of `value`'s schedule that are still to come, with a note of any others.

        `today` keeps a time of 0 that was listed.
        """
        listed = as_tenor(value) is None
        kept = tuple(t for t in times if t > 1e-9 or (today and listed and t >= 0))
        if listed and len(kept) < len(times):
            name = field.removesuffix("_dates").removesuffix(" dates")
            when = "before" if today else "on or before"
            self.notes.append(
                f"Dropped {len(times) - len(kept)} {name} date(s) {when} the valuation date"
                + (f" {self.today}." if self.today else ".")
            )
        return kept


def is_continuous(schedule: object) -> bool:
    return isinstance(schedule, str) and schedule.strip().lower() == "continuous"


def is_empty(schedule: Any) -> bool:
    """Whether it is a list with no date left in it."""
    return isinstance(schedule, list | tuple) and not schedule


def whole_number(value: Any) -> int | None:
    if isinstance(value, str) and re.fullmatch(r"\d{1,9}", value.strip()):
        return int(value)
    whole = isinstance(value, Real) and not isinstance(value, bool) and float(value).is_integer()
    return int(value) if whole else None


def _check_year(field: str, day: date, years_later: float) -> None:
    if day.year + (day.timetuple().tm_yday - 1) / 365 + years_later >= _LAST_YEAR + 1:
        raise InputError(f"{field}: reaches past the year {_LAST_YEAR}; check the valuation_date")


def _ql(day: date) -> ql.Date:
    return ql.Date(day.day, day.month, day.year)


Maturity = Annotated[Number, Field(ge=0, le=MAX_MATURITY)]


def maturity_in_years(value: Any, calendar: Calendar) -> float:
    years = calendar.time("maturity", value)
    if years < 0 and calendar.day("maturity", value):
        raise InputError(
            f"maturity: {calendar.day('maturity', value)} is before valuation_date {calendar.today}"
        )
    try:
        return float(validated(Maturity, years))
    except InputError as error:
        raise InputError(f"maturity: {error}") from None
