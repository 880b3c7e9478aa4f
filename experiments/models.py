"""Heston, American exercise, two interest rates and Bermudan swaptions, with default settings."""

from pathlib import Path

import deepbsde_tf as bsde
from deepbsde_tf.inputs.trades import read_trade
from experiments import oracles
from experiments.harness import QUICK, Experiment, Row, estimates

EXAMPLES = Path(__file__).parent.parent / "examples"
# Ikonen and Toivanen's American puts, as quoted in QuantLib's test suite.
HESTON_PUTS = {8: 2.0, 9: 1.10763, 10: 0.520038, 11: 0.213681, 12: 0.082046}


def example(name: str) -> tuple[bsde.Market, bsde.Option]:
    problem = read_trade(EXAMPLES / f"{name}.toml").problem
    return problem.market, problem.option


def heston(feller: str, steps: int | None, quick: bool) -> Row:
    """An at-the-money one-year call, with the Feller condition "met" or "violated"."""
    kappa, eta = (2.0, 0.3) if feller == "met" else (0.5, 1.0)
    market = bsde.Heston(
        spot=100,
        rate=0.03,
        variance=0.04,
        long_variance=0.04,
        mean_reversion=kappa,
        vol_of_variance=eta,
        spot_variance_correlation=-0.7,
    )
    option = bsde.Option(bsde.Call(strike=100), maturity=1.0)
    solution = bsde.price(market, option, steps=steps, **QUICK if quick else {})
    exact = oracles.european_heston(market, option)
    return {"n": len(solution.times) - 1, "exact": exact, **estimates(solution)}


def american(model: str, spot: int, quick: bool) -> Row:
    if model == "black-scholes":
        return {"exact": 4.48667, **estimates(bsde.price(*example("american_put")))}
    market, option = example("heston_american_put")
    market = bsde.Heston(**{**dict(market), "spot": spot})
    return {"exact": HESTON_PUTS[spot], **estimates(bsde.price(market, option))}


def two_rates(borrowing_rate: float, quick: bool) -> Row:
    market, option = example("two_rates")
    market = bsde.BlackScholes(**{**dict(market), "borrowing_rate": borrowing_rate})
    solution = bsde.price(market, option, method="backward")
    return {"exact": oracles.two_rates(market, option), **estimates(solution)}


def swaption(method: str, quick: bool) -> Row:
    return estimates(bsde.price(*example("bermudan_swaption"), method=method))


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    experiment.row("heston", heston, feller="violated", steps=4)
    if not experiment.quick:
        for feller, steps in (("violated", 12), ("violated", None), ("met", 4), ("met", None)):
            experiment.row("heston", heston, feller=feller, steps=steps)
        for method in ("bracket", "lsm"):
            experiment.row("swaption", swaption, method=method)
        for borrowing_rate in (0.02, 0.08):
            experiment.row("two_rates", two_rates, borrowing_rate=borrowing_rate)
        experiment.row("american", american, model="black-scholes", spot=36)
        for spot in HESTON_PUTS:
            experiment.row("american", american, model="heston", spot=spot)
