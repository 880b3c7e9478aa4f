"""Independent values from QuantLib and from finite differences. Maturities are ACT/360."""

from typing import Any

import numpy as np
import QuantLib as ql
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded

import deepbsde_tf as bsde
from deepbsde_tf.core.backend import tf

TODAY = ql.Date(1, 1, 2030)
ql.Settings.instance().evaluationDate = TODAY


def _curve(rate: float) -> Any:
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ql.Actual360()))


def _day(time: float) -> Any:
    return TODAY + round(360 * time)


def _process(market: bsde.BlackScholes, asset: int) -> Any:
    flat = ql.BlackConstantVol(TODAY, ql.NullCalendar(), market.volatility[asset], ql.Actual360())
    return ql.BlackScholesMertonProcess(
        ql.makeQuoteHandle(market.spot[asset]),
        _curve(market.dividend[asset]),
        _curve(market.rate),
        ql.BlackVolTermStructureHandle(flat),
    )


def _payoff(option: bsde.Option) -> Any:
    kind = ql.Option.Call if option.payoff.sign > 0 else ql.Option.Put
    return ql.PlainVanillaPayoff(kind, option.payoff.strike)


def bermudan(market: bsde.BlackScholes, option: bsde.Option) -> tuple[float, float]:
    """The value and delta of a one-asset option, by QuantLib's finite differences."""
    exercise = ql.BermudanExercise([_day(time) for time in option.dates if time > 0])
    instrument = ql.VanillaOption(_payoff(option), exercise)
    instrument.setPricingEngine(ql.FdBlackScholesVanillaEngine(_process(market, 0), 2000, 2000))
    return instrument.NPV(), instrument.delta()


def european_basket(market: bsde.BlackScholes, option: bsde.Option) -> float:
    """A basket with a constant correlation, by QuantLib's implementation of Choi's quadrature."""
    d = market.assets
    correlation = ql.Matrix(np.where(np.eye(d) > 0, 1.0, market.correlation).tolist())
    payoff = ql.AverageBasketPayoff(_payoff(option), list(option.payoff.weights or [1 / d] * d))
    instrument = ql.BasketOption(payoff, ql.EuropeanExercise(_day(option.maturity)))
    processes = [_process(market, asset) for asset in range(d)]
    instrument.setPricingEngine(ql.ChoiBasketEngine(processes, correlation, 20))
    return instrument.NPV()


def european_heston(market: bsde.Heston, option: bsde.Option) -> float:
    process = ql.HestonProcess(
        _curve(market.rate),
        _curve(market.dividend),
        ql.makeQuoteHandle(market.spot),
        market.variance,
        market.mean_reversion,
        market.long_variance,
        market.vol_of_variance,
        market.spot_variance_correlation,
    )
    instrument = ql.VanillaOption(_payoff(option), ql.EuropeanExercise(_day(option.maturity)))
    instrument.setPricingEngine(ql.AnalyticHestonEngine(ql.HestonModel(process)))
    return instrument.NPV()


SMILING = bsde.Heston(
    spot=100,
    rate=0.03,
    dividend=0.01,
    variance=0.04,
    long_variance=0.05,
    mean_reversion=1.5,
    vol_of_variance=0.6,
    spot_variance_correlation=-0.7,
)


def implied_volatility(market: Any, option: bsde.Option, price: float) -> float:
    """Of a European option on one asset, under flat rates."""
    time, dividend = option.maturity, np.ravel(market.dividend)[0]
    forward = market.x0[0] * np.exp((market.rate - dividend) * time)
    kind, discount = _payoff(option).optionType(), np.exp(-market.rate * time)
    deviation = ql.blackFormulaImpliedStdDev(kind, option.payoff.strike, forward, price, discount)
    return deviation / time**0.5


def heston_smile(model: bsde.Heston = SMILING) -> bsde.LocalVolatility:
    """Quotes from the model: four maturities, nine strikes each, and four decimals."""
    rows = []
    for maturity in (0.25, 0.5, 1.0, 2.0):
        for strike in np.round(100 * np.exp(0.2 * maturity**0.5 * np.linspace(-2, 2, 9))):
            option = bsde.Option(bsde.Put(strike=strike), maturity=maturity)
            volatility = implied_volatility(model, option, european_heston(model, option))
            rows.append((maturity, strike, round(volatility, 4)))
    return bsde.LocalVolatility(spot=100, rate=model.rate, dividend=model.dividend, surface=rows)


def local_bermudan(market: bsde.LocalVolatility, option: bsde.Option, nodes: int = 6001) -> float:
    """Crank-Nicolson in ln S under the market's own local volatility, with flat rates.

    Four implicit steps follow each date, to damp the payoff's kink (Rannacher 1984).
    """
    y, dy = np.linspace(-3, 3, nodes, retstep=True)
    prices, rate = market.x0[0] * np.exp(y), market.rate
    payoff = np.maximum(option.payoff.sign * (prices - option.payoff.strike), 0)
    changes = market.event_times()
    times, u = np.union1d([0, *option.dates], changes[changes < option.maturity]), 0 * payoff
    for start, end in zip(times[-2::-1], times[:0:-1], strict=True):
        u = np.maximum(u, payoff) if np.isclose(end, option.dates).any() else u
        sigma = market.local_volatility((start + end) / 2, tf.constant(prices[:, None]))
        diffusion = 0.5 * (sigma.numpy()[:, 0] / prices / dy) ** 2
        drift = (rate - market.dividend[0] - diffusion * dy**2) / (2 * dy)
        down, up = diffusion - drift, diffusion + drift
        down[[0, -1]] = up[[0, -1]] = 0
        bands = np.array([np.roll(up, 1), -down - up - rate, np.roll(down, -1)])
        steps = max(round(2000 * (end - start)), 20)
        for step in range(steps):
            h, implicit = (end - start) / steps, 1.0 if step < 4 else 0.5
            change = bands[1] * u + up * np.roll(u, -1) + down * np.roll(u, 1)
            system = np.array([[0], [1], [0]]) - implicit * h * bands
            u = solve_banded((1, 1), system, u + (1 - implicit) * h * change)
    return float(u[nodes // 2])


def two_rates(market: bsde.BlackScholes, option: bsde.Option) -> float:
    """One asset with a borrowing rate, by explicit differences in s = ln x.

    u_t + sigma^2 u_ss / 2 + (r - q - sigma^2 / 2) u_s - r u + (R - r)(u_s - u)^+ = 0.
    """
    sigma, r, maturity = market.volatility[0], market.rate, option.maturity
    s, ds = np.linspace(-6, 6, 601, retstep=True)
    s, ds = np.log(market.spot[0]) + sigma * maturity**0.5 * s, sigma * maturity**0.5 * ds
    payoff = np.maximum(option.payoff.sign * (np.exp(s) - option.payoff.strike), 0)
    u = payoff.copy()
    for length in np.diff(option.dates, prepend=0.0)[::-1]:
        u = np.maximum(u, payoff)
        steps = int(np.ceil(2 * length * (sigma / ds) ** 2))
        for _ in range(steps):
            slope, curvature = (u[2:] - u[:-2]) / (2 * ds), np.diff(u, 2) / ds**2
            funding = (market.borrowing_rate - r) * np.maximum(slope - u[1:-1], 0) - r * u[1:-1]
            drift = (r - market.dividend[0] - sigma**2 / 2) * slope
            u[1:-1] += length / steps * (sigma**2 / 2 * curvature + drift + funding)
    return float(u[300])


def asian_put(market: bsde.BlackScholes, option: bsde.Option, nodes: int = 601) -> float:
    """A put on the mean so far, exercisable on each even fixing, by a grid in price and mean."""
    spot, sigma, strike = market.spot[0], market.volatility[0], option.payoff.strike
    count, h, reach = len(option.dates), option.dates[0], sigma * option.maturity**0.5
    prices, means = (spot * np.exp(reach * np.linspace(-k, k, nodes)) for k in (5.5, 4))
    returns = np.log(prices / prices[:, None]) - (market.rate - sigma**2 / 2) * h
    moves = np.exp(-0.5 * returns**2 / (sigma**2 * h))
    moves *= np.exp(-market.rate * h) / moves.sum(axis=1, keepdims=True)
    values = np.zeros((nodes, nodes))
    for fixing in range(count, 0, -1):
        values = np.maximum(values, strike - means)
        after = np.clip(means + (prices[:, None] - means) / fixing, means[0], means[-1])
        values = moves @ [CubicSpline(means, v)(at) for v, at in zip(values, after, strict=True)]
    return float(values[nodes // 2, nodes // 2])
