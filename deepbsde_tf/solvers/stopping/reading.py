"""Paths as the networks read them: features, moves and amounts, with no state or market.

Where the kernel makes the paths it reads them too. TensorFlow then sees only narrow arrays, and
has little to trace.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from deepbsde_tf.core.backend import Nest, Tensor
from deepbsde_tf.core.problem import Detail, Paths
from deepbsde_tf.solvers.stopping.claim import Terms
from deepbsde_tf.solvers.stopping.features import Features, Moves, features_on, moves_on
from deepbsde_tf.solvers.stopping.traced import TracedStopping

Reader = Callable[..., Nest]  # `TracedStopping.on_rows`, or the kernel's like of it.


class Seen(NamedTuple):
    """Each member begins [time, path]."""

    paths: Paths
    features: Features  # Those of the periods' starts.
    moves: Moves
    final: Tensor  # Y_n [1, path, right or 1].

    def narrowed(self) -> "Seen":
        """Return only what the networks need, if there is no driver."""
        paths, survival = self.paths, Detail(survival=self.paths.detail.survival)
        kept = Paths(None, None, paths.discounts, paths.cash, survival)
        return self._replace(paths=kept, features=self.features.for_martingale())


def seen(read: Reader, paths: Paths) -> Seen:
    """Read paths that begin today."""
    starts = paths.x[:-1]
    features = read(features_on, None, starts)
    moves = read(moves_on, None, starts, features, paths.shocks, paths.detail)
    return Seen(paths, features, moves, _final(read, paths))


def seen_again(read: Reader, starts: Tensor, features: Features, paths: Paths) -> Seen:
    """Read other draws of each period, from `starts` that have these `features`.

    The features that it returns are those of the ends, on the dates 1..n - 1, if there are any.
    """
    moves = read(moves_on, None, starts, features, paths.shocks, paths.detail)
    later = np.arange(1, starts.shape[0])
    ends = read(_for_policy, later, paths.x[1:-1]) if len(later) else features.for_policy()
    return Seen(paths, ends, moves, _final(read, paths))


def for_policy(read: Reader, x: Tensor) -> Features:
    """Return what a decision needs of states x [time, path, state] on the first grid times."""
    features: Features = read(_for_policy, None, x)
    return features


def _for_policy(problem: TracedStopping, date: Terms, state: Tensor) -> Features:
    return features_on(problem, date, state).for_policy()


def _final(read: Reader, paths: Paths) -> Tensor:
    return read(TracedStopping.final_on, np.array([paths.x.shape[0] - 1]), paths.x[-1:])
