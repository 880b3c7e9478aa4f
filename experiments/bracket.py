"""The bracket with default settings, against exact values and published intervals."""

import numpy as np

import deepbsde_tf as bsde
from deepbsde_tf import reference
from experiments.harness import QUICK, Experiment, Row, estimates
from experiments.trades import max_call, paper_bracket, random_geometric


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


def random_row(case: int, quick: bool) -> Row:
    """The Greeks' errors are relative, by vector norm; gamma is the whole matrix."""
    market, option = random_geometric(case)
    solution = bsde.price(market, option, gamma=True, seed=case, **QUICK if quick else {})
    exact = reference.geometric(market, option)
    row = {"d": market.assets, "dates": len(option.dates), "exact": exact.value}
    for greek in ("delta", "vega", "rho", "gamma"):
        ours, true = getattr(solution, greek), getattr(exact, greek)
        row[f"{greek}_error"] = float(np.linalg.norm(ours - true) / np.linalg.norm(true))
    return row | estimates(solution)


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    for case in range(1 if experiment.quick else 20):
        experiment.row("random_geometric", random_row, case=case)
    if not experiment.quick:
        for d in (2, 5, 10, 20, 50, 100, 500):
            experiment.row("max_call", max_call_row, d=d, volatility="20%")
        for d in (5, 10, 50):
            experiment.row("max_call", max_call_row, d=d, volatility="asymmetric")
        for spot, volatility, maturity in ((36, 0.2, 1), (40, 0.4, 1), (44, 0.4, 2)):
            experiment.row("puts", put_row, spot=spot, volatility=volatility, maturity=maturity)
        for payoff, sizes in {
            "geometric": (1, 5, 10, 20, 50, 100),
            "basket": (5, 10, 20, 50),
        }.items():
            for d in sizes:
                experiment.row("paper_bracket", paper_bracket, payoff=payoff, d=d, style="bermudan")
