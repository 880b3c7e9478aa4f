"""Discount factors from par yields or swap rates. QuantLib bootstraps them, with flat forwards."""

import threading
from collections.abc import Sequence
from datetime import date

import QuantLib as ql

from deepbsde_tf.core.errors import InputError

_ANY_DAY = date(2001, 1, 1)  # stands for today where no date is known
_EVALUATION_DATE = threading.Lock()  # QuantLib has one such date for all threads.


def discount_factors(
    today: date | None,
    ends: Sequence[date | float],
    rates: Sequence[float],
    frequency: int,
    counter: ql.DayCounter | None,
) -> list[float]:
    """At the `ends`, in order, of bonds that pay these rates and are worth par.

    A swap whose floating leg is on the same curve is such a bond. Without a day count, each
    whole period pays rate / frequency.
    """
    start = ql.Date.from_date(today or _ANY_DAY)
    days = [ql.Date.from_date(end) if isinstance(end, date) else _after(start, end) for end in ends]
    counter = counter or ql.ActualActual(ql.ActualActual.ISMA)
    rules = ql.NullCalendar(), ql.Unadjusted, ql.Unadjusted, ql.DateGeneration.Backward, False
    with _EVALUATION_DATE, ql.SavedSettings():
        ql.Settings.instance().evaluationDate = start
        try:
            helpers = [
                ql.FixedRateBondHelper(
                    ql.QuoteHandle(ql.SimpleQuote(100)),
                    0,
                    100,
                    ql.Schedule(start, day, ql.Period(12 // frequency, ql.Months), *rules),
                    [rate],
                    counter,
                    ql.Unadjusted,
                )
                for day, rate in zip(days, rates, strict=True)
            ]
            curve = ql.PiecewiseFlatForward(start, helpers, ql.Actual365Fixed())
            return [curve.discount(day) for day in days]
        except RuntimeError as error:
            raise InputError(
                f"no curve has these par rates; check them for a slip ({error!s:.100})"
            ) from None


def _after(start: ql.Date, years: float) -> ql.Date:
    months = round(12 * years)
    whole = months and abs(12 * years - months) < 0.01
    return start + (ql.Period(months, ql.Months) if whole else max(round(365 * years), 1))
