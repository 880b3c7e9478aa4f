"""The bounds on fresh paths, with the martingale refined by one-period branches.

Let R = c_i + D_i V_{i+1} - dM_i be what the martingale misses of the networks' own next value,
and R_1..R_J the same for J other draws of that period. dM_i gains (J R - sum_j R_j) / (J + 1),
which has mean zero and leaves 1 / (J + 1) of the variance of R.
"""

import numpy as np

from deepbsde_tf._backend import Tensor, compiled, tf
from deepbsde_tf.engine.cluster import Cluster
from deepbsde_tf.engine.evaluation import Evaluator
from deepbsde_tf.engine.scheme import Columns
from deepbsde_tf.engine.streams import substream
from deepbsde_tf.methods.bracket import convex_driver
from deepbsde_tf.methods.bracket.bracket_scheme import Batch, BracketScheme, BranchSums
from deepbsde_tf.methods.policy import flows, policy_values
from deepbsde_tf.methods.policy_pricing import exercise_statistics
from deepbsde_tf.simulation.features import features_of, moves_of
from deepbsde_tf.tensors import like


class Branches:
    """`evaluate(run, stream, chunks, J)` averages `policy` and `dual` [right], and statistics."""

    def __init__(self, scheme: BracketScheme, cluster: Cluster) -> None:
        self.scheme = scheme
        self._trunk = compiled(self.trunk)
        self._branch = compiled(self.branch)
        self._bounds = compiled(self.bounds)
        self.evaluate = Evaluator(self._sample, cluster)

    def _sample(self, key: Tensor, branches: Tensor) -> Columns:
        def noise(branch: Tensor) -> Tensor:
            return self.scheme.noise(substream(key, branch), self.scheme.chunk_paths)

        batch = self._trunk(noise(0))
        totals = [tf.zeros_like(batch.increments)]
        if batch.tangent is not None:
            totals += [tf.zeros_like(batch.tangent.z)] * 2

        def add(done: Tensor, totals: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
            return done + 1, list(map(tf.add, totals, self._branch(batch, noise(done + 1))))

        _, totals = tf.while_loop(
            lambda done, _: done < branches, add, (0, totals), parallel_iterations=1
        )
        return self._bounds(batch, BranchSums(like(branches, batch.increments), *totals))

    def trunk(self, xi: Tensor) -> Batch:
        problem = self.scheme.traced()
        return self.scheme.batch(problem, problem.x0[None], xi)

    def branch(self, batch: Batch, xi: Tensor) -> list[Tensor]:
        """The terms of `BranchSums`, had each period been driven by xi instead."""
        scheme, problem, starts = self.scheme, self.scheme.traced(), batch.paths.x[:-1]
        paths = problem.redraw(starts, xi)
        moves = moves_of(problem, starts, batch.features, paths)
        increments = scheme.martingale.increments(batch.terms, moves)
        amounts, waiting = batch.features.exercise_value[1:], batch.continuation[1:]
        if scheme.steps > 1:
            following = np.arange(1, scheme.steps)
            features = features_of(problem, paths.x[1:-1], following)
            amounts, waiting = features.exercise_value, scheme.continuation(features, following)
        residuals = scheme.residuals(
            paths, amounts, waiting, problem.terminal(paths.x[-1]), increments
        )
        if batch.tangent is None:
            return [residuals]
        beta = convex_driver.beta_of(problem, paths)
        return [residuals, beta, beta * (residuals - batch.tangent.y[..., None])]

    def bounds(self, batch: Batch, sums: BranchSums) -> Columns:
        scheme, problem, paths = self.scheme, self.scheme.traced(), batch.paths
        amounts, count = batch.features.exercise_value, sums.count
        if batch.tangent is not None:
            stops, means = (
                scheme.decisions(amounts, batch.continuation),
                scheme.means(problem, batch, sums),
            )
            columns = convex_driver.bounds(
                problem, paths, batch.tangent, means, amounts, stops, scheme.allowed(amounts)
            )
            return columns | exercise_statistics(problem, paths, stops)
        own = scheme.own_residuals(batch)
        increments = batch.increments + (count * own - sums.residuals) / (count + 1)
        policy, dual, stops = self.scheme.bounds(batch._replace(increments=increments))
        # Never exercising before maturity is a policy too: the European option.
        held = policy_values(
            paths.discounts, flows(paths) - increments, amounts, stops & False, batch.final
        )
        columns = {"policy": policy[0], "dual": dual, "held": held[0, :, -1]}
        return columns | exercise_statistics(problem, paths, stops)
