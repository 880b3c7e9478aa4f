"""Random trades of each kind, with values from QuantLib or from quadrature.

Each function takes a generator and a flag that picks one of its two shapes.
"""

import numpy as np

import deepbsde_tf as bsde
from experiments.baselines import oracles
from experiments.baselines.quadrature import Lattice

Valued = tuple[bsde.Market, bsde.Option | bsde.Note, float]


def curves(random: np.random.Generator, call: bool) -> Valued:
    """A Bermudan option under curves of rates and volatilities, with two cash dividends."""
    maturity, strike = random.uniform(0.25, 5), 100 * np.exp(random.uniform(-0.25, 0.25))
    times, h = maturity * np.arange(1, 7) / 6, maturity / 6
    forwards, sigmas = random.uniform(-0.01, 0.1, 6), random.uniform(0.1, 0.5, 6)
    paid = {0: random.uniform(0, 4), 4: random.uniform(0, 4)}
    market = bsde.BlackScholes(
        spot=100,
        rate={"times": times, "values": np.cumsum(forwards) * h / times},
        volatility={"times": times, "values": np.sqrt(np.cumsum(sigmas**2) * h / times)},
        dividends=[{"time": times[place], "amount": amount} for place, amount in paid.items()],
    )
    payoff = (bsde.Call if call else bsde.Put)(strike=strike)
    lattice = Lattice(100, np.sqrt(np.sum(sigmas**2) * h))
    values = np.zeros_like(lattice.prices)
    for place in reversed(range(6)):
        if place % 2:
            values = np.maximum(values, payoff.sign * (lattice.prices - strike))
        values = lattice.before_dividend(values, paid.get(place, 0))
        values = lattice.back(
            values, forwards[place] * h, sigmas[place] ** 2 * h, forwards[place] * h
        )
    option = bsde.Option(payoff, maturity=maturity, exercise=times[1::2])
    return market, option, lattice.at_spot(values)


def _flat(random: np.random.Generator, h: float) -> tuple[bsde.BlackScholes, tuple[float, ...]]:
    """A market, and the arguments of `Lattice.back` for a period of h."""
    rate, dividend, sigma = random.uniform([-0.01, 0, 0.12], [0.08, 0.05, 0.5])
    market = bsde.BlackScholes(spot=100, rate=rate, dividend=dividend, volatility=sigma)
    return market, ((rate - dividend) * h, sigma**2 * h, rate * h)


def barriers(random: np.random.Generator, knocks_in: bool) -> Valued:
    """A Bermudan down-and-in put or up-and-out call, with 24 looks and 4 exercise dates."""
    maturity = random.uniform(0.25, 3)
    market, period = _flat(random, maturity / 24)
    deviation, side = (24 * period[1]) ** 0.5, -1 if knocks_in else 1
    level = 100 * np.exp(side * random.uniform(0.3, 1.5) * deviation)
    strike, lattice = 100 * np.exp(random.uniform(-0.25, 0.25) * deviation), Lattice(100, deviation)
    gain, above = side * (lattice.prices - strike), lattice.above(level)
    alive, waiting = np.zeros((2, len(gain)))
    for look in range(24, 0, -1):
        alive = np.maximum(alive, gain) if look % 6 == 0 else alive
        waiting = lattice.back(above * waiting + (1 - above) * alive, *period)
        alive = lattice.back(alive if knocks_in else (1 - above) * alive, *period)
    barrier = bsde.Barrier(kind="down-and-in" if knocks_in else "up-and-out", level=level, dates=24)
    payoff = (bsde.Put if knocks_in else bsde.Call)(strike=strike)
    dates = maturity * np.arange(1, 5) / 4
    option = bsde.Option(payoff, maturity=maturity, exercise=dates, barrier=barrier)
    return market, option, lattice.at_spot(waiting if knocks_in else alive)


def notes(random: np.random.Generator, issuer_call: bool) -> Valued:
    """A callable or an autocallable note, with six conditional coupons and a final barrier."""
    maturity, coupon = random.uniform(1, 5), random.uniform(0.03, 0.15)
    barrier, coupon_barrier, autocall = random.uniform([0.5, 0.6, 0.9], [0.8, 0.9, 1.1])
    market, period = _flat(random, maturity / 6)
    lattice = Lattice(100, (6 * period[1]) ** 0.5)
    safe, called = lattice.above(100 * barrier), lattice.above(100 * autocall)
    coupons = 100 * coupon * maturity / 6 * lattice.above(100 * coupon_barrier)
    values = lattice.back(
        100 * safe + np.minimum(lattice.prices, 100) * (1 - safe) + coupons, *period
    )
    for _ in range(5):
        values = np.minimum(values, 100) if issuer_call else values + called * (100 - values)
        values = lattice.back(values + coupons, *period)
    call = {"issuer_call": True} if issuer_call else {"autocall": autocall}
    terms = {"coupon": coupon, "coupon_dates": 6, "coupon_barrier": coupon_barrier, **call}
    return market, bsde.Note(maturity=maturity, barrier=barrier, **terms), lattice.at_spot(values)


def _heston(random: np.random.Generator, wildest: float) -> bsde.Heston:
    return bsde.Heston(
        spot=100,
        rate=random.uniform(0, 0.06),
        dividend=random.uniform(0, 0.03),
        variance=random.uniform(0.02, 0.12),
        long_variance=random.uniform(0.03, 0.1),
        mean_reversion=random.uniform(0.5, 4),
        vol_of_variance=random.uniform(0.2, wildest),
        spot_variance_correlation=random.uniform(-0.85, 0),
    )


def heston(random: np.random.Generator, long: bool) -> Valued:
    """A European put of two years or of up to six months. Most break the Feller condition."""
    market, maturity = _heston(random, 1.2), 2.0 if long else random.integers(30, 181) / 360
    strike = 100 * np.exp(random.uniform(-0.25, 0.25) * maturity**0.5)
    option = bsde.Option(bsde.Put(strike=strike), maturity=maturity)
    return market, option, oracles.european_heston(market, option)


def heston_calls(random: np.random.Generator, long: bool) -> Valued:
    """The calls of those puts, with correlations up to 0.7: some have no second moment."""
    market, put, _ = heston(random, long)
    market = market.replace(spot_variance_correlation=random.uniform(-0.85, 0.7))
    option = put.replace(payoff=bsde.Call(strike=put.payoff.strike))
    return market, option, oracles.european_heston(market, option)


def smiles(random: np.random.Generator, bermudan: bool) -> Valued:
    """A one-year put, under the local volatility that is fitted to a Heston model's quotes."""
    market = oracles.heston_smile(_heston(random, 0.8))
    payoff = bsde.Put(strike=100 * np.exp(random.uniform(-0.25, 0.15)))
    option = bsde.Option(payoff, maturity=1, exercise="3M" if bermudan else "european")
    return market, option, oracles.local_bermudan(market, option)


KINDS = {kind.__name__: kind for kind in (curves, barriers, notes, heston, heston_calls, smiles)}
