"""Dupire's forward equation: the quotes' prices under a local volatility, and their derivatives."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.desk.markets.drift import Drift
from deepbsde_tf.desk.markets.price_grid import PriceGrid
from deepbsde_tf.desk.markets.smile.splines import KNOTS, Slice

_NODES = 300
_STEPS = 24  # to the first maturity, and then for each factor of e in time
_IMPLICIT_STEPS = 3  # Crank-Nicolson alone would keep the payoff's kink ringing


class Dupire:
    """c_T = sigma^2 k^2 c_kk / 2, for calls c on strikes k, both over spot exp(growth)."""

    def __init__(
        self, maturities: Array, strikes: Array, drift: Drift, slices: Sequence[Slice]
    ) -> None:
        self.maturities, self.strikes, self.drift = maturities, strikes, drift
        scales = [piece.scale for piece in slices]
        reach = max(10 * max(scales), 1.5 * np.abs(np.log(strikes / drift.spot)).max())
        self.grid = PriceGrid(_NODES, min(2 * min(scales), reach), reach)
        self.times = self._times()
        self.lengths = np.diff(self.times)
        self.units = drift.spot * np.exp(drift.growth(self.times))
        self.owners = np.searchsorted([piece.maturity for piece in slices[:-1]], self.times[1:])
        middles = 0.5 * np.log(self.units[1:] * self.units[:-1])
        self.bases = [
            slices[owner].basis(slices[owner].u(middle + self.grid.log_k))
            for owner, middle in zip(self.owners, middles, strict=True)
        ]

    def _times(self) -> Array:
        ends = np.unique(self.maturities)
        parts = [ends[0] * np.linspace(0, 1, _STEPS, endpoint=False) ** 2, ends]
        for start, end in pairwise(ends):
            count = int(np.ceil(_STEPS * np.log(end / start)))
            parts.append(np.geomspace(start, end, count + 1)[1:-1])
        paid = self.drift.cash_times
        return np.unique(np.concatenate([*parts, paid[paid < ends[-1]]]))

    def shorten(self, until: float, years: float) -> None:
        """Take so many years evenly out of the steps up to a time, as when today has moved on."""
        early = np.diff(np.minimum(self.times, until))
        self.lengths = self.lengths - years / until * early

    def prices(self, values: Array) -> Array:
        return self.solve(values, derivatives=False)[0]

    def solve(self, values: Array, derivatives: bool = True) -> tuple[Array, Array]:
        """From `values` [slice, knot]: prices [quote], and their Jacobian [quote, slice knot]."""
        grid = self.grid
        found = np.zeros((len(self.strikes), 1 + derivatives * values.size))
        # The calls, and then their derivatives in the values of the slices so far.
        table = np.maximum(1 - grid.k, 0)[:, None]
        for step, (owner, basis) in enumerate(zip(self.owners, self.bases, strict=True)):
            if derivatives and table.shape[1] <= 1 + owner * KNOTS:
                table = np.pad(table, [(0, 0), (0, KNOTS)])
            end = self.times[step + 1]
            variance = self.lengths[step] * np.exp(2 * basis @ values[owner])
            table = self._step(table, variance, basis, 1.0 if step < _IMPLICIT_STEPS else 0.5)
            unit, paid = self.units[step + 1], self.drift.cash[self.drift.cash_times == end].sum()
            if paid:  # (S - D - K)^+ is the call struck at K + D
                table = grid.at(table, grid.k + paid / unit)
            if len(due := np.flatnonzero(self.maturities == end)):
                found[due, : table.shape[1]] = unit * grid.at(table, self.strikes[due] / unit)
        return found[:, 0], found[:, 1:]

    def _step(self, table: Array, variance: Array, basis: Array, implicit: float) -> Array:
        """m = (1 - implicit L)^-1 c is the mean of the calls before and after, weighted."""
        calls, sources = table[:, :1], table.copy()
        if table.shape[1] > 1:
            means = self.grid.implicit_step(calls, implicit * variance)
            sources[:, -KNOTS:] += 2 * (means - calls) * basis
        means = self.grid.implicit_step(sources, implicit * variance)
        return means if implicit == 1 else 2 * means - table
