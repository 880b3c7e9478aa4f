"""The order in the step at which one method's error falls."""

from typing import NamedTuple

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.parameters import Plain

_CLEAR = 2  # Standard errors, by which an error must stand out for its size to count.
_ORDERS = np.arange(-3995, 8000, 10) / 1000  # Those that are tried; 0 is not among them.


class Convergence(NamedTuple):
    """Errors [grid], from coarse to fine. With no reference, they are changes to the next grid."""

    h: Array
    next_h: Array  # The step that each is compared with, which is 0 for a reference.
    errors: Array
    noise: Array

    @classmethod
    def of(cls, rows: list[Plain]) -> "Convergence":
        """From one method's rows of a study. Grids on which every run failed are left out."""
        known = sorted((r for r in rows if r["h"]), key=lambda r: (r["component"], -r["h"]))
        name = "error" if "error" in rows[0] else "price"
        h, values, noise = (
            np.reshape([row[key] for row in known], (rows[-1]["component"], -1)).T
            for key in ("h", name, "std_error")
        )
        h, next_h = h[:, 0], 0 * h[:, 0]
        if name == "price":
            h, next_h = h[:-1], h[1:]
            values, noise = np.diff(values, axis=0), np.hypot(noise[1:], noise[:-1])
        return cls(h, next_h, np.linalg.norm(values, axis=1), np.linalg.norm(noise, axis=1))

    @property
    def order(self) -> float | None:
        """p in error = C (h^p - next_h^p), by least squares in logarithms; None from one error."""
        h, next_h, errors, _ = (part[(self.errors > 0) & (self.h > self.next_h)] for part in self)
        if len(np.unique(h)) < 2:
            return None
        if not next_h.any():
            return float(np.polyfit(np.log(h), np.log(errors), 1)[0])
        changes = np.abs(h ** _ORDERS[:, None] - next_h ** _ORDERS[:, None])
        return float(_ORDERS[np.log(errors / changes).var(axis=1).argmin()])

    @property
    def is_noisy(self) -> bool:
        """Whether there is an order, and some error behind it is within its noise."""
        return self.order is not None and not np.all(self.errors > _CLEAR * self.noise)
