"""Notes, barriers, averages and several rights, with default settings."""

import numpy as np
from scipy.integrate import quad
from scipy.stats import norm

import deepbsde_tf as bsde
from experiments.baselines import oracles
from experiments.common.harness import QUICK, Experiment, Row, estimates
from experiments.common.trades import max_call
from experiments.desk import term_sheets


def one_asset(contract: str, quick: bool) -> Row:
    market, terms, exact = term_sheets.one_asset()[contract]
    solution = bsde.price(market, terms, **QUICK if quick else {})
    return {
        "exact": exact,
        "delta": solution.delta[0],
        "vega": solution.vega[0],
        **estimates(solution),
    }


def convertible(d: int, correlation: float, quick: bool) -> Row:
    return estimates(bsde.price(*term_sheets.reverse_convertible(d, correlation)))


def _european_max_calls(d: int, dates: np.ndarray) -> float:
    """The sum over `dates` of the European max-calls of `max_call`, by one integral each."""

    def value(t: float) -> float:
        def above(level: float) -> float:
            return 1 - norm.cdf((np.log(level / 100) + 0.07 * t) / (0.2 * t**0.5)) ** d

        return np.exp(-0.05 * t) * quad(above, 100, 2000)[0]

    return sum(map(value, dates))


def other(contract: str, size: float, quick: bool) -> Row:
    exact = None
    if contract == "asian":
        market = bsde.BlackScholes(spot=size, volatility=0.2 if size == 36 else 0.4, rate=0.06)
        terms = bsde.Option(bsde.Put(strike=40), maturity=1, exercise=50, average=bsde.Average())
        exact = oracles.asian_put(market, terms)
    elif contract == "up-and-out":
        market = bsde.BlackScholes(assets=size, spot=100, volatility=0.2, rate=0.05)
        barrier = bsde.Barrier(kind="up-and-out", level=170)
        terms = bsde.Option(bsde.MaxCall(strike=100), maturity=3, exercise=54, barrier=barrier)
    elif contract == "rights":
        market, terms = max_call(5)
        terms = terms.replace(rights=size)
        exact = _european_max_calls(5, terms.dates[1:]) if size == 9 else None
    else:
        market, terms = term_sheets.FractionalMotion(size, 100), term_sheets.Stopping(100)
    solution = bsde.price(market, terms)
    return {"exact": exact, "step_bias": solution.step_bias, **estimates(solution)}


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    for contract in ["autocall"] if experiment.quick else term_sheets.one_asset():
        experiment.row("one_asset", one_asset, contract=contract)
    if not experiment.quick:
        for d, correlation in ((5, 0.6), (30, 0.6), (30, 0.1)):
            experiment.row("convertible", convertible, d=d, correlation=correlation)
        sizes = {"asian": [36, 44], "up-and-out": [4, 16], "rights": [3, 9]}
        for contract, values in (sizes | {"fractional": [0.1, 0.7]}).items():
            for size in values:
                experiment.row("contracts", other, contract=contract, size=size)
