"""What the networks see of a state and of the noise that moves it.

The contract chooses the features. If its moneyness is Markov, that is the only price that they
see. If it ranks the assets, they see the leaders in order. Otherwise they see the moneyness's
volatility, and all the assets unless those are pooled.
"""

from typing import NamedTuple

from deepbsde_tf.core.arithmetic import last_sum, like
from deepbsde_tf.core.axes import at_steps, by_time, each, finite, rows
from deepbsde_tf.core.backend import Tensor, tf
from deepbsde_tf.core.problem import Paths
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
    """All that is known at the start of a period; each member begins [time, path]."""

    moneyness: Tensor
    exercise_value: Tensor
    values: Tensor  # [feature]: the networks' inputs
    slope: Tensor  # [market state]: the gradient of the moneyness
    moneyness_volatility: Tensor  # the volatility of the moneyness
    direction: Tensor  # [noise]: the unit vector along which noise moves it
    leaders: Tensor  # [leader], or None: asset indices, best first
    leader_price_volatility: Tensor  # [leader], or None: of each one's price, in its units
    leader_volatility: Tensor  # [leader], or None: that of its logarithm
    covariance: Tensor  # of the shocks: None (I), [leader] or [leader, leader]
    call_value: Tensor = None

    @property
    def offers(self) -> Offers:
        return Offers(self.exercise_value, self.call_value)


class Moves(NamedTuple):
    """Functions of a period's noise, with conditional mean zero; each begins [time, path]."""

    gains: Tensor  # [gain]: from holding the moneyness's delta, or one unit of an asset
    along: Tensor  # [1]: standard normal, along `Features.direction`
    shocks: Tensor  # [shock], or None: jointly normal with `Features.covariance`
    barrier_hedge: Tensor  # [1], or None: from hedging the chance of touching a barrier
    # [1]: |xi|^2 less its mean, where a driver magnifies what is missed. Or [2]: the counts of a
    # market's jumps, standardised.
    square: Tensor = None
    tail_hedge: Tensor = None  # [1]: from hedging a price that has run away
    below_tail_threshold: Tensor = (
        None  # [1]: not a move, but 0 if a price had run away at the start, and else 1
    )


def features_of(problem: TracedStopping, states: Tensor, steps: Tensor = None) -> Features:
    """The features of states [time, path, state], on the first grid times or at `steps`."""
    walk, contract, assets = problem.walk, problem.claim, problem.assets
    date, state = problem.dated(states, steps), rows(states)
    t, x, (prices, memory) = date["time"][:, None], walk.own_state(state), walk.seen(state)
    with tf.GradientTape() as tape:
        tape.watch(state)
        moneyness = problem.walk.amount("moneyness", date, state)
    slope = walk.own_state(tape.gradient(moneyness, state, unconnected_gradients="zero"))
    slope = slope if problem.linear else finite(slope)  # an equation's g may have a cusp
    slope = tf.ensure_shape(slope, x.shape)  # the gradient of a reduction forgets its width
    loadings = walk.noise_loadings(t, x, slope)
    moneyness_volatility = tf.sqrt(last_sum(loadings * loadings))[:, None]
    # Any unit vector keeps the martingale exact where the moneyness is flat.
    direction = tf.where(
        moneyness_volatility > 1e-15,
        loadings / moneyness_volatility,
        like(problem.noise_dim**-0.5, x),
    )

    if problem.noise_dim == 1 and not problem.linear:  # a payoff may turn, and Z need not
        direction = tf.ones_like(direction)

    units = _units(problem, x)
    market_features = problem.dynamics.features(t, x if units is None else x / units)
    inputs = [
        moneyness[:, None],
        contract.features(date, prices, memory),
        market_features[:, assets:],
    ]
    barrier = walk.barrier(date, t, state)
    if barrier is not None:  # how near it is, for the next period and for the rest of the term
        nearness = [tf.exp(-barrier[0] / tf.sqrt(date[horizon])) for horizon in ("period", "left")]
        inputs.append(tf.stack(nearness, axis=1))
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
            volatilities = pick(volatility if units is None else volatility / units, leaders)
            # In logarithms, two assets change places along a straight line.
            relative = pick(volatility / tf.maximum(tf.abs(x), 1e-30), leaders)
            covariance, ranked = _ranked(problem, market_features, relative, leaders)
            inputs += ranked
    present = [like(part, x) for part in [*inputs, memory] if part is not None and part.shape[1]]
    features = Features(
        moneyness=moneyness,
        exercise_value=problem.walk.amount("exercise_value", date, state),
        values=tf.concat(present, axis=1),
        slope=slope,
        moneyness_volatility=moneyness_volatility[:, 0],
        direction=direction,
        leaders=leaders,
        leader_price_volatility=volatilities,
        leader_volatility=relative,
        covariance=covariance,
        call_value=walk.amount("call_value", date, state) if contract.is_game else None,
    )
    return by_time(features, states.shape[0])


def pick(values: Tensor, leaders: Tensor) -> Tensor:
    """values [row, asset] of the leaders [row, leader]."""
    starts = values.shape[1] * tf.range(tf.shape(leaders)[0])[:, None]
    return tf.gather(tf.reshape(values, [-1]), starts + leaders)  # faster than a gather by rows


def _units(problem: TracedStopping, x: Tensor) -> Tensor | None:
    """[market state]: what to divide the state by, for ranked assets to be comparable."""
    ranking = problem.learned_ranking
    units = problem.units if ranking is None else 1 / tf.abs(ranking)
    if units is None:
        return None
    return tf.concat([units, tf.ones([problem.size - problem.assets], x.dtype)], axis=0)


def _ranked(
    problem: TracedStopping, market_features: Tensor, sigma: Tensor, leaders: Tensor
) -> tuple[Tensor, list[Tensor]]:
    """The covariance of the leaders' shocks, and the features that describe the leaders."""
    ordered = pick(market_features, leaders)
    # Gaps to the leader decide the value, and standardising the levels would blur them.
    inputs = [ordered[:, :1], ordered[:, 1:] - ordered[:, :1]]
    if problem.traits is not None:
        inputs += [tf.gather(trait, leaders) for trait in tf.unstack(problem.traits, axis=1)]
    if problem.dynamics.loadings() is None:
        return sigma * sigma, inputs
    loadings = like(problem.dynamics.loadings(), market_features)
    matrix = tf.reshape(tf.matmul(loadings, loadings, transpose_b=True), [-1])
    correlation = tf.gather(matrix, leaders[:, :, None] * problem.size + leaders[:, None, :])
    if problem.pairs_differ:
        rows_of_leaders = range(min(leaders.shape[1] - 1, _CORRELATED_LEADERS))
        inputs += [correlation[:, row, row + 1 :] for row in rows_of_leaders]
    return correlation * sigma[:, :, None] * sigma[:, None, :], inputs


def moves_of(problem: TracedStopping, states: Tensor, features: Features, paths: Paths) -> Moves:
    """The moves that the periods of `paths` make from `states` [time, path, state]."""
    detail = paths.detail
    if not problem.linear:  # the driver needs the moves' projections on the shocks to be exact
        return _moves(problem, states, features, paths.shocks, None, None, None)
    moves = _moves(
        problem, states, features, paths.shocks, None, detail.innovation, detail.barrier_hedge
    )
    if detail.arrivals is not None:
        variances = problem.lengths[:, None, None] * problem.dynamics.jump_rates()
        moves = moves._replace(square=detail.arrivals * tf.math.rsqrt(variances + _RAREST))
    if detail.tail_hedge is None:
        return moves
    below_tail_threshold = by_time(problem.walk.below_tail_threshold(rows(states)), states.shape[0])
    return moves._replace(
        tail_hedge=detail.tail_hedge[..., None],
        below_tail_threshold=below_tail_threshold[..., None],
    )


def linear_moves(
    problem: TracedStopping, states: Tensor, features: Features, xi: Tensor, steps: Tensor
) -> Moves:
    """The projections of the moves on the periods' shocks xi [time, path, noise]."""
    date, h = problem.dated(states, steps), at_steps(problem.lengths, steps)[0]
    at = {"t": date["time"][:, None], "h": h, "left": h}
    barrier_hedge = by_time(
        problem.walk.barrier_gain(date, at, rows(states), rows(xi)), states.shape[0]
    )
    return _moves(problem, states, features, xi, steps, None, barrier_hedge)


def _moves(
    problem: TracedStopping,
    states: Tensor,
    features: Features,
    xi: Tensor,
    steps: Tensor,
    innovation: Tensor,
    barrier_hedge: Tensor,
) -> Moves:
    walk, times = problem.walk, states.shape[0]
    t, x = problem.dated(states, steps)["time"][:, None], walk.own_state(rows(states))
    root_h = tf.sqrt(at_steps(problem.lengths, steps))[:, None, None]
    correlated = problem.dynamics.correlate(rows(xi))
    first_order = root_h * by_time(walk.volatility(t, x) * correlated, times)
    innovation = first_order if innovation is None else innovation
    along = last_sum(features.direction * xi)[..., None]
    barrier_hedge, square = None if barrier_hedge is None else barrier_hedge[..., None], None
    if problem.extra_noise:
        square = tf.zeros_like(along) + tf.zeros([2], along.dtype)
    if not problem.linear:
        square = (last_sum(xi * xi)[..., None] - problem.noise_dim) * (
            2 * problem.noise_dim
        ) ** -0.5
    if features.leaders is None:
        parts = [features.slope * first_order, features.slope * (innovation - first_order)]
        gains = tf.stack([last_sum(part) for part in parts], axis=2)
        one_factor = (problem.pooled or problem.summarised) and problem.size == problem.assets
        return Moves(gains, along, None if one_factor else xi, barrier_hedge, square)
    units, leaders = _units(problem, x), rows(features.leaders)
    innovation = rows(innovation if units is None else innovation / units)
    gains = [pick(innovation, leaders)]
    if problem.assets > MAX_LEADERS:
        gains.append(tf.reduce_mean(innovation, axis=1, keepdims=True))
    shocks = features.leader_volatility * by_time(pick(correlated, leaders), times)
    return Moves(by_time(tf.concat(gains, axis=1), times), along, shocks, barrier_hedge, square)


def gain_volatilities(features: Features, gains: int) -> Tensor:
    """About how fast each of `Moves.gains` moves: [time, path, gain or 1]."""
    if features.leaders is None:
        return features.moneyness_volatility[..., None]
    others = gains - features.leaders.shape[2]
    return tf.pad(features.leader_price_volatility, [[0, 0], [0, 0], [0, others]])
