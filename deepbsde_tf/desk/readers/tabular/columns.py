"""The columns that each kind of table may have, with the headings that people give them."""

import re
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import Field

from deepbsde_tf.core.parameters import (
    USUAL_RATE,
    USUAL_VOLATILITY,
    NonNegative,
    Positive,
    Rate,
    Real,
    Volatility,
    share,
)


@dataclass(frozen=True)
class Column:
    headings: str  # a pattern for the whole heading, in lower case with single spaces
    kind: Literal["name", "word", "date", "time", "amount", "ratio", "share", "amount or share"]
    checked: Any = None  # the type that each value is validated as
    usual: float | None = None  # a larger bare number may be a percentage
    least: float = 0.0  # a smaller percentage may be a fraction
    blank: Any = ...  # what an empty cell means, if it may be empty
    hint: str = "$^"  # a part of a heading that probably means this column
    main: bool = False  # a table's `unit` is that of this column
    of_spot: bool = False  # its unit may be the spot
    has_gaps: bool = False  # a spreadsheet's error in it only loses a quote
    unit: str | float | None = None  # as stated


def heading(cell: str) -> str:
    """In lower case with single spaces, without a unit."""
    cell = re.sub(r"[(\[](?:in )?(%|[A-Z]{3}|\W|p\.?a\.?|years?|y)[)\]]| in %", "", cell)
    words = re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell)).strip().lower()
    return re.sub(r" (pct|percent|pa|p a)$", "", words)


_NAME = Column(r"names?|assets?|tickers?|symbols?|underlying|ric|isin", "name")
_TIME = Column(
    r"times?|t|tenors?|terms?|dates?|maturity( date)?|maturities|"
    r"expiry|expiration|pillar|years?|(maturity |term |tenor )?(in )?(days|months)|dte|"
    r"days to (expiry|expiration|maturity)|ex (eff |div |dividend )?date",
    "time",
)
_VOLATILITY = Column(
    r"(atm |implied |impl |annual |annuali[sz]ed )?(volatility|volatilities|vols?)|sigma|iv",
    "share",
    Volatility,
    USUAL_VOLATILITY,
    least=0.01,
    hint=r"vola|\bvol\b",
    main=True,
)
_DAY = Column(r"day|time period|as of( date)?|(curve|valuation|observation) date", "date")
_YIELD = r"dividends?|(dividend|div|dvd) ?(yield|yld)|div|yield|q"

ASSETS = {
    "name": _NAME,
    "spot": Column(
        r"spots?|(spot |last |close |closing |share )?price|last|close|px last|s0",
        "amount",
        Positive,
    ),
    "volatility": _VOLATILITY,
    "dividend": Column(
        _YIELD, "share", Rate, USUAL_RATE, blank=0.0, hint=r"div(?!is)|dvd|yield|yld", main=True
    ),
    "weight": Column(
        r"weights?", "ratio", Real, hint=r"weight|wgt|\bwt\b|\bw\b|gewicht|quantity|qty|alloc"
    ),
}
FORWARDS = {
    "start": Column(r"start( date)?|reset( date)?|fixing( date)?|time", "time"),
    "end": Column(r"end( date)?|tenors?|terms?|maturity|dates?|payment( date)?", "time"),
    "accruals": Column(r"accruals?|year fraction|tau", "amount", Positive, hint=r"accru|dcf"),
    "forward": Column(r"forwards?|(forward|fwd) rate|fwd", "share", Rate, USUAL_RATE, main=True),
    "volatility": _VOLATILITY,
}
RATES = {
    "time": _TIME,
    "rate": Column(
        rf"(zero |spot |par |swap )?rates?|zero|(zero|par) yield|(obs )?values?|{_YIELD}",
        "share",
        Rate,
        USUAL_RATE,
        main=True,
    ),
    "day": _DAY,
    "unit": Column(r"units?", "word", blank=None),
    "discount": Column(r"discount( factors?)?|dfs?", "ratio", Positive),
    "compounding": Column(r"compounding", "word", blank=None),
    "day_count": Column(r"day ?count|basis", "word", blank=None),
    "name": _NAME,
}
VOLATILITIES = {"time": _TIME, "day": _DAY, "volatility": _VOLATILITY, "name": _NAME}
SURFACE = {
    "maturity": _TIME,
    "strike": Column(r"strikes?|strike price|k", "amount", Positive),
    "moneyness": Column(r"moneyness|k s|strike of spot", "ratio", Positive),
    "delta": Column(r"(forward |call )?deltas?", "ratio", Real),
    "volatility": _VOLATILITY,
    "name": _NAME,
    "type": Column(r"(option )?type|call put|put call|cp( flag)?|right", "word", blank=None),
}
SCHEDULE = {
    "observation": Column(
        r"((coupon )?observation|valuation|review|determination|fixing)( dates?)?|dates?|time",
        "time",
    ),
    "payment": Column(
        r"((coupon |interest )?payment|pay|settlement)( dates?)?", "time", blank=None, hint=r"pay"
    ),
    "coupon": Column(r"coupons?( amount)?|interest", "amount or share", blank=None, main=True),
    "coupon_barrier": Column(
        r"(coupon|interest) (barrier|level|trigger|threshold)",
        "amount or share",
        blank=None,
        hint=r"barrier",
        main=True,
    ),
    "autocall": Column(
        r"auto ?call( level| barrier| trigger)?|call (level|trigger|threshold)",
        "amount or share",
        blank=None,
        hint=r"auto",
        main=True,
    ),
    "call_amount": Column(
        r"(auto ?call|call|redemption) (amount|price|value)",
        "amount or share",
        blank=None,
        hint=r"amount|premium",
        main=True,
    ),
    "callable": Column(r"callable|issuer call", "word", blank=None),
}
DIVIDENDS = {
    "time": _TIME,
    "amount": Column(
        r"(cash |dividend |gross )?amounts?|cash|dividends?",
        "amount",
        NonNegative,
        blank=None,
        main=True,
    ),
    "fraction": Column(
        r"fractions?",
        "share",
        Annotated[NonNegative, Field(lt=1), share(1.0)],
        blank=None,
        main=True,
    ),
    "name": _NAME,
}
