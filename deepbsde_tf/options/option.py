"""A payoff with its exercise schedule."""

import re
from numbers import Integral
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PlainValidator, PrivateAttr, model_validator

from deepbsde_tf._backend import Array
from deepbsde_tf.errors import InputError, suggestion
from deepbsde_tf.limits import MAX_DATES, MAX_MATURITY
from deepbsde_tf.markets import Market
from deepbsde_tf.options.calendar import in_years
from deepbsde_tf.options.contract import Contract, TermSheet
from deepbsde_tf.options.option_contract import OptionContract
from deepbsde_tf.options.payoffs import FunctionPayoff, Payoff
from deepbsde_tf.options.timeline import SAME_TIME
from deepbsde_tf.parameters import NonNegative, Parameters

Exercise = str | int | tuple[float, ...]
_STYLES = ("european", "american")


def _parse_payoff(value: Any) -> Payoff:
    if isinstance(value, Payoff):
        return value
    if callable(value) and not isinstance(value, type):
        return FunctionPayoff(value)
    raise InputError(f"must be a payoff such as Put(strike=100), or a function (got {value!r})")


def _parse_exercise(value: Any) -> Exercise:
    if isinstance(value, str) and re.fullmatch(r"\d{1,9}", value.strip()):
        value = int(value)
    forms = '"european", "american", a whole number of periods or a list of times'
    if isinstance(value, str):
        style = value.strip().lower()
        if style not in _STYLES:
            raise InputError(f"{value!r} is not {forms}; {suggestion(style, _STYLES)}")
        return style
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, Integral) and not isinstance(value, bool):
        if not 1 <= int(value) <= MAX_DATES:
            raise InputError(f"must be 1 to {MAX_DATES} periods (got {value})")
        return int(value)
    try:
        times = np.asarray(value)
    except ValueError:
        times = np.asarray(None)
    if times.ndim != 1 or times.dtype.kind not in "fiu":
        raise InputError(f"must be {forms} (got {value!r:.60})")
    if not 1 <= len(times) <= MAX_DATES:
        raise InputError(f"must list 1 to {MAX_DATES} times (got {len(times)})")
    return tuple(np.unique(times.astype(float)).tolist())


class Option(Parameters, TermSheet):
    """The right to take `payoff` once.

    `exercise` is "european"; N, for 0, T/N, ..., T; a list of times, for those and maturity; or
    "american". No exercise is allowed before `lockout`. Times are in years, or are calendar
    dates if a `valuation_date` is given.

    >>> from deepbsde_tf import Put
    >>> Option(Put(strike=100), maturity=1.0, exercise=4, lockout=0.5).dates.tolist()
    [0.5, 0.75, 1.0]
    """

    payoff: Annotated[Payoff, PlainValidator(_parse_payoff)]
    maturity: Annotated[NonNegative, Field(le=MAX_MATURITY)]
    exercise: Annotated[Exercise, PlainValidator(_parse_exercise)] = "european"
    lockout: NonNegative = 0.0

    _notes: tuple[str, ...] = PrivateAttr(())

    def __init__(self, payoff: Any = None, *, valuation_date: Any = None, **fields: Any) -> None:
        fields, notes = in_years(fields, valuation_date)
        super().__init__(payoff=payoff, **fields)
        self._notes = notes

    @model_validator(mode="after")
    def _keep_dates_within_the_term(self) -> Self:
        if self.lockout > self.maturity:
            raise InputError(f"lockout: {self.lockout:g} is after maturity {self.maturity:g}")
        for time in self.exercise if isinstance(self.exercise, tuple) else ():
            if not 0 <= time <= self.maturity + SAME_TIME:
                raise InputError(
                    f"exercise: {time:g} is not between 0 and maturity {self.maturity:g}"
                )
        return self

    @property
    def dates(self) -> Array:
        """The exercise times in order, maturity last; maturity alone for an American option."""
        if isinstance(self.exercise, int):
            times = self.maturity * np.arange(self.exercise + 1) / self.exercise
        else:
            times = np.array(self.exercise if isinstance(self.exercise, tuple) else ())
        times = np.append(times[times >= self.lockout - SAME_TIME], self.maturity)
        return times[np.append(np.diff(times) > SAME_TIME, True)]

    def on(self, market: Market) -> Contract:
        return OptionContract(self.payoff.on(market), self.dates, self._notes)

    def is_american(self) -> bool:
        return self.exercise == "american"

    def bermudan(self, market: Market, periods: int) -> "Option":
        """The option with even periods from today, or from the end of the lock-out."""
        return self.replace(exercise=np.linspace(self.lockout, self.maturity, periods + 1))
