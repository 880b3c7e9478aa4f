"""The bounds on fresh paths, with the martingale refined by one-step nested simulation.

Let R = c_i + D_i V_{i+1} - dM_i be what the martingale misses of the networks' own next value,
and R_1..R_J the same for J other draws of that period. dM_i gains (J R - sum_j R_j) / (J + 1),
which has mean zero and leaves 1 / (J + 1) of the variance of R.
"""

import numpy as np

from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.backend import Tensor, tf
from deepbsde_tf.solvers.bracket import convex_driver
from deepbsde_tf.solvers.bracket.bracket_scheme import Batch, BracketScheme, InnerSums
from deepbsde_tf.solvers.stopping.path_sources import MOVES
from deepbsde_tf.solvers.stopping.reading import Seen, seen, seen_again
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
        scheme = self.scheme
        sample = scheme.reading(seen, scheme.source(MOVES)(key, scheme.chunk_paths))
        batch = self._outer(scheme.narrowed(sample))
        totals = [tf.zeros_like(batch.increments)]
        if batch.tangent is not None:
            totals += [tf.zeros_like(batch.tangent.z)] * 2

        def add(done: Tensor, totals: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
            other = self.redrawn(sample, substream(key, done + 1))
            return done + 1, self._inner(batch, other, totals)

        count, start = tf.cast(inner_draws, tf.int64), (np.int64(0), totals)
        _, totals = tf.while_loop(lambda done, _: count > done, add, start, parallel_iterations=1)
        return self._bounds(batch, InnerSums(like(inner_draws, batch.increments), *totals))

    def outer(self, sample: Seen) -> Batch:
        return self.scheme.batch(self.scheme.traced(), sample)

    def redrawn(self, sample: Seen, key: Tensor) -> Seen:
        """Draw each period of a sample again, from the same start."""
        scheme, starts = self.scheme, sample.paths.x[:-1]
        paths = scheme.source(MOVES, Start.GIVEN)(key, starts.shape[1], starts)
        return scheme.narrowed(scheme.reading(seen_again, starts, sample.features, paths))

    def inner(self, batch: Batch, other: Seen, totals: list[Tensor]) -> list[Tensor]:
        """The `totals` of `InnerSums`, with those of an `other` draw of each period added."""
        scheme, (paths, ends, moves, final) = self.scheme, other
        increments = scheme.martingale.increments(batch.terms, moves)
        offers, waiting = batch.features.offers.later(), batch.continuation[1:]
        if scheme.steps > 1:
            offers, waiting = ends.offers, scheme.continuation(ends, np.arange(1, scheme.steps))
        residuals = scheme.residuals(paths, offers, waiting, final[0], increments)
        if batch.tangent is None:
            return [totals[0] + residuals]
        beta = convex_driver.beta_of(scheme.traced(), paths)
        terms = [residuals, beta, beta * (residuals - batch.tangent.y[..., None])]
        return list(map(tf.add, totals, terms))

    def bounds(self, batch: Batch, sums: InnerSums) -> Columns:
        scheme, problem, paths = self.scheme, self.scheme.traced(), batch.paths
        if batch.tangent is not None:
            policy = scheme.decisions(batch.features.offers, batch.continuation)
            means, sides = scheme.means(problem, batch, sums), scheme.foresights(batch)
            return convex_driver.bounds(problem, paths, batch.tangent, means, policy, sides)
        own, count = scheme.own_residuals(batch), sums.count
        increments = batch.increments + (count * own - sums.residuals) / (count + 1)
        values = scheme.bounds(batch._replace(increments=increments))
        followed, held, *lower, dual = (y[0] for y in values)
        # Never exercising before maturity is a policy too: the European option.
        columns = {"policy": followed, "dual": dual, "held": held[:, -1]}
        # Where both sides follow their policies, the value is no bound.
        return columns | {"estimate": followed, "policy": lower[0]} if lower else columns
