"""Random trades with independent values, each at a small budget: do the error bars hold?"""

import numpy as np

import deepbsde_tf as bsde
from deepbsde_tf import reference
from experiments.common.harness import Experiment, Row, estimates
from experiments.common.trades import Trade
from experiments.early_exercise import random_trades, swept_trades

TRADES, KINDS, OF_EACH_KIND = 200, 8, 40
BUDGET = {"iterations": 80, "paths": 8192}


def varied(case: int) -> Trade:
    """Volatilities of 1% to 150%, terms of a day to 20 years, strikes within 2.5 deviations,
    rates of -3% to 12%, and correlations up to 0.999. `case % KINDS` decides its shape.
    """
    random = np.random.default_rng([2026, case])
    call, several, bermudan = (bool(case % KINDS & bit) for bit in (1, 2, 4))
    d, maturity = 3 if several else 1, float(np.exp(random.uniform(np.log(1 / 365), np.log(20))))
    level = min(np.exp(random.uniform(np.log(0.01), np.log(1.5))), (6 / maturity) ** 0.5)
    market = bsde.BlackScholes(
        spot=np.exp(random.uniform(-3, 8)) * random.uniform(0.5, 2, d),
        volatility=level * random.uniform(0.7, 1.0, d),
        dividend=random.uniform(0, 0.08),
        rate=random.uniform(-0.03, 0.12),
        correlation=1 - np.exp(random.uniform(np.log(0.002), np.log(1.4))),
    )
    forward = np.exp(np.log(market.spot).mean() + (market.rate - market.dividend[0]) * maturity)
    spread = level * maturity**0.5 * ((1 + (d - 1) * market.correlation) / d) ** 0.5
    strike = forward * np.exp(random.uniform(-2.5, 2.5) * spread)
    payoff = (bsde.GeometricCall if call else bsde.GeometricPut)(strike=strike)
    dates = maturity * np.sort(random.uniform(0.05, 0.95, 3)) if bermudan else "european"
    return market, bsde.Option(payoff, maturity=maturity, exercise=dates)


def run(case: int, quick: bool = False) -> Row:
    """For each Greek: its entries, and how many lie within three standard errors and rounding."""
    market, option = varied(case)
    solution, exact = (
        bsde.price(market, option, seed=case, **BUDGET),
        reference.geometric(market, option),
    )
    row = {
        "exact": exact.value,
        "warned": int(any("heavy" in w or "None of" in w for w in solution.warnings)),
    }
    for greek in ("delta", "vega", "rho"):
        true, error = np.atleast_1d(getattr(exact, greek)), getattr(solution, f"{greek}_std_error")
        within = np.abs(getattr(solution, greek) - true) <= 3 * error + 1e-4 * np.abs(true)
        row |= {f"{greek}_count": len(true), f"{greek}_within": int(within.sum())}
    return row | estimates(solution)


def other_kind(kind: str, case: int, quick: bool = False) -> Row:
    random = np.random.default_rng([2027, case])
    market, terms, exact = random_trades.KINDS[kind](random, case >= OF_EACH_KIND // 2)
    # Stated iterations ask for training, so one kind goes without: it takes Sobol points.
    settings = {"paths": 2**18} if kind == "heston_calls" else BUDGET | {"paths": 2**15}
    settings |= {"greeks": "none"}
    return {"exact": exact, **estimates(bsde.price(market, terms, seed=case, **settings))}


def swept(kind: str, case: int, quick: bool = False) -> Row:
    """Default settings but for the paths; and each Greek's miss, in its standard errors."""
    market, terms, exact = swept_trades.drawn(kind, np.random.default_rng([2028, case]))
    solution = bsde.price(market, terms, seed=case, paths=2**15, gamma=True)
    row = {"exact": exact["price"], "trained": int(bool(solution.history))}
    for greek in ("delta", "vega", "rho", "gamma"):
        found, error = (np.ravel(getattr(solution, greek + end))[0] for end in ("", "_std_error"))
        # The lattice's Greeks are good to about this share.
        row[greek] = float((found - exact[greek]) / np.hypot(error, 1e-4 * exact[greek]))
        row[f"{greek}_error"] = float(error / abs(exact[greek]))
    return row | estimates(solution)


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    for case in sorted(range(1 if experiment.quick else TRADES), key=lambda case: case % KINDS):
        experiment.row("coverage", run, alone=False, case=case)
    for kind in swept_trades.KINDS:
        for case in range(OF_EACH_KIND // (2 if "Callable" in kind else 1)):
            experiment.row("coverage_swept", swept, alone=False, kind=kind, case=case)
    for kind in random_trades.KINDS:
        for case in range(1 if experiment.quick else OF_EACH_KIND):
            experiment.row("coverage_kinds", other_kind, alone=False, kind=kind, case=case)
