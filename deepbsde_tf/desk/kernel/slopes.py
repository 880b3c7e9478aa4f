"""First-order Greeks from one reverse pass.

The pass gives the payouts' derivatives in the start and in the program's tables: growth, discount
factors, splines and the rest. A Greek is those times the tables' own change, which a second record
shows, made on a market that has moved a little. That record is NumPy's work, and takes no paths.
Where a Greek moves the splines alone, the market's own chain rule takes it to the quotes.
"""

import math
from collections.abc import Collection, Iterator
from types import EllipsisType
from typing import NamedTuple

import numpy as np

from deepbsde_tf.core import pillars
from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.recorded.values import Value
from deepbsde_tf.desk.kernel.payouts import Payouts, Scenario
from deepbsde_tf.desk.kernel.program.executable import Draw, Executable
from deepbsde_tf.desk.kernel.program.reverse import stages_of, tables_of, with_reverse_pass

_SMALL = 1e-7  # a move; in time it is within `curves.slack`, and so crosses no knot
Move = tuple[str, tuple[EllipsisType | int, ...]]  # a Greek, and which of its entries


class Found(NamedTuple):
    deltas: Array  # [path, asset]
    means: dict[str, Array]  # of the other Greeks


class Slopes:
    """Of `payouts`: delta, and those of the `names` that the trade has."""

    def __init__(self, payouts: Payouts, names: Collection[str]) -> None:
        self.payouts, trade = payouts, payouts.trade
        shapes = {k: shape for k, shape in trade.risk_shapes().items() if k in names}
        self._fitted = [name for name in shapes if trade.market.moves_fit_alone(name)]
        self._shapes = {name: shape for name, shape in shapes.items() if name not in self._fitted}
        loadings = trade.market.loadings()
        self._root = np.eye(trade.size) if loadings is None else loadings
        calls = payouts.calls(self._scenario(None))
        tables = tables_of(calls)
        self._changes: dict[Move, dict[Value, Array]] = {}
        for move in self._moves():
            pairs = zip(tables, tables_of(payouts.calls(self._scenario(move))), strict=True)
            changes = {table: (moved.table - table.table) / _SMALL for table, moved in pairs}  # type: ignore[operator]
            self._changes[move] = {table: c for table, c in changes.items() if c.any()}
        self._splines = [table for table in tables if self._fitted and _is_spline(table)]
        moving = {table for changes in self._changes.values() for table in changes}
        drawing = stages_of([call for calls in payouts.noise.calls for call in calls])
        noises = {name for stage in drawing for name in stage.carried}
        moving |= set(self._splines)
        self._program = Executable(with_reverse_pass(calls, "value", moving, noises), payouts.dtype)

    def _moves(self) -> Iterator[Move]:
        """One record moves all assets at once, and one bucket of each."""
        for name in self._shapes:
            if name not in pillars.NAMES:
                yield name, (...,)
                continue
            places = self.payouts.trade.bucket_places(name)
            for place in np.argwhere(places.any(axis=0) if places.ndim > 1 else places).tolist():
                yield name, (..., *place)

    def _scenario(self, move: Move | None) -> Scenario:
        """All are made alike, so that their records differ in their numbers alone."""
        market, x0, _ = self.payouts.scenario
        sizes = {name: np.zeros(shape) for name, shape in self._shapes.items()}
        if move is not None:
            sizes[move[0]][move[1]] = _SMALL
        ageing, correlation = float(sizes.pop("theta", 0.0)), sizes.pop("cega", None)
        if sizes:
            market, (x0,) = market.bumped(x0[None], sizes)
        if correlation is not None:  # each entry moves by a number by which any table shows it
            labels = 1 + np.arange(self._root.size).reshape(self._root.shape)
            market = market.with_loadings(self._root + correlation * labels)
        return Scenario(market, x0, ageing)

    def __call__(
        self, draw: Draw, count: int, shift: Array | None = None, margin: float = 0.0
    ) -> Found:
        """On paths from x0 + shift [path, asset], under a policy that adds `margin` to waiting."""
        deltas = self._program.empty("slope", 1, count)
        given = self.payouts.decisions(draw, count, shift, margin)
        totals = self._program(count, draw, given | {"slope": deltas})
        sums = {name: np.zeros(shape) for name, shape in self._shapes.items()}
        for (name, place), changes in self._changes.items():
            parts = [(table, totals[table], c) for table, c in changes.items() if table in totals]
            if name == "cega":
                sums[name] = self._cega([(slope, change) for _, slope, change in parts])
            else:
                sums[name][place] = _by_asset(parts, sums[name][place].shape)
        in_splines = sum(totals[table] for table in self._splines if table in totals)
        market = self.payouts.trade.market
        sums |= market.quote_sensitivities(self._fitted, in_splines) if self._fitted else {}
        return Found(deltas[0], {name: total / count for name, total in sums.items()})

    def _cega(self, parts: list[tuple[Array, Array]]) -> Array:
        """One pair's correlation moves L by dRho L^-1 / 2, as in `Equities.bumped`."""
        in_root = np.zeros(self._root.size + 1)
        for slope, labels in parts:
            np.add.at(in_root, np.rint(labels).astype(int), slope)
        half = in_root[1:].reshape(self._root.shape) @ np.linalg.inv(self._root).T
        return np.asarray(0.5 * (half + half.T) * (1 - np.eye(len(half))))


def _by_asset(parts: list[tuple[Value, Array, Array]], shape: tuple[int, ...]) -> Array:
    """The sum of slopes times changes. Assets are the second axis of every table that they move."""
    found = np.zeros(math.prod(shape))
    for table, slope, change in parts:
        first = table.detail[0] if isinstance(table.detail, tuple) else len(change)
        axes = first, len(found), -1
        found += np.einsum("tak,tak->a", slope.reshape(axes), change.reshape(axes))
    return found.reshape(shape)


def _is_spline(table: Value) -> bool:
    """Whether paths look it up as a whole, and it is no matrix."""
    return isinstance(table.detail, tuple) and len(table.detail) > 2
