"""First-order Greeks from one reverse pass.

The pass gives the payouts' derivatives in the start and in the program's tables: growth, discount
factors, splines and the rest. A Greek is those times the tables' own change, which a second record
shows, made on a market that has moved a little. That record is NumPy's work, and takes no paths.
"""

import math
from collections.abc import Collection, Hashable
from typing import NamedTuple

import numpy as np

from deepbsde_tf._backend import Array
from deepbsde_tf.kernel.payouts import Payouts, Scenario
from deepbsde_tf.program.executable import Draw, Executable
from deepbsde_tf.program.reverse import stages_of, tables_of, with_reverse_pass
from deepbsde_tf.program.values import Value

_SMALL = 1e-7  # a move; in time it is within `curves.slack`, and so crosses no knot


class Found(NamedTuple):
    deltas: Array  # [path, asset]
    means: dict[str, Array]  # of the other Greeks


class Slopes:
    """Of `payouts`: delta, and those of the `names` that the trade has."""

    def __init__(self, payouts: Payouts, names: Collection[str]) -> None:
        self.payouts, trade = payouts, payouts.trade
        self._shapes = {k: shape for k, shape in trade.bump_shapes().items() if k in names}
        loadings = trade.market.loadings()
        self._root = np.eye(trade.size) if loadings is None else loadings
        calls = payouts.calls(self._scenario(None))
        tables = tables_of(calls)
        self._changes: dict[str, dict[Value, Array]] = {}
        for name in self._shapes:
            pairs = zip(tables, tables_of(payouts.calls(self._scenario(name))), strict=True)
            changes = {table: (moved.table - table.table) / _SMALL for table, moved in pairs}  # type: ignore[operator]
            self._changes[name] = {table: c for table, c in changes.items() if c.any()}
        moving = {table for changes in self._changes.values() for table in changes}
        drawing = stages_of([call for calls in payouts.noise.calls for call in calls])
        noises = {name for stage in drawing for name in stage.carried}
        self._program = Executable(with_reverse_pass(calls, "value", moving, noises), payouts.dtype)

    def _scenario(self, moved: str | None) -> Scenario:
        """All are made alike, so that their records differ in their numbers alone."""
        market, x0, _ = self.payouts.scenario
        sizes = {k: np.full(shape, _SMALL * (k == moved)) for k, shape in self._shapes.items()}
        ageing, correlated = float(sizes.pop("theta", 0.0)), sizes.pop("cega", None) is not None
        if sizes:
            market, (x0,) = market.bumped(x0[None], sizes)
        if correlated:  # each entry moves by its own number, by which it is known in any table
            labels = 1 + np.arange(self._root.size).reshape(self._root.shape)
            market = market.with_loadings(self._root + _SMALL * (moved == "cega") * labels)
        return Scenario(market, x0, ageing)

    def __call__(
        self, draw: Draw, count: int, shift: Array | None = None, margin: float = 0.0
    ) -> Found:
        """On paths from x0 + shift [path, asset], under a policy that adds `margin` to waiting."""
        deltas = self._program.empty("slope", 1, count)
        given = self.payouts.decisions(draw, count, shift, margin)
        totals = self._program(count, draw, given | {"slope": deltas})
        return Found(deltas[0], {name: self._greek(name, totals) / count for name in self._shapes})

    def _greek(self, name: str, totals: dict[Hashable, Array]) -> Array:
        shape = self._shapes[name]
        parts = [(t, totals[t], c) for t, c in self._changes[name].items() if t in totals]
        if name == "cega":
            return self._cega([(slope, change) for _, slope, change in parts])
        found = np.zeros(shape)
        for table, slope, change in parts:
            # All assets were moved at once: they are the second axis of every table that they move.
            axes = table.detail if isinstance(table.detail, tuple) else change.shape
            terms = np.reshape(slope * change, axes)
            by_asset = terms.swapaxes(0, 1).reshape(math.prod(shape), -1)
            found += by_asset.sum(axis=1).reshape(shape)
        return found

    def _cega(self, parts: list[tuple[Array, Array]]) -> Array:
        """One pair's correlation moves L by dRho L^-1 / 2, as in `Equities.bumped`."""
        in_root = np.zeros(self._root.size + 1)
        for slope, labels in parts:
            np.add.at(in_root, np.rint(labels).astype(int), slope)
        half = in_root[1:].reshape(self._root.shape) @ np.linalg.inv(self._root).T
        return np.asarray(0.5 * (half + half.T) * (1 - np.eye(len(half))))
