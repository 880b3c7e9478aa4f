"""The bracket with default settings, against exact values and published intervals."""

import numpy as np

import deepbsde_tf as bsde
from deepbsde_tf import reference
from deepbsde_tf._backend import tf
from experiments.harness import QUICK, Experiment, Row, estimates
from experiments.trades import desk_trade, max_call, paper_bracket


def max_call_row(d: int, volatility: str, quick: bool) -> Row:
    return estimates(bsde.price(*max_call(d, volatility), **QUICK if quick else {}))


def put_row(spot: float, volatility: float, maturity: int, quick: bool) -> Row:
    """A put of Longstaff and Schwartz (2001), with 50 dates a year."""
    market = bsde.BlackScholes(spot=spot, volatility=volatility, rate=0.06)
    option = bsde.Option(bsde.Put(strike=40), maturity=maturity, exercise=50 * maturity)
    return {
        "exact": reference.geometric(market, option).value,
        **estimates(bsde.price(market, option)),
    }


def heavy_row(payoff: str, volatility: float, maturity: float, quick: bool) -> Row:
    """A total variance of 8, and no dividend: a call then has all its value in the tail."""
    market = bsde.BlackScholes(spot=100, volatility=f"{100 * volatility}%", rate=0.02)
    kind = bsde.Call if payoff == "call" else bsde.Put
    option = bsde.Option(kind(strike=100), maturity=maturity, exercise=10)
    return {
        "exact": reference.geometric(market, option).value,
        **estimates(bsde.price(market, option)),
    }


def hintless_row(payoff: str, d: int, quick: bool) -> Row:
    """Plain functions, on the market of the max-call."""
    market, option = max_call(d)
    units = np.geomspace(0.01, 100, d, dtype="float32")
    functions = {
        "max-call": lambda x: tf.reduce_max(x, axis=1) - 100,
        "worst-of put": lambda x: 100 - tf.reduce_min(x, axis=1),
        "second-best call": lambda x: tf.math.top_k(x, 2).values[:, 1] - 100,
        "max-call, unlike units": lambda x: tf.reduce_max(x / units, axis=1) - 100,
    }
    if "units" in payoff:
        market = market.replace(spot=100 * units)
    return estimates(bsde.price(market, option.replace(payoff=functions[payoff]), greeks="delta"))


def desk_row(trade: str, quick: bool) -> Row:
    return estimates(bsde.price(*desk_trade(trade)))


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    for d in (2,) if experiment.quick else (2, 5, 10, 20, 50, 100, 500):
        experiment.row("max_call", max_call_row, d=d, volatility="20%")
    if not experiment.quick:
        for d in (5, 10, 50):
            experiment.row("max_call", max_call_row, d=d, volatility="asymmetric")
        for spot, volatility, maturity in ((36, 0.2, 1), (40, 0.4, 1), (44, 0.4, 2)):
            experiment.row("puts", put_row, spot=spot, volatility=volatility, maturity=maturity)
        for payoff, volatility, maturity in (
            ("call", 0.894, 10),
            ("call", 2.828, 1),
            ("put", 0.894, 10),
        ):
            experiment.row(
                "heavy", heavy_row, payoff=payoff, volatility=volatility, maturity=maturity
            )
        for trade in ("basket 100", "basket 1000", "worst-of 5"):
            experiment.row("desk", desk_row, trade=trade)
        others = [
            (payoff, 5) for payoff in ("worst-of put", "second-best call", "max-call, unlike units")
        ]
        for payoff, d in [("max-call", 5), ("max-call", 20), *others]:
            experiment.row("hintless", hintless_row, payoff=payoff, d=d)
        sizes = {"geometric": (1, 5, 10, 20, 50, 100), "basket": (5, 10, 20, 50)}
        for payoff, dimensions in sizes.items():
            for d in dimensions:
                experiment.row("paper_bracket", paper_bracket, payoff=payoff, d=d, style="bermudan")
