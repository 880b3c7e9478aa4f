"""Markets from real option chains: how well they fit, and how little noise moves a note.

The chains are third-party data, and not in this repository. Name the folder that holds
spx_chain.csv, amd_chain.csv and spy_chain.csv in the variable CHAINS; docs/accuracy.md gives
their source.
"""

import os
import time
from collections import Counter
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

import deepbsde_tf as bsde
from deepbsde_tf.desk.markets.chain.american import american_prices
from deepbsde_tf.desk.markets.chain.contracts import contracts_of
from deepbsde_tf.desk.markets.chain.european import Setting
from deepbsde_tf.desk.readers.market_data.chains import read_chain
from deepbsde_tf.desk.readers.tabular.sheets import Sheet
from deepbsde_tf.desk.schema.dates import Calendar
from experiments.common.harness import Experiment, Row

# Round figures near each day's Treasury yields, and near SPY's quarterly dividends.
AUGUST = {
    "valuation_date": date(2023, 8, 18),
    "rate": bsde.Curve(times=["3M", "1Y", "2Y", "5Y"], par_rates=[0.055, 0.0535, 0.049, 0.044]),
}
EX_DATES = "2024-03-15 2024-06-21 2024-09-20 2024-12-20 2025-03-21 2025-06-20 2025-09-19"
EX_DATES += " 2025-12-19 2026-03-20 2026-06-18 2026-09-18 2026-12-18"
MARKETS = {
    "SPX": AUGUST | {"chain_exercise": "european"},
    "AMD": AUGUST | {"chain_exercise": "american"},
    "SPY": {
        "valuation_date": date(2024, 2, 8),
        "rate": bsde.Curve(
            times=["1M", "3M", "6M", "1Y", "2Y", "3Y"],
            par_rates=[0.0549, 0.0544, 0.0524, 0.0483, 0.0446, 0.0422],
        ),
        "dividends": [
            {"time": day, "amount": (1.6, 1.75, 1.75, 1.95)[k % 4]}
            for k, day in enumerate(EX_DATES.split())
        ],
        "chain_exercise": "american",
    },
}
NOTE = bsde.Note(maturity=2, coupon=0.08, coupon_dates=8, autocall=1, barrier=0.7)


def _columns(name: str) -> dict:
    sheet = Sheet(Path(os.environ["CHAINS"], f"{name.lower()}_chain.csv"), [])
    return read_chain(sheet, MARKETS[name]["valuation_date"], name, None)


def chain_market(name: str, change: str = "none", seed: int = 0) -> bsde.LocalVolatility:
    quotes, random = pd.DataFrame(_columns(name)), np.random.default_rng(seed)
    if change == "moved":  # each mid to a random place within its spread
        shifts = random.uniform(-0.5, 0.5, len(quotes)) * (quotes.ask - quotes.bid)
        shifts = np.where(quotes.bid + shifts > 0, shifts, 0) * (quotes.bid > 0)
        quotes = quotes.assign(bid=quotes.bid + shifts, ask=quotes.ask + shifts)
    elif change == "dropped":
        quotes = quotes[random.random(len(quotes)) > 0.1]
    return bsde.LocalVolatility(chain=quotes, **MARKETS[name])


def fit(name: str, quick: bool) -> Row:
    """American quotes are priced again from the finished market, on far finer grids."""
    started, market = time.perf_counter(), chain_market(name)
    fitted = pd.DataFrame(market.fit()).query("maturity >= 7 / 365")
    seconds, inside = time.perf_counter() - started, fitted.fitted.between(fitted.bid, fitted.ask)
    row = {"usable": len(inside), "reported": inside.mean(), "seconds": seconds}
    if MARKETS[name]["chain_exercise"] == "american":
        quotes = contracts_of(_columns(name), name, Calendar(market.valuation_date), Counter())
        outside = Setting(market.drift(0), market.own_interest(0)).out_of_the_money(quotes)
        quotes = quotes.only(outside & (quotes.times >= 7 / 365))
        prices = american_prices(market.one_asset(), quotes, fineness=4)
        inside = (quotes.bids <= prices) & (prices <= quotes.asks)
    return row | {"inside": inside.mean()}


def listed_put(quick: bool) -> Row:
    """SPY's put of December at 500, with no dividends stated."""
    keys = MARKETS["SPY"] | {"dividends": None}
    market = bsde.LocalVolatility(chain=_columns("SPY"), **keys)
    terms = {"maturity": "2024-12-20", "valuation_date": market.valuation_date}
    put = bsde.Option(bsde.Put(strike=500), exercise="american", **terms)
    market.fit()
    found = bsde.price(market, put, method="finite-differences", greeks="all")
    return {"price": found.price, "std_error": found.std_error, "seconds": found.seconds}


def note(name: str, change: str, draw: int, quick: bool) -> Row:
    """Every price is on the same paths, so a difference has little sampling error."""
    settings = {"paths": 2**18, "steps": 8, "substeps": 8, "greeks": "none"}
    solution = bsde.price(chain_market(name, change, draw), NOTE, **settings)
    return {"price": solution.price, "std_error": solution.std_error}


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    for name in MARKETS:
        experiment.row("chain_fit", fit, name=name)
    experiment.row("chain_put", listed_put)
    for name in MARKETS:
        for change, draws in {"none": 1, "moved": 2, "dropped": 2}.items():
            for draw in range(draws):
                experiment.row(
                    "chain_noise", note, alone=False, name=name, change=change, draw=draw
                )
