"""Nodes for u_t = sigma^2 k^2 u_kk / 2, where k is a price or a strike over the forward."""

import numpy as np
import scipy

from deepbsde_tf.core.backend import Array
from deepbsde_tf.desk.kernel.native import library

_WIDE = 8  # columns


class PriceGrid:
    """ln k runs to +-`reach`, most finely within `dense` of the middle node, which is k = 1.

    Differences are in k itself, so a forward stays exact. Tables are [node, column].
    """

    def __init__(self, intervals: int, dense: float, reach: float) -> None:
        self.log_k = dense * np.sinh(np.linspace(-1, 1, intervals + 1) * np.arcsinh(reach / dense))
        self.k = np.exp(self.log_k)
        below, above = np.diff(self.k)[:-1], np.diff(self.k)[1:]
        scale = self.k[1:-1] ** 2 / (below + above)
        self._down, self._up = np.pad(scale / below, 1), np.pad(scale / above, 1)

    def implicit_step(self, table: Array, variance: Array, once: bool = False) -> Array:
        """(1 - L)^-1 table, with L = variance k^2 d_kk / 2. The two ends stay as they are.

        A narrow table, or one that is stepped through only `once`, is not worth compiling for.
        """
        down, up = variance * self._down, variance * self._up
        lower, middle, upper = -down[1:], 1 + down + up, -up[:-1]
        if once or table.shape[1] < _WIDE:
            return np.asarray(scipy.linalg.lapack.dgtsv(lower, middle, upper, table)[3])
        solution = np.array(table, order="C")
        library.routine("tridiagonal", "float64")(lower, middle, upper, solution, *table.shape)
        return solution

    def at(self, table: Array, points: Array) -> Array:
        """Rows [point, column], by the cubic through the four nearest nodes."""
        points = np.clip(points, self.k[0], self.k[-1])
        first = np.clip(np.searchsorted(self.k, points) - 2, 0, len(self.k) - 4)
        nodes = self.k[first[:, None] + np.arange(4)]
        rows = np.zeros((len(points), table.shape[1]))
        for own in range(4):
            others = np.delete(nodes, own, axis=1)
            weights = np.prod((points[:, None] - others) / (nodes[:, [own]] - others), axis=1)
            rows += weights[:, None] * table[first + own]
        return rows
