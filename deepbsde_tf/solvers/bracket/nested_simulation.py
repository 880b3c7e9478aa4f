"""The bounds on fresh paths, with the martingale refined by one-step nested simulation.

Let R = c_i + D_i V_{i+1} - dM_i be what the martingale misses of the networks' own next value,
and R_1..R_J the same for J other draws of that period. dM_i gains (J R - sum_j R_j) / (J + 1),
which has mean zero and leaves 1 / (J + 1) of the variance of R.
"""

import numpy as np

from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.backend import Tensor, tf
from deepbsde_tf.core.problem import Paths
from deepbsde_tf.solvers.bracket import convex_driver
from deepbsde_tf.solvers.bracket.bracket_scheme import Batch, BracketScheme, InnerSums
from deepbsde_tf.solvers.stopping.features import features_of, moves_of
from deepbsde_tf.solvers.stopping.path_sources import MOVES
from deepbsde_tf.solvers.stopping.policy import flows, policy_values
from deepbsde_tf.solvers.stopping.walk import Start
from deepbsde_tf.training.cluster import Cluster
from deepbsde_tf.training.evaluation import Evaluator
from deepbsde_tf.training.scheme import Columns
from deepbsde_tf.training.streams import substream


class NestedSimulation:
    """`evaluate(run, stream, chunks, J)` averages `policy` and `dual` [right]."""

    def __init__(self, scheme: BracketScheme, cluster: Cluster) -> None:
        self.scheme = scheme
        self._outer = scheme.function("outer", self.outer)
        self._inner = scheme.function("inner", self.inner)
        self._bounds = scheme.function("bounds", self.bounds)
        self.evaluate = Evaluator(self._sample, cluster, scheme.architecture.uses_kernel_paths)

    def _sample(self, key: Tensor, inner_draws: Tensor) -> Columns:
        count, redraw = self.scheme.chunk_paths, self.scheme.source(MOVES, Start.GIVEN)
        paths = self.scheme.source(MOVES)(key, count)
        batch, starts = self._outer(paths), paths.x[:-1]
        totals = [tf.zeros_like(batch.increments)]
        if batch.tangent is not None:
            totals += [tf.zeros_like(batch.tangent.z)] * 2

        def add(done: Tensor, totals: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
            return done + 1, self._inner(
                batch, redraw(substream(key, done + 1), count, starts), totals
            )

        _, totals = tf.while_loop(
            lambda done, _: done < inner_draws, add, (0, totals), parallel_iterations=1
        )
        return self._bounds(batch, InnerSums(like(inner_draws, batch.increments), *totals))

    def outer(self, paths: Paths) -> Batch:
        return self.scheme.batch(self.scheme.traced(), paths)

    def inner(self, batch: Batch, paths: Paths, totals: list[Tensor]) -> list[Tensor]:
        """The `totals` of `InnerSums`, with those of other draws of each period added."""
        scheme, problem, starts = self.scheme, self.scheme.traced(), batch.paths.x[:-1]
        moves = moves_of(problem, starts, batch.features, paths)
        increments = scheme.martingale.increments(batch.terms, moves)
        offers, waiting = batch.features.offers.later(), batch.continuation[1:]
        if scheme.steps > 1:
            following = np.arange(1, scheme.steps)
            features = features_of(problem, paths.x[1:-1], following)
            offers, waiting = features.offers, scheme.continuation(features, following)
        residuals = scheme.residuals(
            paths, offers, waiting, problem.terminal(paths.x[-1]), increments
        )
        if batch.tangent is None:
            return [totals[0] + residuals]
        beta = convex_driver.beta_of(problem, paths)
        terms = [residuals, beta, beta * (residuals - batch.tangent.y[..., None])]
        return list(map(tf.add, totals, terms))

    def bounds(self, batch: Batch, sums: InnerSums) -> Columns:
        scheme, problem, paths = self.scheme, self.scheme.traced(), batch.paths
        policy, count = scheme.decisions(batch.features.offers, batch.continuation), sums.count
        if batch.tangent is not None:
            means, sides = scheme.means(problem, batch, sums), scheme.foresights(batch)
            return convex_driver.bounds(problem, paths, batch.tangent, means, policy, sides)
        own = scheme.own_residuals(batch)
        increments = batch.increments + (count * own - sums.residuals) / (count + 1)
        followed, (*lower, dual) = scheme.bounds(batch._replace(increments=increments))
        # Never exercising before maturity is a policy too: the European option.
        cash, never = flows(paths) - increments, policy.stops & False
        held = policy_values(paths.discounts, cash, policy.amounts, never, batch.final)
        columns = {"policy": followed[0], "dual": dual, "held": held[0, :, -1]}
        # Where both sides follow their policies, the value is no bound.
        return columns | {"estimate": followed[0], "policy": lower[0]} if lower else columns
