"""Independent values from QuantLib and from finite differences. Maturities are ACT/360."""

from typing import Any

import numpy as np
import QuantLib as ql

import deepbsde_tf as bsde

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


def max_call(
    market: bsde.BlackScholes, option: bsde.Option, order: int, calibration: int, samples: int
) -> tuple[float, float]:
    """MCAmericanBasketEngine, which exercises at each of its steps: (price, standard error)."""
    d, steps = market.assets, len(option.dates) - 1
    processes = ql.StochasticProcessArray(
        [_process(market, j) for j in range(d)], np.eye(d).tolist()
    )
    exercise = ql.AmericanExercise(TODAY, _day(option.maturity))
    instrument = ql.BasketOption(ql.MaxBasketPayoff(_payoff(option)), exercise)
    engine = ql.MCAmericanBasketEngine(
        processes,
        "pseudorandom",
        timeSteps=steps,
        antitheticVariate=True,
        requiredSamples=samples,
        nCalibrationSamples=calibration,
        polynomOrder=order,
        seed=1,
    )
    instrument.setPricingEngine(engine)
    return instrument.NPV(), instrument.errorEstimate()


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
