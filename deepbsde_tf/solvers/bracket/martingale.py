"""The martingale's increments, whose conditional mean is zero for any weights."""

from typing import NamedTuple

import numpy as np

from deepbsde_tf.core.arithmetic import last_sum, like
from deepbsde_tf.core.axes import at_steps, normal_cdf
from deepbsde_tf.core.backend import Tensor, keras, tf
from deepbsde_tf.networks import hinges
from deepbsde_tf.solvers.bracket.scales import Scales
from deepbsde_tf.solvers.stopping.features import Features, Moves, gain_volatilities

_ALONG_HINGES = 6  # along the gradient of the moneyness
_LEARNED_HINGES = 4  # along learned directions
_RIVAL_HINGES = 16  # more of those where assets are ranked: two for each leader, up to this
_FIRST_KINKS = 1.5  # the hinges along the gradient start evenly within this many deviations
_REACH = (1.0, 10.0)  # how far one unit of output moves a kink, in deviations of a period
# The usual size of each output, so that all learn at one rate.
_HOLDING, _Z, _AMPLITUDE = 0.5, 0.1, 0.2


class Coefficients(NamedTuple):
    """What the subnetworks say of dM: [time, path, right, term], or None."""

    holdings: Tensor  # of each gain
    z: Tensor  # on the shocks themselves
    amplitudes: Tensor
    shifts: Tensor
    barrier_hedge: Tensor
    square: Tensor
    count: Tensor  # [time, 1, right]: about how many single rights each number of them is worth
    hinge_means: Tensor  # [time, path, right]: sum_k a_k E[(e + b_k)^+], whatever the draw
    normalisers: Tensor  # [time, path, learned hinge]: what makes each projection standard normal


class Martingale:
    """dM = holdings . gains + Z . xi + sum_k a_k [(u_k . xi + b_k)^+ - E(...)] + w H.

    H is the gain from hedging a barrier. Where a price has run away, a fixed hedge takes the place
    of all that.
    """

    def __init__(self, steps: int, features: Features, moves: Moves, dtype: str) -> None:
        """`features` and `moves` are those of rows, and give only their widths."""
        shocks = 0 if moves.shocks is None else moves.shocks.shape[1]
        self.ranked = features.leaders is not None
        rivals = min(2 * shocks, _RIVAL_HINGES) if self.ranked else 0
        learned = _LEARNED_HINGES + rivals if shocks > 1 else 0
        count = _ALONG_HINGES + learned
        heads = {"holdings": moves.gains.shape[1], "amplitudes": count, "shifts": count}
        # Saved runs know the head of the barrier's hedge as "watch".
        heads |= {"z": 0 if self.ranked else shocks, "watch": int(moves.barrier_hedge is not None)}
        heads["square"] = 0 if moves.square is None else moves.square.shape[1]
        self.heads = {name: size for name, size in heads.items() if size}
        along = np.linspace(-_FIRST_KINKS, _FIRST_KINKS, _ALONG_HINGES)
        self.offsets = np.append(along, np.zeros(learned))
        self.directions = None  # [time, shock, hinge]
        if learned:
            start = np.zeros((steps, shocks, learned))
            self.directions = keras.Variable(start, dtype=dtype, name="directions")

    def initialise(self, seed: int) -> None:
        if self.directions is not None:
            steps, shocks, learned = self.directions.shape
            start = np.random.default_rng(seed).normal(size=(shocks, learned))
            if self.ranked:  # a little noise parts the directions that repeat
                start = 0.05 * start + hinges.rival_directions(shocks, learned)
            self.directions.assign(np.tile(start, (steps, 1, 1)))

    def coefficients(
        self,
        outputs: dict[str, Tensor],
        features: Features,
        scales: Scales,
        level: Tensor,
        count: Tensor,
        steps: Tensor,
    ) -> Coefficients:
        """Put the outputs into money. `level` is [time, path, 1], and `count` [time, 1, right]."""
        size = (scales.step * level * count)[..., None]
        reach = tf.clip_by_value(0.5 * scales.so_far / scales.step, *_REACH)[..., None]
        # A price can move by far more than the value does: a put's stock, when it is very high.
        volatilities = gain_volatilities(features, self.heads["holdings"])
        damped = tf.math.rsqrt(1 + tf.square(volatilities * scales.damping / level))[:, :, None]
        z, barrier_hedge = outputs.get("z"), outputs.get("watch")
        amplitudes, normalisers = _AMPLITUDE * size * outputs["amplitudes"], None
        if self.directions is not None:
            vectors = at_steps(self.directions.value, steps)
            normalisers, exists = hinges.normalisers(features.covariance, vectors)
            exists = tf.pad(exists, [[0, 0], [0, 0], [_ALONG_HINGES, 0]], constant_values=1)
            amplitudes *= exists[:, :, None]
        shifts = like(self.offsets, size) + reach * outputs["shifts"]
        return Coefficients(
            holdings=_HOLDING * count[..., None] * damped * outputs["holdings"],
            z=None if z is None else _Z * size * z * self.heads["z"] ** -0.5,
            amplitudes=amplitudes,
            shifts=shifts,
            barrier_hedge=None if barrier_hedge is None else size * barrier_hedge,
            square=_AMPLITUDE * size * outputs["square"] if "square" in outputs else None,
            count=count,
            hinge_means=last_sum(amplitudes * hinges.hinge_mean(shifts)),
            normalisers=normalisers,
        )

    def increments(
        self, terms: Coefficients, moves: Moves, steps: Tensor = None, linear: bool = False
    ) -> Tensor:
        """dM [time, path, right]; with `linear`, its projection on the shocks."""
        normals = moves.along + tf.zeros([_ALONG_HINGES], moves.along.dtype)
        if self.directions is not None:
            learned = moves.shocks @ at_steps(self.directions.value, steps)
            normals = tf.concat([normals, learned * terms.normalisers], axis=2)
        normals = normals[:, :, None]
        if linear:
            total = last_sum(terms.amplitudes * normal_cdf(terms.shifts) * normals)
        else:
            kinks = terms.amplitudes * tf.nn.relu(normals + terms.shifts)
            total = last_sum(kinks) - terms.hinge_means
        pairs = (
            (terms.holdings, moves.gains),
            (terms.z, moves.shocks),
            (terms.barrier_hedge, moves.barrier_hedge),
        )
        for weights, move in (*pairs, (None if linear else terms.square, moves.square)):
            if weights is not None:
                total += last_sum(weights * move[:, :, None])
        return (
            total
            if moves.tail_hedge is None
            else moves.below_tail_threshold * total + terms.count * moves.tail_hedge
        )
