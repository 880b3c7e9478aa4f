"""Small random trades that between them have every built-in market and clause."""

import numpy as np

import deepbsde_tf as bsde
from experiments.baselines import oracles


def _carry(random):
    return {
        "rate": {"times": [0.3, 0.7, 2], "values": random.uniform(0, 0.06, 3)},
        "dividend": random.uniform(0, 0.03),
        "dividends": [{"time": 0.4, "amount": 2}, {"time": 0.8, "fraction": 0.01}],
    }


def black_scholes(random):
    rising = {"times": [0.5, 1], "values": np.sort(random.uniform(0.2, 0.4, 2))}
    return bsde.BlackScholes(
        names=["A", "B", "C"],
        spot=random.uniform(95, 105, 3),
        volatility=[rising, *random.uniform(0.15, 0.4, 2)],
        correlation=[[1, 0.6, 0.2], [0.6, 1, 0.4], [0.2, 0.4, 1]],
        quanto={"asset": "B", "rate": 0.01, "fx_volatility": 0.1, "fx_correlation": -0.3},
        **_carry(random),
    )


def wide(random):
    spots = random.uniform(95, 105, 70)
    return bsde.BlackScholes(spot=spots, volatility=0.1, correlation=0.7, rate=0.02)


def local_volatility(random):
    smile = oracles.heston_smile()
    return bsde.LocalVolatility(
        spot=[100, 101], surface=smile.surface, rate=smile.rate, dividend=smile.dividend[0]
    )


def heston(random):
    return bsde.Heston(
        spot=100,
        variance=random.uniform(0.02, 0.1),
        long_variance=0.06,
        mean_reversion=1.5,
        vol_of_variance=random.uniform(0.6, 1.2),
        spot_variance_correlation=random.uniform(-0.8, 0.5),
        **_carry(random),
    )


def note(random, **terms):
    usual = {"maturity": 1, "coupon": random.uniform(0.05, 0.1), "coupon_dates": 4}
    return bsde.Note(**usual | {"barrier": random.uniform(0.8, 0.95)} | terms)


def option(random, payoff, **terms):
    return bsde.Option(payoff(strike=random.uniform(95, 105)), maturity=1, **terms)


MARKETS = [black_scholes, local_volatility, heston, wide]
CONTRACTS = {
    "autocall": lambda r: note(r, autocall=1.02, coupon_barrier=0.9, memory=True, barrier_dates=12),
    "callable": lambda r: note(
        r, issuer_call=True, barrier_dates="continuous", issuer_spread=0.01, payment_lag=3
    ),
    "range": lambda r: note(
        r,
        underlying="basket",
        coupon_barrier=0.95,
        coupon_condition="accrual",
        coupon_days=24,
        final_dates=[0.9, 1],
    ),
    "profile": lambda r: note(r, underlying="best", participation=1.5, cap=1.3),
    "swing": lambda r: option(r, bsde.MaxCall, exercise=4, rights=2),
    "knock-in": lambda r: option(
        r, bsde.MinPut, exercise=3, barrier={"kind": "down-and-in", "level": 88, "rebate": 1}
    ),
    "asian knock-out": lambda r: option(
        r,
        bsde.BasketCall,
        average={"kind": "geometric", "dates": 6},
        barrier={"kind": "up-and-out", "level": 120, "dates": 8, "rebate": 2},
    ),
    "lookback": lambda r: option(r, bsde.GeometricPut, average={"kind": "minimum", "dates": 5}),
}


def swaption():
    rates = bsde.LiborMarket(forward=np.linspace(0.02, 0.04, 8), volatility=0.3, shift=0.01)
    return rates, bsde.Option(bsde.PayerSwaption(strike=0.03), maturity=1, exercise=[0.5, 1])


def drawn(name, place):
    if name == "swaption":
        return swaption()
    random = np.random.default_rng([place, list(CONTRACTS).index(name)])
    return MARKETS[place](random), CONTRACTS[name](random)
