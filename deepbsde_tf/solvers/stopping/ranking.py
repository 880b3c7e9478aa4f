"""The order of the assets: the leaders by a score, and a score for a payoff that offers none."""

import numpy as np

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core.backend import Array, Tensor, tf
from deepbsde_tf.core.recorded import values

_LONG_ROW = 128  # assets, above which `top_k` is the faster
_FEWEST_ROWS = 100
_CONCENTRATION = 0.8  # of the gradient's weight that one asset must carry, on average
_PREDICTED = 0.9  # of the rows: how often that asset must stand in the same two places


def leaders_of(scores: Tensor, count: int) -> Tensor:
    """The indices [row, count] of the highest scores [row, asset], best first.

    `top_k` sorts one row at a time. Here each score becomes an integer of the same order whose
    last bits hold its index, so that a leader is one maximum over all rows at once. Scores that
    differ in those bits alone keep the order of their indices.
    """
    if isinstance(scores, values.Value):
        return values.leaders(scores, count)
    assets, bits = scores.shape[1], tf.bitwise
    if assets > _LONG_ROW:
        return tf.math.top_k(scores, count).indices
    mask = 2 ** (assets - 1).bit_length() - 1
    keys = tf.bitcast(tf.cast(tf.transpose(tf.stop_gradient(scores)), tf.float32), tf.int32)
    keys = tf.where(keys < 0, bits.bitwise_xor(keys, 2**31 - 1), keys)
    keys = bits.bitwise_or(keys, mask) - tf.range(assets)[:, None]

    def next_best(last: Tensor, _: Tensor) -> Tensor:
        return tf.reduce_max(tf.where(keys < last, keys, -(2**31)), axis=0)

    # From about 50 assets, a loop is twice as fast as its passes written out.
    found = tf.scan(next_best, tf.range(count), tf.fill(tf.shape(keys)[1:], 2**31 - 1))
    return mask - bits.bitwise_and(tf.transpose(found), mask)


def learn_ranking(prices: Array, slopes: Array, spots: Array) -> Array | None:
    """w [asset] such that the scores w x tell which asset moves the payoff; None if there is none.

    `prices` and `slopes` are [row, asset]. The scores tried are the prices as quoted, their
    performances, and the prices times the payoff's usual slope, from the top and from the bottom.
    """
    weights = np.abs(slopes * prices)
    moving = weights.sum(axis=1) > 0
    if len(spots) < 2 or moving.sum() < _FEWEST_ROWS or np.any(prices <= 0):
        return None
    prices, slopes, weights = prices[moving], np.abs(slopes[moving]), weights[moving]
    if np.mean(weights.max(axis=1) / weights.sum(axis=1)) < _CONCENTRATION:
        return None
    active, row = weights.argmax(axis=1), np.arange(len(prices))
    if len(np.unique(active)) < 2:
        return None
    slope = slopes[row, active]
    # An asset that never led in the sample is taken to stand as far back as its spot allows.
    usual = np.median(slope * spots[active]) / spots
    for asset in np.unique(active):
        usual[asset] = np.median(slope[active == asset])

    def places(w: Array) -> Array:
        scores = prices * w
        return np.sum(scores > scores[row, active][:, None], axis=1)

    def merit(w: Array) -> tuple[float, float]:
        """How sure the active asset's place is, and then how near the front."""
        found = places(w)
        return round(np.bincount(found).max() / len(found), 3), -found.mean()

    scalings = (np.ones(len(spots)), 1 / spots, usual)
    best = max((side * w for w in scalings for side in (1, -1)), key=merit)
    counts = np.sort(np.bincount(places(best)))
    if counts[-min(2, len(spots) - 1) :].sum() < _PREDICTED * len(row):
        return None
    return best * np.median(slope / np.abs(best[active]))


def crowding(scores: Tensor) -> Tensor | None:
    """How close the field is to the leader: ln mean ratio^p for p = 2, 4, 8, [row, 3].

    `scores` [row, asset] are prices, or their negatives. A short field needs no summary.
    """
    if scores.shape[1] < 8:
        return None
    sizes, leader = abs(scores), abs(ops.row_max(scores))[:, None]
    power, means = ops.ratio(ops.minimum(sizes, leader), ops.maximum(sizes, leader)), []
    for _ in range(3):
        power *= power
        means.append(ops.row_mean(power)[:, None])
    return ops.log(ops.concat(means) + 1e-9)
