"""Games, markets that jump, and continuous clauses, against values that use no simulation.

The games and the Bermudan puts were computed by convolution, the lookback and the double barrier
(Ikeda and Kunitomo) by their formulas, and the window barrier by quadrature. The Asian call's
value is from a simulation with control variates, and good to 4e-4.
"""

import deepbsde_tf as bsde
from experiments.common.harness import QUICK, Experiment, Row, estimates

JUMPS = [
    {"rate": 0.5, "mean": -0.15, "deviation": 0.1, "common": True},
    {"rate": 1, "mean": -0.1, "deviation": 0.2},
]


def game_put(assets: int) -> tuple[bsde.Market, bsde.Script]:
    """Before maturity the writer may cancel, for the payoff plus 5."""
    spot = 90 if assets == 1 else 100
    market = bsde.BlackScholes(assets=assets, spot=spot, volatility=0.4, rate=0.06, correlation=0.3)
    logs = " + ".join(f"log(spot[{k}])" for k in range(assets))
    gain = "100 - spot" if assets == 1 else f"100 - exp(({logs}) / {assets})"
    events = [
        {"dates": 10, "do": f"holder_may_end({gain})"},
        {"dates": [k / 20 for k in range(1, 10)], "do": f"issuer_may_end(max({gain}, 0) + 5)"},
    ]
    return market, bsde.Script(maturity=0.5, event=events)


def convertible(hazard: float) -> tuple[bsde.Market, bsde.Script]:
    """After Ayache, Forsyth and Vetzal (2003). On default the share falls to zero."""
    market = bsde.BlackScholes(spot=100, volatility=0.2, rate=0.05, dividend=-hazard)
    months = [k / 12 for k in range(1, 60)]
    events = [
        {"dates": [k / 2 for k in range(1, 10)], "do": "pay(4)"},
        {"dates": months, "do": "holder_may_end(spot)"},
        {"dates": [3], "do": "holder_may_end(105)"},
        {"dates": months[23:], "do": "issuer_may_end(110 + 8 * (years % 0.5))"},
        {"do": "pay(max(spot, 104))"},
    ]
    return market, bsde.Script(maturity=5, event=events, issuer_spread=hazard or None)


def merton_put() -> tuple[bsde.Market, bsde.Option]:
    jumps = {"rate": 0.1, "mean": -0.9, "deviation": 0.45}
    market = bsde.BlackScholes(spot=100, volatility=0.15, rate=0.05, jumps=[jumps])
    return market, bsde.Option(bsde.Put(strike=100), maturity=0.25, exercise=10)


def geometric_put(assets: int) -> tuple[bsde.Market, bsde.Option]:
    keys = {"spot": 100, "volatility": 0.2, "rate": 0.05, "correlation": 0.3, "jumps": JUMPS}
    option = bsde.Option(bsde.GeometricPut(strike=100), maturity=1, exercise=10)
    return bsde.BlackScholes(assets=assets, **keys), option


def bates_put(exercise: int | str) -> tuple[bsde.Market, bsde.Option]:
    market = bsde.Heston(
        spot=100,
        rate=0.03,
        variance=0.04,
        long_variance=0.04,
        mean_reversion=2,
        vol_of_variance=0.25,
        spot_variance_correlation=-0.5,
        jumps=[{"rate": 0.2, "mean": -0.5, "deviation": 0.4}],
    )
    return market, bsde.Option(bsde.Put(strike=100), maturity=0.5, exercise=exercise)


def averaged_call(kind: str) -> tuple[bsde.Market, bsde.Option]:
    market = bsde.BlackScholes(spot=64, volatility=0.27, rate=0.035, dividend=0.01)
    average = {"kind": kind, "dates": "continuous"}
    return market, bsde.Option(bsde.Call(strike=66), maturity=0.75, average=average)


def window_put() -> tuple[bsde.Market, bsde.Option]:
    market = bsde.BlackScholes(spot=75, volatility=0.3, rate=0.03, dividend=0.01)
    barrier = {"kind": "up-and-out", "level": 82, "dates": "continuous", "start": 0.25}
    return market, bsde.Option(bsde.Put(strike=78), maturity=1, barrier=barrier)


def double_barrier_call() -> tuple[bsde.Market, bsde.Option]:
    market = bsde.BlackScholes(spot=52, volatility=0.18, rate=0.03, dividend=0.01)
    barrier = {"kind": "double-out", "level": [46, 59], "dates": "continuous"}
    return market, bsde.Option(bsde.Call(strike=51), maturity=0.25, barrier=barrier)


TRADES = {
    "Game put": (lambda: game_put(1), 13.44786),
    "Game put, geometric mean of 20": (lambda: game_put(20), 6.06499),
    "Convertible": (lambda: convertible(0.0), 125.9638),
    "Convertible, with default": (lambda: convertible(0.02), 122.9113),
    "Merton put, 10 dates": (merton_put, 3.22858),
    "Geometric put with jumps, d=5": (lambda: geometric_put(5), 7.10285),
    "Geometric put with jumps, d=100": (lambda: geometric_put(100), 5.76020),
    "Bates put, European": (lambda: bates_put("european"), 6.5899),
    "Bates put, 6 dates": (lambda: bates_put(6), 6.6879),
    "Continuous Asian call": (lambda: averaged_call("arithmetic"), 2.7994),
    "Continuous lookback call": (lambda: averaged_call("maximum"), 11.38911),
    "Window barrier put": (window_put, 6.79728),
    "Double barrier call": (double_barrier_call, 1.210673),
}


def priced(name: str, quick: bool) -> Row:
    make, exact = TRADES[name]
    return {"exact": exact, **estimates(bsde.price(*make(), **QUICK if quick else {}))}


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    rows = [{"name": name} for name in TRADES]
    for row in rows[:1] if experiment.quick else experiment.chosen(rows):
        experiment.row("games_and_jumps", priced, **row)
