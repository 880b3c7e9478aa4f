"""The bracket with default settings, against exact values and published intervals."""

import itertools

import deepbsde_tf as bsde
from deepbsde_tf import reference
from experiments.common.harness import QUICK, Experiment, Row, estimates
from experiments.common.trades import desk_trade, max_call, paper_bracket


def max_call_row(d: int, volatility: str, quick: bool) -> Row:
    return estimates(bsde.price(*max_call(d, volatility), **QUICK if quick else {}))


def heavy_row(payoff: str, volatility: float, maturity: float, quick: bool) -> Row:
    """A total variance of 8, and no dividend: a call then has all its value in the tail."""
    market = bsde.BlackScholes(spot=100, volatility=f"{100 * volatility}%", rate=0.02)
    kind = bsde.Call if payoff == "call" else bsde.Put
    option = bsde.Option(kind(strike=100), maturity=maturity, exercise=10)
    return {
        "exact": reference.geometric(market, option).value,
        **estimates(bsde.price(market, option)),
    }


def desk_row(trade: str, quick: bool) -> Row:
    return estimates(bsde.price(*desk_trade(trade)))


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    for d in (2,) if experiment.quick else (2, 5, 20, 100, 500):
        experiment.row("max_call", max_call_row, d=d, volatility="20%")
    if not experiment.quick:
        for d in (5, 50):
            experiment.row("max_call", max_call_row, d=d, volatility="asymmetric")
        for payoff in ("call", "put"):
            experiment.row("heavy", heavy_row, payoff=payoff, volatility=0.894, maturity=10)
        for trade in ("basket 100", "basket 1000", "worst-of 5"):
            experiment.row("desk", desk_row, trade=trade)
        for payoff, sizes in {"geometric": (1, 5, 10, 20, 50), "basket": (5, 10, 20, 50)}.items():
            for d, style in itertools.product(sizes, ("european", "bermudan")):
                experiment.row("paper_bracket", paper_bracket, payoff=payoff, d=d, style=style)
