"""Random trades that go through a sweep, with their values and Greeks by quadrature.

Each function takes a generator, and returns the terms, the spot, and the value as a function.
"""

from collections.abc import Callable

import numpy as np

import deepbsde_tf as bsde
from experiments.baselines.quadrature import Lattice

# From the lattice and a function (h, values) -> the values h years earlier: the values today.
Values = Callable[[Lattice, Callable[[float, np.ndarray], np.ndarray]], np.ndarray]
Drawn = tuple[bsde.Note | bsde.Option, float, Values]


def european(random: np.random.Generator) -> Drawn:
    maturity, strike = random.uniform(0.1, 4), 100 * np.exp(random.uniform(-0.2, 0.2))
    payoff = (bsde.Put, bsde.Call)[random.integers(2)](strike=strike)

    def values(lattice, back):
        return back(maturity, np.maximum(payoff.sign * (lattice.prices - strike), 0))

    return bsde.Option(payoff, maturity=maturity), 100, values


def _note(random: np.random.Generator, issuer_call: bool, looks: int) -> Drawn:
    """Six conditional coupons, and a barrier with so many `looks` in each period."""
    maturity, coupon = random.uniform(1, 4), random.uniform(0.04, 0.14)
    barrier, coupon_barrier, autocall = random.uniform([0.5, 0.6, 0.9], [0.8, 0.9, 1.1])

    def values(lattice, back):
        safe, called = lattice.above(100 * barrier), lattice.above(100 * autocall)
        coupons = 100 * coupon * maturity / 6 * lattice.above(100 * coupon_barrier)
        cases = [100 + 0 * safe, np.minimum(lattice.prices, 100)]  # untouched, and touched
        for period in range(6):
            if period:
                cases = [
                    np.minimum(v, 100) if issuer_call else v + called * (100 - v) for v in cases
                ]
            cases = [each + coupons for each in cases]
            for _ in range(looks):
                cases[0] = safe * cases[0] + (1 - safe) * cases[1]
                cases = [back(maturity / 6 / looks, each) for each in cases]
        return cases[0]

    terms = {"coupon": coupon, "coupon_dates": 6, "coupon_barrier": coupon_barrier}
    terms |= {"issuer_call": True} if issuer_call else {"autocall": autocall}
    terms |= {"barrier": barrier, "barrier_dates": 6 * looks, "initial": 100}
    return bsde.Note(maturity=maturity, **terms), random.uniform(85, 105), values


def autocall(random: np.random.Generator) -> Drawn:
    return _note(random, False, 1)


def callable_note(random: np.random.Generator) -> Drawn:
    return _note(random, True, 4)


def barrier_tomorrow(random: np.random.Generator) -> Drawn:
    """A daily barrier with 1 to 40 looks to go, and the spot 0.3% to 3% above it."""
    days = int(random.choice([1, 2, 5, 40]))

    def values(lattice, back):
        safe, touched = lattice.above(70), np.minimum(lattice.prices, 100)
        untouched = 100 + 0 * safe
        for _ in range(days):
            untouched = back(1 / 252, safe * untouched + (1 - safe) * touched)
            touched = back(1 / 252, touched)
        return untouched

    note = bsde.Note(maturity=days / 252, initial=100, barrier=0.7, barrier_dates=days)
    return note, 70 * (1 + random.uniform(0.003, 0.03)), values


KINDS = {
    "European option": european,
    "Autocall": autocall,
    "Callable, monitored barrier": callable_note,
    "Barrier observed tomorrow": barrier_tomorrow,
}


def drawn(kind: str, random: np.random.Generator) -> tuple[bsde.BlackScholes, object, dict]:
    """A trade, with its exact price, delta, gamma, vega and rho."""
    terms, spot, values = KINDS[kind](random)
    rate, dividend, sigma = random.uniform([-0.01, 0, 0.15], [0.07, 0.04, 0.45])
    lattice = Lattice(spot, sigma * terms.maturity**0.5)

    def today(rate: float, sigma: float) -> np.ndarray:
        return values(
            lattice, lambda h, v: lattice.back(v, (rate - dividend) * h, sigma**2 * h, rate * h)
        )

    def slope(rate_step: float, sigma_step: float) -> float:
        up, down = (today(rate + s * rate_step, sigma + s * sigma_step) for s in (1, -1))
        return lattice.at_spot(up - down) / (2 * (rate_step + sigma_step))

    base = today(rate, sigma)
    delta = np.gradient(base, lattice.prices)
    exact = {"price": base, "delta": delta, "gamma": np.gradient(delta, lattice.prices)}
    exact = {name: lattice.at_spot(each) for name, each in exact.items()}
    market = bsde.BlackScholes(spot=spot, rate=rate, dividend=dividend, volatility=sigma)
    return market, terms, exact | {"vega": slope(0, 1e-3), "rho": slope(5e-4, 0)}
