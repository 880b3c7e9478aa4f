"""Tables lengthened to a few standard sizes, so that one shape serves many schedules."""

import numpy as np

from deepbsde_tf._backend import Array

NOT_REACHED = 1e6  # years


def capacity(count: int, least: int) -> int:
    """The first of `least`, twice that, and so on, that holds `count`."""
    return max(least, 1 << (count - 1).bit_length())


def lengthened(table: Array, rows: int, filling: float | None = None) -> Array:
    """With more rows, of `filling` or else copies of its last."""
    widths = [(0, rows - len(table))] + [(0, 0)] * (table.ndim - 1)
    if filling is None:
        return np.pad(table, widths, mode="edge")
    return np.pad(table, widths, constant_values=filling)
