"""Europeans simulated on a real smile, against the volatilities that were fitted to it.

The quotes are third-party data, and not in this repository. Name a trade file that holds them in
the variable SMILE_TRADE; docs/accuracy.md gives their source.
"""

import os
from pathlib import Path

import numpy as np
import QuantLib as ql

import deepbsde_tf as bsde
from deepbsde_tf.desk.markets.curves import accumulated, forward_rates
from deepbsde_tf.desk.readers.documents.trades import read_trade
from experiments.common.harness import Experiment, Row, estimates


def _trade() -> tuple[bsde.LocalVolatility, bsde.Option]:
    problem = read_trade(Path(os.environ["SMILE_TRADE"])).problem
    return problem.market, problem.option


def stated(quick: bool) -> Row:
    return estimates(bsde.price(*_trade()))


def european(years: float, moneyness: float, quick: bool) -> Row:
    """The put on the nearest quote: its implied volatility less the fitted one, in points."""
    market, _ = _trade()
    quote = min(
        market.fit(),
        key=lambda q: (abs(q["maturity"] - years), abs(q["strike"] - moneyness * market.spot[0])),
    )
    time, strike = quote["maturity"], quote["strike"]
    solution = bsde.price(
        market, bsde.Option(bsde.Put(strike=strike), maturity=time), greeks="none"
    )
    interest, paid = (
        accumulated(forward_rates(curve), np.array([time]))[0, 0]
        for curve in (market.rate, market.dividend[0])
    )
    terms = ql.Option.Put, strike, market.spot[0] * np.exp(interest - paid)
    deviation = ql.blackFormulaImpliedStdDev(*terms, solution.price, np.exp(-interest))
    return {
        "exact": ql.blackFormula(*terms, quote["fitted"] * time**0.5, np.exp(-interest)),
        "points": 100 * (deviation / time**0.5 - quote["fitted"]),
        **estimates(solution),
    }


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    experiment.row("real_smile_trade", stated)
    for years in (0.25, 1, 2.3):
        for moneyness in (0.8, 0.95, 1.1):
            experiment.row("real_smile", european, alone=False, years=years, moneyness=moneyness)
