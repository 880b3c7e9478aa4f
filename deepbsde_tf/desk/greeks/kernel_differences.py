"""Greeks across jumps that no ramp smooths: differences of the kernel's payouts."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from deepbsde_tf.core import pillars
from deepbsde_tf.core.backend import Array
from deepbsde_tf.desk.greeks.bumps import CHECKED_SHARE, difference_sizes
from deepbsde_tf.desk.greeks.held_quotes import with_spots_moved
from deepbsde_tf.desk.kernel.payouts import Payouts, Scenario
from deepbsde_tf.desk.kernel.program.executable import Draw
from deepbsde_tf.desk.markets.market import AGEING, STICKY_STRIKE
from deepbsde_tf.training.settings import STICKY_DELTAS

_BUCKET_BUMP = 0.15  # This is the most that a bucket moves ln sigma.
# Offsets and weights, both with a bias of second order. Time cannot go back from today.
_CENTRAL, _FORWARD = ((-1, -0.5), (1, 0.5)), ((0, -1.5), (1, 2.0), (2, -0.5))


class _Term(NamedTuple):
    """A Greek gains `weights` times the mean payout after a `bump` of its parameter."""

    name: str
    bump: Array
    weights: Array


class KernelDifferences:
    """Estimates the Greeks `names`. The policy stays, which costs nothing to first order.

    With `together`, all of a Greek's entries move at once along its `direction`, and the estimate
    is the one derivative along that.
    """

    def __init__(self, payouts: Payouts, names: list[str], together: bool = False) -> None:
        trade = payouts.trade
        shapes = {"delta": (trade.assets,), "gamma": (trade.assets,) * 2, **trade.risk_shapes()}
        self._payouts, self._shapes = payouts, {name: shapes[name] for name in names}
        sizes = difference_sizes(trade, payouts.fine, payouts.dtype)
        sizes |= dict.fromkeys((*STICKY_DELTAS, "gamma"), sizes["delta"])
        sizes |= dict.fromkeys(("dividend_rho", "rho_buckets"), sizes["rho"])
        if "vega_buckets" in names:
            sizes["vega_buckets"] = _BUCKET_BUMP / np.maximum(trade.market.bucket_leverage(), 1)
        self._sizes = {name: CHECKED_SHARE * np.asarray(sizes[name]) for name in names}
        self._terms = [term for name in names for term in self._terms_of(name, together)]
        self._moved: dict[tuple[str, bytes], Payouts] = {}

    @property
    def passes(self) -> float:
        """The work of one path, in walks of a trade that has no policy."""
        scenarios, payouts = len({_key(term, 1) for term in self._terms}), self._payouts
        # A policy needs the states first, and those are slow to store in float64.
        return scenarios * (1 if payouts.policy is None else np.dtype(payouts.dtype).itemsize / 2)

    def direction(self, name: str) -> Array:
        """Return a bump of all entries. Their weights differ, so that no spread cancels them."""
        sizes = np.broadcast_to(self._sizes[name], self._shapes[name])
        return np.asarray(sizes * np.linspace(1, 0.3, sizes.size).reshape(sizes.shape))

    def _terms_of(self, name: str, together: bool) -> Iterator[_Term]:
        if together:
            yield from (_Term(name, k * self.direction(name), np.array(w)) for k, w in _CENTRAL)
            return
        if name == "gamma":
            yield from _second_differences(self._sizes[name])
            return
        shape, trade = self._shapes[name], self._payouts.trade
        places = trade.bucket_places(name) if name in pillars.NAMES else np.ones(shape, bool)
        for place in map(tuple, np.argwhere(np.triu(places, 1) if name == "cega" else places)):
            unit, size = np.zeros(shape), np.broadcast_to(self._sizes[name], shape)[place]
            unit[place] = 1
            unit = unit + unit.T if name == "cega" else unit
            for offset, weight in _FORWARD if name == "theta" else _CENTRAL:
                yield _Term(name, offset * size * unit, weight / size * unit)

    def __call__(self, draw: Draw, count: int, width: int, margin: float) -> dict[str, Array]:
        """Estimate on `count` paths, with bumps of `width` times the usual size."""
        found: dict[str, Array] = {}
        means: dict[tuple[str, bytes], float] = {}
        for term in self._terms:
            if (key := _key(term, width)) not in means:
                if key not in self._moved:
                    moved = self._scenario(term.name, width * term.bump)
                    self._moved[key] = dataclasses.replace(self._payouts, moved=moved)
                means[key] = (
                    self._moved[key].values(draw, count, None, margin)[:, 0].mean(dtype=float)
                )
            order = 2 if term.name == "gamma" else 1
            found[term.name] = found.get(term.name, 0) + term.weights * means[key] / width**order
        return {name: found.get(name, np.zeros(shape)) for name, shape in self._shapes.items()}

    def _scenario(self, name: str, bump: Array) -> Scenario:
        market, x0, _ = self._payouts.scenario
        if name in ("gamma", STICKY_STRIKE):
            return with_spots_moved(self._payouts, bump)
        if name == "theta":
            if shape := market.risk_shapes().get(AGEING):
                market, _ = market.bumped(x0[None], {AGEING: np.full(shape, bump)})
            return Scenario(market, x0, float(bump))
        if name == "cega":
            root = market.loadings()
            root = np.eye(len(bump)) if root is None else root
            values, vectors = np.linalg.eigh(root @ root.T + bump)
            return Scenario(market.with_loadings(vectors * np.sqrt(values) @ vectors.T), x0)
        if name != "delta":
            market, (x0,) = market.bumped(x0[None], {name: bump})
        if name in ("delta", *STICKY_DELTAS):
            x0 = x0 + np.pad(bump, (0, len(x0) - len(bump)))
        return Scenario(market, x0)


def _key(term: _Term, width: int) -> tuple[str, bytes]:
    """Name a scenario, so that the terms that share it walk it once."""
    return term.name if term.bump.any() else "", (width * term.bump + 0.0).tobytes()


def _second_differences(sizes: Array) -> Iterator[_Term]:
    """Yield the terms of gamma. A pair's is the second difference along both, less each one's."""
    moves = np.diag(sizes)
    for i, j in itertools.combinations_with_replacement(range(len(sizes)), 2):
        unit = np.zeros(moves.shape)
        unit[i, j] = unit[j, i] = 1 / (sizes[i] * sizes[j])
        lines = [(moves[i], 1.0)]
        if i != j:
            lines = [(moves[i] + moves[j], 0.5), (moves[i], -0.5), (moves[j], -0.5)]
        for (move, share), (offset, weight) in itertools.product(lines, [(-1, 1), (0, -2), (1, 1)]):
            yield _Term("gamma", offset * move, share * weight * unit)
