"""European basket options by scrambled Sobol points."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from deepbsde_tf.core.errors import InputError
from deepbsde_tf.desk.contracts import Option
from deepbsde_tf.desk.contracts.payoffs import BasketCall, BasketPut
from deepbsde_tf.desk.markets import BlackScholes
from deepbsde_tf.reference.scope import check_plain

_SCRAMBLES = 16


def european_basket(
    market: BlackScholes, option: Option, *, points: int = 2**16, seed: int = 0
) -> tuple[float, float]:
    """The value and its standard error, from 16 scrambles of `points` (a power of two) each."""
    check_plain(market, option)
    payoff, maturity, d = option.payoff, option.maturity, len(market.spot)
    if not isinstance(payoff, BasketCall | BasketPut) or option.exercise != "european":
        raise InputError("option: the Sobol reference needs a European basket call or put")
    payoff.on(market)
    weights, sigma = np.array(payoff.weights or [1 / d] * d), np.array(market.volatility)
    forwards = weights * market.x0 * np.exp((market.rate - np.array(market.dividend)) * maturity)
    loadings = market.loadings()
    root = np.sqrt(maturity) * sigma[:, None] * (np.eye(d) if loadings is None else loadings)
    # Turn the first coordinate, which Sobol points cover best, along the basket's own move.
    root = root @ np.linalg.qr(np.column_stack([forwards @ root, np.eye(d)]))[0]
    means = []
    for random in np.random.default_rng(seed).spawn(_SCRAMBLES):
        normals = ndtri(qmc.Sobol(d, seed=random).random(points) + 2.0**-31)
        basket = np.exp(normals @ root.T - 0.5 * sigma**2 * maturity) @ forwards
        means.append(np.maximum(payoff.sign * (basket - payoff.strike), 0).mean())
    values = np.exp(-market.rate * maturity) * np.array(means)
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(_SCRAMBLES))
