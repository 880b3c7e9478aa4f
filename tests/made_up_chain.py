"""Option chains on a known smile, in vendors' layouts. QuantLib prices them."""

from datetime import date

import numpy as np
import QuantLib as ql

TODAY, RATE, YIELD = date(2027, 1, 15), 0.05, 0.02
EXPIRIES = (date(2027, 4, 16), date(2027, 9, 17), date(2028, 1, 21))


def smile(years, strike):
    return 0.25 - 0.06 * np.log(strike / 100) / (0.3 + years) ** 0.5


def _price(expiry, strike, kind, american):
    start, count = ql.Date.from_date(TODAY), ql.Actual365Fixed()
    volatility = smile((expiry - TODAY).days / 365, strike)
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(100)),
        *(ql.YieldTermStructureHandle(ql.FlatForward(start, r, count)) for r in (YIELD, RATE)),
        ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(start, ql.NullCalendar(), volatility, count)
        ),
    )
    end, side = ql.Date.from_date(expiry), ql.Option.Call if kind == "C" else ql.Option.Put
    exercise = ql.AmericanExercise(start, end) if american else ql.EuropeanExercise(end)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(side, strike), exercise)
    engine = ql.QdFpAmericanEngine if american else ql.AnalyticEuropeanEngine
    option.setPricingEngine(engine(process))
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = start
        return option.NPV()


def rows(american=False):
    """As yfinance has them: for each expiry and strike, the call and then the put."""
    return [
        {
            "contractSymbol": f"MUP{expiry:%y%m%d}{kind}{1000 * strike:08}",
            "lastTradeDate": "2027-01-15 20:59:00+00:00",
            "strike": strike,
            "bid": max(round(price - 0.03, 2), 0),
            "ask": round(price + 0.03, 2),
        }
        for expiry in EXPIRIES
        for strike in range(70, 135, 5)
        for kind in "CP"
        for price in [_price(expiry, strike, kind, american)]
    ]


def as_cboe(rows):
    lines = [
        "Made Up Inc,Last: 100.00,Change: 0.50",
        '"Date: January 15, 2027 at 4:00 PM EST",Bid: 99.9,Ask: 100.1',
        "Expiration Date,Calls,Bid,Ask,Strike,Puts,Bid,Ask",
    ]
    for call, put in zip(rows[::2], rows[1::2], strict=True):
        expiry = date.fromisoformat("20" + call["contractSymbol"][-15:-9])
        sides = ("{contractSymbol},{bid},{ask}".format(**row) for row in (call, put))
        lines.append(f"{expiry:%a %b %d %Y},{next(sides)},{call['strike']},{next(sides)}")
    return "\n".join(lines) + "\n"
