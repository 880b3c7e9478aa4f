"""The race's two notes as scripted trades of ORE, the Open Source Risk Engine.

ORE is a peer, and no dependency: `pip install open-source-risk-engine`. This file imports nothing
of ours, and `python ore_peer.py FOLDER` prices what `write` left there.

ORE counts whole days. Each period is a whole number of them here, with variances and rates scaled
to match, which leaves the law of the prices as it is.
"""

import csv
import sys
from datetime import date, timedelta
from itertools import combinations
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

TODAY = date(2027, 1, 4)


class Case(NamedTuple):
    volatilities: tuple[float, ...]
    correlation: float
    rate: float
    years: float
    looks: int
    days: int  # between two looks, as ORE counts them
    script: str


AUTOCALL = Case(
    (0.25, 0.3, 0.35), 0.5, 0.03, 3, 12, 91,
    """
    NUMBER k, worst, live, due, cash;
    live = 1;
    FOR k IN (1, 12, 1) DO
      worst = min(Share[1](Look[k]), min(Share[2](Look[k]), Share[3](Look[k])));
      due = due + 2.5;
      cash = 0;
      IF worst >= 70 THEN cash = due; due = 0; END;
      IF k == 12 THEN
        IF worst <= 60 THEN cash = cash + worst; ELSE cash = cash + 100; END;
      ELSE
        IF worst >= 100 THEN cash = cash + 100; END;
      END;
      Value = Value + PAY(live * cash, Look[k], Look[k], Money);
      IF worst >= 100 THEN live = 0; END;
    END;
    """,
)  # fmt: skip
# Its best regressors are the two lowest prices, among paths that a call could be wise on. They are
# magnified, so that the cutoff on the variance drops the model's own states.
CALLABLE = Case(
    (0.2,) * 5, 0.6, 0.0, 1, 252, 1,
    """
    NUMBER month, k, j, lowest, second, knocked, Knocked[12];
    FOR month IN (1, 12, 1) DO
      FOR k IN (21 * month - 20, 21 * month, 1) DO
        lowest = min(min(Share[1](Look[k]), Share[2](Look[k])), Share[3](Look[k]));
        lowest = min(lowest, min(Share[4](Look[k]), Share[5](Look[k])));
        IF k > 125 THEN lowest = lowest * 0.95; END;
        IF lowest <= 70 THEN knocked = 1; END;
      END;
      Knocked[month] = knocked;
    END;
    Value = PAY(7 / 12 + 100 - knocked * (100 - min(lowest, 100)), Look[252], Look[252], Money);
    FOR month IN (11, 1, -1) DO
      k = 21 * month;
      lowest = Share[1](Look[k]);
      second = 100000;
      FOR j IN (2, 5, 1) DO
        second = min(second, max(lowest, Share[j](Look[k])));
        lowest = min(lowest, Share[j](Look[k]));
      END;
      IF lowest > 80 AND Knocked[month] == 0 AND NPV(Value, Look[k],
          lowest > 80 AND Knocked[month] == 0, 1000 * (lowest - 100), 1000 * (second - 100)) > 100
      THEN Value = 100; END;
      Value = Value + 7 / 12;
    END;
    """,
)  # fmt: skip


def _element(tag: str, content: object) -> ElementTree.Element:
    """Keys are children, or with "@" attributes, and "" is the text. A list repeats its tag."""
    node = ElementTree.Element(tag)
    for key, value in (content if isinstance(content, dict) else {"": content}).items():
        if key.startswith("@"):
            node.set(key[1:], value)
        elif key:
            node.extend(_element(key, each) for each in (value if type(value) is list else [value]))
        else:
            node.text = str(value)
    return node


def _parameters(**values: object) -> dict:
    return {"Parameter": [{"@name": name, "": value} for name, value in values.items()]}


def _curves(names: list[str], pairs: list[tuple[str, str]]) -> dict:
    common = {"CurveDescription": "", "Currency": "EUR"}
    zeros = {"Type": "Zero", "Conventions": "ZERO"}
    zeros["Quotes"] = {"Quote": [f"ZERO/RATE/EUR/RATE/A365/{term}" for term in ("1Y", "9Y")]}
    rates = {"CurveId": "RATE", **common, "DiscountCurve": "", "Segments": {"Direct": zeros}}
    shares = [
        {"CurveId": name, **common, "ForecastingCurve": "RATE", "Type": "DividendYield"}
        | {"SpotQuote": f"EQUITY/PRICE/{name}/EUR", "DayCounter": "A365"}
        | {"Quotes": {"Quote": [f"EQUITY_DIVIDEND/RATE/{name}/EUR/{t}" for t in ("1Y", "9Y")]}}
        for name in names
    ]
    volatilities = [
        {"CurveId": name, **common, "DayCounter": "A365"}
        | {"Constant": {"Quote": f"EQUITY_OPTION/RATE_LNVOL/{name}/EUR/5Y/ATMF"}}
        for name in names
    ]
    correlations = [
        {"CurveId": f"{one}&{other}", "CurveDescription": "", "CorrelationType": "Generic"}
        | {"Index1": one, "Index2": other, "Conventions": "", "Dimension": "Constant"}
        | {"QuoteType": "RATE", "Extrapolation": "true", "DayCounter": "A365"}
        | {"Calendar": "NullCalendar", "BusinessDayConvention": "Following", "OptionTenors": "1Y"}
        for one, other in pairs
    ]
    return {
        "YieldCurves": {"YieldCurve": rates},
        "EquityCurves": {"EquityCurve": shares},
        "EquityVolatilities": {"EquityVolatility": volatilities},
        "Correlations": {"Correlation": correlations},
    }


def _todays_market(names: list[str], pairs: list[str]) -> dict:
    def group(tag: str, prefix: str, keys: list[str]) -> dict:
        return {"@id": "default", tag: [{"@name": key, "": f"{prefix}/{key}"} for key in keys]}

    discounting = {"@currency": "EUR", "": "Yield/EUR/RATE"}
    return {
        "Configuration": {"@id": "default"},
        "DiscountingCurves": {"@id": "default", "DiscountingCurve": discounting},
        "EquityCurves": group("EquityCurve", "Equity/EUR", names),
        "EquityVolatilities": group("EquityVolatility", "EquityVolatility/EUR", names),
        "Correlations": group("Correlation", "Correlation", pairs),
    }


def _portfolio(case: Case, names: list[str]) -> dict:
    looks = [TODAY + timedelta(case.days * k) for k in range(1, case.looks + 1)]
    dates = {"Calendar": "NullCalendar", "Convention": "Unadjusted", "Dates": {"Date": looks}}
    data = {
        "Event": {"Name": "Look", "ScheduleData": {"Dates": dates}},
        "Currency": {"Name": "Money", "Value": "EUR"},
        "Index": {"Name": "Share", "Values": {"Value": [f"EQ-{name}" for name in names]}},
    }
    scripted = {"Script": {"Code": case.script, "NPV": "Value"}, "Data": data}
    trade = {"@id": "note", "TradeType": "ScriptedTrade", "Envelope": {"CounterParty": "other"}}
    return {"Trade": trade | {"ScriptedTradeData": scripted}}


def _risk(names: list[str], pairs: list[str], scale: float) -> dict[str, dict]:
    listed, terms = {"Names": {"Name": names}}, "1Y,5Y"
    curve = {"@curve": "", "Tenors": terms, "Interpolation": "LogLinear"}
    market = {
        "BaseCurrency": "EUR",
        "Currencies": {"Currency": "EUR"},
        "YieldCurves": {"Configuration": curve | {"Extrapolation": "FlatZero"}},
        "Equities": {"SimulateDividendYield": "false", **listed, "DividendTenors": terms},
        "EquityVolatilities": {"Simulate": "true", "ReactionToTimeDecay": "ForwardVariance"}
        | {**listed, "Expiries": terms, "SmileDynamics": {"@key": "", "": "StickyStrike"}},
        "Correlations": {"Simulate": "false", "Pairs": {"Pair": pairs}, "Expiries": "1Y"},
    }
    spot = {"ShiftType": "Relative", "ShiftSize": 0.01}
    point = {"ShiftType": "Absolute", "ShiftSize": 0.01 * scale**0.5, "ShiftExpiries": "5Y"}
    shifts = {
        "EquitySpots": {"EquitySpot": [{"@equity": name, **spot} for name in names]},
        "EquityVolatilities": {
            "EquityVolatility": [{"@equity": name, **point, "ShiftStrikes": ""} for name in names]
        },
        "ComputeGamma": "false",
        "UseSpreadedTermStructures": "true",
    }
    return {"Simulation": {"Market": market}, "SensitivityAnalysis": shifts}


def _quotes(case: Case, names: list[str], pairs: list[tuple[str, str]], scale: float) -> str:
    quotes = {f"CORRELATION/RATE/{one}/{other}/1Y/ATM": case.correlation for one, other in pairs}
    for term in ("1Y", "9Y"):
        quotes[f"ZERO/RATE/EUR/RATE/A365/{term}"] = case.rate * scale
        quotes |= {f"EQUITY_DIVIDEND/RATE/{name}/EUR/{term}": 0.0 for name in names}
    for name, volatility in zip(names, case.volatilities, strict=True):
        quotes[f"EQUITY/PRICE/{name}/EUR"] = 100
        quotes[f"EQUITY_OPTION/RATE_LNVOL/{name}/EUR/5Y/ATMF"] = volatility * scale**0.5
    return "".join(f"{TODAY} {key} {value!r}\n" for key, value in quotes.items())


def write(folder: Path, case: Case, paths: int, seed: int = 0, greeks: bool = False) -> Path:
    """With a `seed`, the Sobol points are scrambled, so that several runs show their error."""
    names = [f"N{place}" for place in range(len(case.volatilities))]
    pairs = list(combinations([f"EQ-{name}" for name in names], 2))
    joined, scale = list(map("&".join, pairs)), case.years / case.looks * 365 / case.days
    engine = {"Engine": "MC", "Samples": paths, "TimeStepsPerYear": 1, "Interactive": "false"}
    engine |= {"SequenceType": "Burley2020" * bool(seed) + "SobolBrownianBridge"}
    engine |= {"Seed": seed or 1, "RegressionOrder": 4, "RegressionVarianceCutoff": 1e-5}
    model = {"Model": "BlackScholes", "BaseCcy": "EUR", "EnforceBaseCcy": "false"}
    product = {"@type": "ScriptedTrade", "Model": "Generic", "Engine": "Generic"}
    product["ModelParameters"] = _parameters(**model, FullDynamicFx="false", GridCoarsening="")
    product["EngineParameters"] = _parameters(**engine, UseAD=str(greeks).lower())
    analytic = {"@type": "npv"} | _parameters(
        active="Y", baseCurrency="EUR", outputFileName="npv.csv"
    )
    if greeks:
        analytic = {"@type": "sensitivity"} | _parameters(
            active="Y",
            marketConfigFile="Simulation.xml",
            sensitivityConfigFile="SensitivityAnalysis.xml",
            pricingEnginesFile="PricingEngines.xml",
            sensitivityOutputFile="sensitivity.csv",
            outputSensitivityThreshold=1e-9,
            outputPrecision=6,
        )
    setup = _parameters(
        asofDate=TODAY,
        baseCurrency="EUR",
        inputPath=folder,
        outputPath=folder / "out",
        logFile="log.txt",
        logMask=3,
        marketDataFile="quotes.txt",
        fixingDataFile="fixings.txt",
        implyTodaysFixings="Y",
        curveConfigFile="CurveConfiguration.xml",
        conventionsFile="Conventions.xml",
        marketConfigFile="TodaysMarket.xml",
        pricingEnginesFile="PricingEngines.xml",
        portfolioFile="Portfolio.xml",
        observationModel="None",
    )
    zero = {"Id": "ZERO", "TenorBased": "true", "DayCounter": "A365", "Compounding": "Continuous"}
    documents = {
        "ORE": {"Setup": setup, "Markets": _parameters(pricing="default", sensitivity="default")}
        | {"Analytics": {"Analytic": analytic}},
        "Conventions": {"Zero": zero | {"TenorCalendar": "NullCalendar"}},
        "CurveConfiguration": _curves(names, pairs),
        "TodaysMarket": _todays_market(names, joined),
        "PricingEngines": {"Product": product},
        "Portfolio": _portfolio(case, names),
        **_risk(names, joined, scale),
    }
    folder.mkdir()
    for root, content in documents.items():
        ElementTree.ElementTree(_element(root, content)).write(folder / f"{root}.xml")
    (folder / "quotes.txt").write_text(_quotes(case, names, pairs, scale))
    (folder / "fixings.txt").touch()
    return folder


def price(folder: Path) -> float:
    """ORE ends without an error when a trade fails, and then there is no row to read."""
    import ORE

    parameters = ORE.Parameters()
    parameters.fromFile(str(folder / "ORE.xml"))
    ORE.OREApp(parameters, False).run()
    risk = folder / "out" / "sensitivity.csv"
    with (risk if risk.exists() else folder / "out" / "npv.csv").open() as stream:
        row = next(csv.DictReader(stream))
    return float(row.get("Base NPV") or row["NPV"])


if __name__ == "__main__":
    print(price(Path(sys.argv[1])))
