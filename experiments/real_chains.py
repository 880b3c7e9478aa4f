"""Markets from real option chains: how well they fit, and how little noise moves a note.

The chains are third-party data, and not in this repository. Name the folder that holds
spx_chain.csv and amd_chain.csv in the variable CHAINS; docs/market-data.md gives their source.
"""

import os
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

import deepbsde_tf as bsde
from deepbsde_tf.inputs.chains import read_chain
from deepbsde_tf.inputs.sheets import Sheet
from experiments.harness import Experiment, Row

TODAY = date(2023, 8, 18)
EXERCISE = {"SPX": "european", "AMD": "american"}
# Round figures near that day's Treasury yields.
CURVE = bsde.Curve(times=["3M", "1Y", "2Y", "5Y"], par_rates=[0.055, 0.0535, 0.049, 0.044])
NOTE = bsde.Note(maturity=2, coupon=0.08, coupon_dates=8, autocall=1, barrier=0.7)


def _market(name: str, change: str = "none", seed: int = 0) -> bsde.LocalVolatility:
    chain = read_chain(Sheet(Path(os.environ["CHAINS"], f"{name.lower()}_chain.csv"), []), TODAY)
    quotes, random = pd.DataFrame(chain.columns), np.random.default_rng(seed)
    if change == "moved":  # each mid to a random place within its spread
        shifts = random.uniform(-0.5, 0.5, len(quotes)) * (quotes.ask - quotes.bid)
        shifts = np.where(quotes.bid + shifts > 0, shifts, 0) * (quotes.bid > 0)
        quotes = quotes.assign(bid=quotes.bid + shifts, ask=quotes.ask + shifts)
    elif change == "dropped":
        quotes = quotes[random.random(len(quotes)) > 0.1]
    return bsde.LocalVolatility(
        chain=quotes,
        chain_exercise=EXERCISE[name],
        spot=chain.spot,
        rate=CURVE,
        valuation_date=TODAY,
    )


def fit(name: str, quick: bool) -> Row:
    quotes = pd.DataFrame(_market(name).fit()).query("maturity >= 28 / 365")
    return {"usable": len(quotes), "inside": quotes.fitted.between(quotes.bid, quotes.ask).mean()}


def note(name: str, change: str, draw: int, quick: bool) -> Row:
    """Every price is on the same paths, so a difference has little sampling error."""
    settings = {"iterations": 100, "paths": 2**16, "steps": 8, "substeps": 8, "greeks": "none"}
    solution = bsde.price(_market(name, change, draw), NOTE, **settings)
    return {"price": solution.price, "std_error": solution.std_error}


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    for name in EXERCISE:
        experiment.row("chain_fit", fit, name=name)
    for name in EXERCISE:
        for change, draws in {"none": 1, "moved": 2, "dropped": 2}.items():
            for draw in range(draws):
                experiment.row(
                    "chain_noise", note, alone=False, name=name, change=change, draw=draw
                )
