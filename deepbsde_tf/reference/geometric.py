"""Options on a geometric mean, which under Black-Scholes is one lognormal asset."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import fftconvolve
from scipy.special import ndtr

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.desk.contracts import Option
from deepbsde_tf.desk.contracts.payoffs import Call, GeometricCall, GeometricPut, Put
from deepbsde_tf.desk.markets import BlackScholes
from deepbsde_tf.desk.markets.correlation import as_matrix
from deepbsde_tf.reference.scope import check_plain

_NODES = 2**15  # on each side of the spot
_RANGE = 9.0  # standard deviations
_BUMP = 1e-4


@dataclass(frozen=True)
class Exact:
    """A value with its delta and vega [asset], gamma [asset, asset] and rho."""

    value: float
    delta: Array
    gamma: Array
    vega: Array
    rho: float


def _terms(market: BlackScholes, option: Option) -> tuple[int, float]:
    check_plain(market, option)
    payoff = option.payoff
    if not isinstance(payoff, GeometricCall | GeometricPut | Call | Put):
        raise InputError("payoff: only geometric payoffs and plain calls and puts reduce exactly")
    if option.exercise == "american" or market.borrowing_rate is not None:
        raise InputError("option: the reference covers linear European and Bermudan pricing")
    payoff.on(market)
    return payoff.sign, payoff.strike


def geometric(market: BlackScholes, option: Option) -> Exact:
    """The closed form if European, and backward quadrature if Bermudan.

    The mean's logarithm has drift mean(r - q - sigma^2 / 2) and variance sigma^T rho sigma / d^2.

    >>> market = BlackScholes(assets=20, spot=100, volatility=0.2, rate=0.02)
    >>> round(geometric(market, Option(GeometricPut(strike=100), maturity=1)).value, 5)
    1.70093
    """
    sign, strike = _terms(market, option)
    spot, sigma, d = market.x0, np.array(market.volatility), len(market.spot)
    covariances = as_matrix(market.correlation, d) @ sigma
    volatility = float(np.sqrt(max(sigma @ covariances, 0.0))) / d
    drift = float(np.mean(market.rate - np.array(market.dividend) - sigma**2 / 2))
    point = np.array([np.log(spot).mean(), drift, max(volatility, 1e-9), market.rate])
    method = _european if len(option.dates) == 1 else _bermudan

    def at(bump: Array) -> float:
        log_spot, mu, vol, rate = point + bump
        return method(sign, strike, option.dates, log_spot, mu, abs(vol), rate)

    value = at(np.zeros(4))
    by_log, by_drift, by_volatility, by_rate = (
        (at(bump) - at(-bump)) / (2 * _BUMP) for bump in _BUMP * np.eye(4)
    )
    wide = np.array([max(0.01 * volatility * option.maturity**0.5, _BUMP), 0, 0, 0])
    curvature = (at(wide) - 2 * value + at(-wide)) / wide[0] ** 2
    share = 1 / (d * spot)
    return Exact(
        value=value,
        delta=by_log * share,
        gamma=curvature * np.outer(share, share) - by_log * np.diag(share / spot),
        vega=by_volatility * covariances / (d * d * point[2]) - by_drift * sigma / d,
        rho=by_rate + by_drift,
    )


def _european(
    sign: int, strike: float, dates: Array, log_spot: float, mu: float, vol: float, rate: float
) -> float:
    """e^{-rT} s (F Phi(s d+) - K Phi(s d-)), with s = 1 for a call and -1 for a put."""
    centre, spread = log_spot + mu * dates[-1], max(vol * np.sqrt(dates[-1]), 1e-12)
    below = (centre - np.log(max(strike, 1e-300))) / spread
    legs = np.exp(centre + spread**2 / 2) * ndtr(sign * (below + spread)) - strike * ndtr(
        sign * below
    )
    return float(np.exp(-rate * dates[-1]) * sign * legs)


def _bermudan(
    sign: int, strike: float, dates: Array, log_spot: float, mu: float, vol: float, rate: float
) -> float:
    """V_i = max(G_i, e^{-rh} E[V_{i+1}]), on a uniform grid of the Brownian motion."""
    spacing = (_RANGE + vol * np.sqrt(dates[-1])) * np.sqrt(dates[-1]) / _NODES
    w = spacing * np.arange(-_NODES, _NODES + 1)
    # Dividing a call's value by e^{vol w} keeps it bounded, which the FFT's rounding needs.
    tilt = vol if sign > 0 else 0.0
    values = np.zeros_like(w)
    for date, h in zip(dates[::-1], np.diff(dates, prepend=0.0)[::-1], strict=True):
        payoff = sign * (np.exp(log_spot + mu * date + vol * w) - strike)
        values = np.maximum(values, payoff * np.exp(-tilt * w))
        if h > 0:
            reach = min(int((_RANGE * np.sqrt(h) + tilt * h) / spacing) + 1, _NODES)
            offsets = spacing * np.arange(-reach, reach + 1)
            kernel = np.exp(-0.5 * offsets**2 / h)
            kernel *= np.exp(-rate * h - tilt * offsets) / kernel.sum()
            values = fftconvolve(values, kernel, mode="same")
    return max(float(values[_NODES]), 0.0)


def euler_geometric(market: BlackScholes, option: Option, steps: int) -> float:
    """E[Y_0] = (1 - r h)^n E[g(X_T)] of the paper's Euler scheme, for like, independent assets.

    The log of the mean is a sum of n d independent terms, whose density comes from the power of
    one term's characteristic function.
    """
    sign, strike = _terms(market, option)
    alike = all(np.ptp(values) == 0 for values in (market.volatility, market.dividend))
    if not alike or market.loadings() is not None or len(option.dates) > 1:
        raise InputError("market: the Euler reference needs like, independent assets, European")
    d, h, sigma = len(market.spot), option.maturity / steps, market.volatility[0]
    nodes, weights = np.polynomial.hermite_e.hermegauss(101)
    growth = 1 + (market.rate - market.dividend[0]) * h + sigma * np.sqrt(h) * nodes
    terms, weights = np.log(growth[growth > 0]) / d, weights[growth > 0] / weights.sum()
    spread, centre = sigma * np.sqrt(option.maturity / d), steps * d * (weights @ terms)
    frequency = np.linspace(-10, 10, 201) / spread
    transform = (np.exp(1j * np.outer(frequency, terms)) @ weights) ** (steps * d)
    y = centre + spread * np.linspace(-12, 12, 20001)
    density = (np.exp(-1j * np.outer(y, frequency)) @ transform).real
    payoff = np.maximum(sign * (np.exp(np.log(market.x0).mean() + y) - strike), 0)
    return float((1 - market.rate * h) ** steps * (payoff @ density) / density.sum())
