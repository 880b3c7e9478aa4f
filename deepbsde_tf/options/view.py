"""What the networks see of a state and of the noise that moves it.

The payoff chooses the view. If its intrinsic value is Markov, that value is the only input. If it
ranks the assets, the inputs are the leaders in order. Otherwise they are all the assets.
"""

from typing import NamedTuple

import numpy as np

from deepbsde_tf._backend import Tensor, like, tf
from deepbsde_tf.options.problem import OptionProblem

MAX_LEADERS = 12


class View(NamedTuple):
    """All that is known at the start of a step, one row for each state."""

    intrinsic: Tensor  # [row]
    features: Tensor  # [row, feature]
    slope: Tensor  # [row, state]: the gradient of the intrinsic value
    direction: Tensor  # [row, noise]: the unit vector along which noise moves that value
    leaders: Tensor  # [row, leader], or None: asset indices, best first
    covariance: Tensor  # of the shocks: None (I), [row, leader] or [row, leader, leader]


class Moves(NamedTuple):
    """Functions of one step's noise, each with conditional mean zero."""

    gains: Tensor  # [row, gain]: from holding the payoff's delta, or one unit of an asset
    along: Tensor  # [row, 1]: standard normal, along `View.direction`
    shocks: Tensor  # [row, shock], or None: jointly normal with `View.covariance`


def observe(problem: OptionProblem, t: Tensor, x: Tensor) -> View:
    """The view of states x [row, state] at times t [row, 1]."""
    market, payoff, assets = problem.market, problem.contract, problem.assets
    intrinsic, slope = problem.intrinsic_gradient(t, x)
    volatility = like(market.local_volatility(t, x), x) * tf.ones_like(x)
    exposure = problem.exposure(t, x, slope)
    size = tf.norm(exposure, axis=1, keepdims=True)
    # Any unit vector keeps the martingale exact where the payoff is flat.
    direction = tf.where(size > 1e-15, exposure / size, like(problem.noise_dim**-0.5, x))

    state = market.features(t, x)
    features = [intrinsic[:, None], payoff.features(t, x[:, :assets]), state[:, assets:]]
    leaders = covariance = None
    if not payoff.summarises(market):
        score = payoff.ranking(x[:, :assets])
        if score is None:
            features += [size, state[:, :assets]]
        else:
            leaders = tf.math.top_k(score, min(assets, MAX_LEADERS)).indices
            covariance, ranked = _ranked(problem, state, _relative(volatility, x), leaders)
            features += ranked
    present = [like(part, x) for part in features if part is not None and part.shape[1]]
    return View(intrinsic, tf.concat(present, axis=1), slope, direction, leaders, covariance)


def _relative(volatility: Tensor, x: Tensor) -> Tensor:
    """The volatility of log prices, in which two assets change places along a straight line."""
    return volatility / tf.maximum(tf.abs(x), 1e-30)


def _ranked(
    problem: OptionProblem, state: Tensor, volatility: Tensor, leaders: Tensor
) -> tuple[Tensor, list[Tensor]]:
    """The covariance of the leaders' shocks, and the features that describe the leaders."""
    count = leaders.shape[1]
    ordered = tf.gather(state, leaders, batch_dims=1)
    # Gaps to the leader decide the value, and standardising the levels would blur them.
    features = [ordered[:, :1], ordered[:, 1:] - ordered[:, :1]]
    traits = problem.market.traits()
    if traits is not None:
        features += [tf.gather(like(trait, state), leaders) for trait in traits.T]
    sigma = tf.gather(volatility, leaders, batch_dims=1)
    loadings = problem.market.loadings()
    if loadings is None:
        return sigma * sigma, features
    matrix = loadings @ loadings.T
    pairs = leaders[:, :, None] * len(matrix) + leaders[:, None, :]
    correlation = tf.gather(like(matrix.ravel(), state), pairs)
    if np.ptp(matrix[np.triu_indices(len(matrix), 1)]) > 1e-6:
        features += [correlation[:, row, row + 1 :] for row in range(min(count - 1, 3))]
    return correlation * sigma[:, :, None] * sigma[:, None, :], features


def moves(
    problem: OptionProblem, t: Tensor, h: Tensor, x: Tensor, view: View, xi: Tensor, linear: bool
) -> Moves:
    """The moves that xi [row, noise] makes; with `linear`, their projections on xi."""
    market = problem.market
    volatility, correlated = like(market.local_volatility(t, x), x), market.correlate(xi)
    first_order = volatility * tf.sqrt(h) * correlated
    innovation = first_order if linear else market.innovation(t, h, x, xi)
    along = tf.reduce_sum(view.direction * xi, axis=1, keepdims=True)
    gains = [view.slope * first_order, view.slope * (innovation - first_order)]
    gains = [tf.reduce_sum(gain, axis=1, keepdims=True) for gain in gains]
    if view.leaders is None:
        one_factor = problem.contract.summarises(market) and len(problem.x0) == problem.assets
        return Moves(tf.concat(gains, axis=1), along, None if one_factor else xi)
    shocks = tf.gather(_relative(volatility, x) * correlated, view.leaders, batch_dims=1)
    gains = [tf.gather(innovation, view.leaders, batch_dims=1)]
    if problem.assets > MAX_LEADERS:
        gains.append(tf.reduce_mean(innovation, axis=1, keepdims=True))
    return Moves(tf.concat(gains, axis=1), along, shocks)
