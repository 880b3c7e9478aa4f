"""The benchmark trades."""

from pathlib import Path

import numpy as np

import deepbsde_tf as bsde
from deepbsde_tf import reference
from deepbsde_tf.desk.readers.documents.trades import read_trade
from experiments.common.harness import QUICK, Row, estimates

EXAMPLES = Path(__file__).parents[2] / "examples"
HEAVY_HESTON_VALUE = 12.4611
Trade = tuple[bsde.BlackScholes, bsde.Option]


# With values by finite differences.
HARD_AMERICANS = {
    "near the boundary": (
        bsde.BlackScholes(spot=69, volatility=0.3, rate=0.08),
        bsde.Option(bsde.Put(strike=100), maturity=5, exercise="american"),
        31.1095,
    ),
    "put with a dividend": (
        bsde.BlackScholes(
            spot=80, volatility=0.2, rate=0.06, dividends=[{"time": "92D", "amount": 8}]
        ),
        bsde.Option(bsde.Put(strike=120), maturity=1, exercise="american"),
        46.07935,
    ),
    "daily barrier": (
        bsde.BlackScholes(spot=100, volatility=0.3, rate=0.03),
        bsde.Option(
            bsde.Call(strike=100),
            maturity=0.5,
            exercise="american",
            barrier=bsde.Barrier(kind="up-and-out", level=115, dates="daily"),
        ),
        8.057,
    ),
}


def paper_trade(payoff: str, d: int, style: str) -> Trade:
    """The paper's "geometric" put or "basket" call, "european" or "bermudan"."""
    market = bsde.BlackScholes(assets=d, spot=100, volatility=0.2, rate=0.02)
    kind = bsde.GeometricPut if payoff == "geometric" else bsde.BasketCall
    exercise = 10 if style == "bermudan" else "european"
    return market, bsde.Option(kind(strike=100), maturity=1.0, exercise=exercise)


def paper_bracket(payoff: str, d: int, style: str, quick: bool) -> Row:
    """The exact value of one of the paper's trades, and the bracket with default settings."""
    if payoff == "geometric":
        exact = reference.geometric(*paper_trade(payoff, d, style)).value
    else:  # without dividends a call is never exercised early
        exact, _ = reference.european_basket(*paper_trade(payoff, d, "european"), points=2**17)
    solution = bsde.price(*paper_trade(payoff, d, style), **QUICK if quick else {})
    return {"exact": exact, **estimates(solution)}


def max_call(d: int, volatility: str = "20%", spot: float = 100, strike: float = 100) -> Trade:
    """The Bermudan max-call of Becker, Cheridito and Jentzen (2019), "20%" or "asymmetric"."""
    unlike = np.linspace(0.08, 0.4, d) if d <= 5 else 0.1 + np.arange(1, d + 1) / (2 * d)
    sigma = unlike if volatility == "asymmetric" else 0.2
    market = bsde.BlackScholes(assets=d, spot=spot, volatility=sigma, rate=0.05, dividend=0.1)
    return market, bsde.Option(bsde.MaxCall(strike=strike), maturity=3.0, exercise=9)


def random_geometric(case: int) -> Trade:
    """A geometric call or put on unlike, correlated assets, with uneven dates."""
    random = np.random.default_rng([2024, case])
    d, maturity = int(random.integers(2, 21)), random.uniform(0.5, 3)
    factors = np.column_stack([random.uniform(0.2, 1, d), random.normal(0, 0.4, (d, 2)), np.eye(d)])
    factors /= np.linalg.norm(factors, axis=1, keepdims=True)
    market = bsde.BlackScholes(
        spot=random.uniform(50, 150, d),
        volatility=random.uniform(0.1, 0.5, d),
        dividend=random.uniform(0, 0.06, d),
        rate=random.uniform(0, 0.08),
        correlation=factors @ factors.T,
    )
    strike = np.exp(np.log(market.spot).mean()) * random.uniform(0.9, 1.1)
    payoff = (bsde.GeometricPut, bsde.GeometricCall)[case % 2](strike=strike)
    dates = maturity * random.uniform(0.02, 1, random.integers(3, 13))
    return market, bsde.Option(payoff, maturity=maturity, exercise=dates)


def example(name: str) -> tuple[bsde.Market, bsde.Option]:
    problem = read_trade(EXAMPLES / f"{name}.toml").problem
    return problem.market, problem.option


def heavy_heston() -> Trade:
    """A long call whose price rises with its variance, so that its own variance is infinite."""
    market = bsde.Heston(
        spot=100,
        rate=0,
        variance=0.04,
        long_variance=0.04,
        mean_reversion=0.5,
        vol_of_variance=1,
        spot_variance_correlation=0.7,
    )
    return market, bsde.Option(bsde.Call(strike=100), maturity=5)


def desk_trade(name: str) -> Trade:
    """A "basket 100" of unlike assets, a "basket 1000" of like ones, or a monthly "worst-of 5"."""
    if name == "worst-of 5":
        spots, volatilities = [100, 95, 105, 110, 90], np.linspace(0.2, 0.4, 5)
        market = bsde.BlackScholes(spot=spots, volatility=volatilities, rate=0.05, correlation=0.4)
        return market, bsde.Option(bsde.MinPut(strike=100), maturity=2.0, exercise=24)
    market = bsde.BlackScholes(assets=1000, spot=100, volatility=0.2, rate=0.05, correlation=0.4)
    if name == "basket 100":
        random = np.random.default_rng(100)
        factors = np.column_stack(
            [random.uniform(0.4, 1, 100), random.normal(0, 0.3, (100, 3)), np.eye(100)]
        )
        factors /= np.linalg.norm(factors, axis=1, keepdims=True)
        unlike = {
            "spot": random.uniform(50, 150, 100),
            "volatility": random.uniform(0.15, 0.45, 100),
        }
        market = bsde.BlackScholes(**unlike, rate=0.05, correlation=factors @ factors.T)
    return market, bsde.Option(bsde.BasketPut(strike=100), maturity=1.0, exercise=10)
