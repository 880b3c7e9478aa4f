"""What the networks see of a state and of the noise that moves it.

The contract chooses the features. If its moneyness is Markov, that is the only price that they
see. If it ranks the assets, they see the leaders in order. Otherwise they see the moneyness's
volatility, and all the assets unless those are pooled.

All this is plain `arithmetic` on rows, so the kernel can work it out as well as TensorFlow.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core.arithmetic import by_row, last_sum, like, pick
from deepbsde_tf.core.axes import each, finite
from deepbsde_tf.core.backend import Tensor, tf
from deepbsde_tf.core.problem import Detail
from deepbsde_tf.solvers.stopping.claim import Terms
from deepbsde_tf.solvers.stopping.ranking import crowding, leaders_of
from deepbsde_tf.solvers.stopping.traced import TracedStopping

MAX_LEADERS = 12
_RAREST = 1e-3  # Rarer jumps in a period are scaled as if they had this chance.
_CORRELATED_LEADERS = 3  # the leaders whose correlations with the others are inputs


class Offers(NamedTuple):
    """What ending the contract pays, [time, path]: by its right, and in a game by a call."""

    exercise: Tensor
    call: Tensor = None

    def later(self) -> "Offers":
        """Return those after the first date."""
        return Offers(*each(lambda amounts: amounts[1:], tuple(self)))


class Features(NamedTuple):
    """All that is known at the start of a period; each member begins [row], or [time, path]."""

    moneyness: Tensor
    exercise_value: Tensor
    values: Tensor  # [feature]: the networks' inputs
    moneyness_volatility: Tensor
    call_value: Tensor = None
    leader_price_volatility: Tensor = None  # [leader]: of each one's price, in its units
    covariance: Tensor = None  # of the shocks: None (I), [leader] or [leader * leader]
    slope: Tensor = None  # [market state]: the gradient of the moneyness
    direction: Tensor = None  # [noise]: the unit vector along which noise moves it
    leaders: Tensor = None  # [leader]: asset indices, best first
    leader_volatility: Tensor = None  # [leader]: that of each one's logarithm

    @property
    def offers(self) -> Offers:
        return Offers(self.exercise_value, self.call_value)

    def for_martingale(self) -> "Features":
        """Return them without those that only the moves need."""
        return self._replace(slope=None, direction=None, leaders=None, leader_volatility=None)

    def for_policy(self) -> "Features":
        """Return only those that a decision needs."""
        return self.for_martingale()._replace(leader_price_volatility=None, covariance=None)


class Moves(NamedTuple):
    """Functions of a period's noise with conditional mean zero. Axes begin as in `Features`."""

    gains: Tensor  # [gain]: from holding the moneyness's delta, or one unit of an asset
    along: Tensor  # [1]: standard normal, along `Features.direction`
    shocks: Tensor  # [shock], or None: jointly normal with `Features.covariance`
    barrier_hedge: Tensor  # [1], or None: from hedging the chance of touching a barrier
    # [1]: |xi|^2 less its mean, where a driver magnifies what is missed. Or [2]: the counts of a
    # market's jumps, standardised.
    square: Tensor = None
    tail_hedge: Tensor = None  # [1]: from hedging a price that has run away
    # [1]: not a move, but 0 if a price had run away at the start, and else 1.
    below_tail_threshold: Tensor = None


def features_of(problem: TracedStopping, states: Tensor, steps: Tensor = None) -> Features:
    """The features of tensors [time, path, state], on the first grid times or at `steps`."""
    features: Features = problem.on_rows(features_on, steps, states)
    return features


def features_on(problem: TracedStopping, date: Terms, state: Tensor) -> Features:
    """The features of states [row, state], each on its date."""
    walk, contract, assets = problem.walk, problem.claim, problem.assets
    t, x, (prices, memory) = by_row(date["time"]), walk.own_state(state), walk.seen(state)
    found = ops.with_gradient(partial(walk.amount, "moneyness", date), state)
    assert found is not None
    moneyness, slope = found[0], walk.own_state(found[1])
    slope = slope if problem.linear else finite(slope)  # an equation's g may have a cusp
    loadings = walk.noise_loadings(t, x, slope)
    moneyness_volatility = ops.sqrt(last_sum(loadings * loadings))[:, None]
    # Any unit vector keeps the martingale exact where the moneyness is flat.
    flat = like(problem.noise_dim**-0.5, x)
    direction = ops.where(moneyness_volatility > 1e-15, loadings / moneyness_volatility, flat)
    if problem.noise_dim == 1 and not problem.linear:  # a payoff may turn, and Z need not
        direction = ops.filled(1.0, direction)

    market_features = problem.dynamics.features(t, _in_units(problem, x))
    inputs = [
        moneyness[:, None],
        contract.features(date, prices, memory),
        market_features[:, assets:],
    ]
    barrier = walk.barrier(date, t, state)
    if barrier is not None:  # how near it is, for the next period and for the rest of the term
        inputs += [ops.exp(-barrier[0] / ops.sqrt(date[k]))[:, None] for k in ("period", "left")]
    leaders = volatilities = relative = covariance = None
    if not problem.summarised:
        score = contract.ranking(prices)
        if problem.learned_ranking is not None:
            score = prices * problem.learned_ranking
            inputs.append(crowding(score))
        if score is None:
            inputs.append(moneyness_volatility)
            if not problem.pooled:
                inputs.append(market_features[:, :assets])
        else:
            leaders = leaders_of(score, min(assets, MAX_LEADERS))
            volatility = walk.volatility(t, x)
            volatilities = pick(_in_units(problem, volatility), leaders)
            # In logarithms, two assets change places along a straight line.
            relative = pick(volatility, leaders) / ops.maximum(abs(pick(x, leaders)), 1e-30)
            covariance, ranked = _ranked(problem, market_features, relative, leaders)
            inputs += ranked
    present = [like(part, x) for part in [*inputs, memory] if part is not None and part.shape[1]]
    return Features(
        moneyness=moneyness,
        exercise_value=walk.amount("exercise_value", date, state),
        values=ops.concat(present),
        slope=slope,
        moneyness_volatility=moneyness_volatility[:, 0],
        direction=direction,
        leaders=leaders,
        leader_price_volatility=volatilities,
        leader_volatility=relative,
        covariance=covariance,
        call_value=walk.amount("call_value", date, state) if contract.is_game else None,
    )


def _in_units(problem: TracedStopping, x: Tensor) -> Tensor:
    """Scale amounts [row, market state] so that those of ranked assets can be compared."""
    ranking = problem.learned_ranking
    units = problem.units if ranking is None else 1 / abs(ranking)
    if units is None:
        return x
    return x / ops.concat([units[None], like(np.ones((1, problem.size - problem.assets)), x)])


def _ranked(
    problem: TracedStopping, market_features: Tensor, sigma: Tensor, leaders: Tensor
) -> tuple[Tensor, list[Tensor]]:
    """The covariance of the leaders' shocks, and the features that describe the leaders."""
    ordered, count = pick(market_features, leaders), leaders.shape[1]
    # Gaps to the leader decide the value, and standardising the levels would blur them.
    inputs = [ordered[:, :1], ordered[:, 1:] - ordered[:, :1]] if count > 1 else [ordered]
    if problem.traits is not None:
        inputs += [pick(problem.traits[:, k], leaders) for k in range(problem.traits.shape[1])]
    if problem.dynamics.loadings() is None:
        return sigma * sigma, inputs
    loadings = like(problem.dynamics.loadings(), market_features)
    matrix = by_row(loadings @ ops.transposed(loadings))[:, 0]
    rows = [pick(matrix, leaders[:, k : k + 1] * problem.size + leaders) for k in range(count)]
    if problem.pairs_differ:
        inputs += [row[:, k + 1 :] for k, row in enumerate(rows[:_CORRELATED_LEADERS])]
    return ops.concat([row * sigma * sigma[:, k : k + 1] for k, row in enumerate(rows)]), inputs


def moves_on(
    problem: TracedStopping,
    date: Terms,
    state: Tensor,
    features: Features,
    xi: Tensor,
    detail: Detail,
) -> Moves:
    """The moves of periods from states [row, state], whose shocks are xi [row, noise]."""
    if not problem.linear:  # the driver needs the moves' projections on the shocks to be exact
        return _moves(problem, date, state, features, xi, Detail())
    moves = _moves(problem, date, state, features, xi, detail)
    if detail.arrivals is not None:
        variances = by_row(date["period"]) * like(problem.dynamics.jump_rates(), xi)
        moves = moves._replace(square=detail.arrivals / ops.sqrt(variances + _RAREST))
    if detail.tail_hedge is None:
        return moves
    return moves._replace(
        tail_hedge=detail.tail_hedge[:, None],
        below_tail_threshold=problem.walk.below_tail_threshold(state)[:, None],
    )


def linear_moves_on(
    problem: TracedStopping, date: Terms, state: Tensor, features: Features, xi: Tensor
) -> Moves:
    """The projections of the moves on the periods' shocks xi [row, noise]."""
    at = {"t": date["time"][:, None], "h": date["period"], "left": date["period"]}
    detail = Detail(barrier_hedge=problem.walk.barrier_gain(date, at, state, xi))
    return _moves(problem, date, state, features, xi, detail)


def _moves(
    problem: TracedStopping,
    date: Terms,
    state: Tensor,
    features: Features,
    xi: Tensor,
    detail: Detail,
) -> Moves:
    t, x = by_row(date["time"]), problem.walk.own_state(state)
    correlated = problem.dynamics.correlate(xi)
    first_order = problem.walk.volatility(t, x) * correlated * ops.sqrt(by_row(date["period"]))
    innovation = first_order if detail.innovation is None else detail.innovation
    along, square = last_sum(features.direction * xi)[:, None], None
    barrier_hedge = None if detail.barrier_hedge is None else detail.barrier_hedge[:, None]
    if problem.extra_noise:
        square = ops.concat([ops.filled(0.0, along)] * 2)
    if not problem.linear:
        square = (last_sum(xi * xi)[:, None] - problem.noise_dim) * (2 * problem.noise_dim) ** -0.5
    if features.leaders is None:
        parts = [features.slope * first_order, features.slope * (innovation - first_order)]
        gains = ops.concat([last_sum(part)[:, None] for part in parts])
        one_factor = (problem.pooled or problem.summarised) and problem.size == problem.assets
        return Moves(gains, along, None if one_factor else xi, barrier_hedge, square)
    innovation = _in_units(problem, innovation)
    gains = [pick(innovation, features.leaders)]
    if problem.assets > MAX_LEADERS:
        gains.append(ops.row_mean(innovation)[:, None])
    shocks = features.leader_volatility * pick(correlated, features.leaders)
    return Moves(ops.concat(gains), along, shocks, barrier_hedge, square)


def gain_volatilities(features: Features, gains: int) -> Tensor:
    """About how fast each of `Moves.gains` moves: [time, path, gain or 1]."""
    if features.leader_price_volatility is None:
        return features.moneyness_volatility[..., None]
    others = gains - features.leader_price_volatility.shape[2]
    return tf.pad(features.leader_price_volatility, [[0, 0], [0, 0], [0, others]])
