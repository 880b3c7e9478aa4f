"""A small sample before training, which shows how the networks should see many assets."""

import numpy as np

from deepbsde_tf.core.backend import Array, Tensor, graph, tf
from deepbsde_tf.solvers.stopping.features import features_of
from deepbsde_tf.solvers.stopping.policy import PolicyScheme
from deepbsde_tf.solvers.stopping.problem import POOLED, RANKING, StoppingProblem
from deepbsde_tf.solvers.stopping.ranking import learn_ranking
from deepbsde_tf.training.optimizers import Soap
from deepbsde_tf.training.plan import Plan
from deepbsde_tf.training.streams import Stream, normals, random_key

_PATHS = 4096
_MANY = 64  # assets with noises of their own, above which they may be pooled
_STEADY = 0.85  # the cosine between a basket's slopes on one path and the usual ones


def with_features_chosen(problem: StoppingProblem, plan: Plan) -> StoppingProblem:
    """The problem with a learned ranking or with pooled assets, if the contract gives no hint."""
    count = min(problem.assets, problem.noise_dim)
    may_rank, may_pool = problem.own_code and problem.assets > 1, count > _MANY
    if not (may_rank or may_pool) or problem.is_summarised:
        return problem
    spots = problem.x0[: problem.assets]
    if problem.claim.ranking(tf.constant(spots[None], plan.settings.dtype)) is not None:
        return problem
    prices, slopes = _sample(problem, plan)
    ranking = learn_ranking(prices[-1], slopes[-1], spots) if may_rank else None
    if ranking is not None:
        return problem.with_feature_choices({RANKING: ranking})
    # The optimizer cannot turn so wide a layer, and then the single assets are only noise.
    if count > Soap.WIDEST or (may_pool and is_basket(slopes)):
        return problem.with_feature_choices({POOLED: np.array(True)})
    return problem


def is_basket(slopes: Array) -> bool:
    """Whether the slopes [..., asset] have one sign and about the same proportions everywhere.

    A spread between two baskets has not, and nor has a basket of calls.
    """
    moving = slopes[np.any(slopes != 0, axis=-1)].astype(float)
    if not len(moving):
        return False
    directions = moving / np.linalg.norm(moving, axis=1, keepdims=True)
    usual = np.abs(directions).mean(axis=0)
    return bool(np.median(np.abs(directions @ usual)) > _STEADY * np.linalg.norm(usual))


def _sample(problem: StoppingProblem, plan: Plan) -> tuple[Array, Array]:
    """Prices at maturity, and the moneyness's slopes in them: [2, path, asset].

    The slopes are by today's terms and by the last date's, on which an average has none left.
    """
    dtype = plan.settings.dtype
    probe = PolicyScheme.of(problem.on_grid(problem.grid(1), 0, dtype), plan)

    def sample(xi: Tensor) -> tuple[Tensor, Tensor]:
        traced = probe.traced()
        x = tf.stack([traced.simulate(traced.x0[None], xi).x[-1]] * 2)
        return x, features_of(traced, x, [0, probe.steps]).slope

    paths = int(np.clip(2**24 / (probe.outline.draws * problem.random_dim), 256, _PATHS))
    shape = [probe.outline.draws, paths, problem.random_dim]
    xi = normals(random_key(plan.settings.seed, Stream.CALIBRATION, 1), shape, dtype)
    prices, slopes = (each.numpy()[..., : problem.assets] for each in graph(sample)(xi))
    return prices, slopes
