"""Means over groups of swept paths, with a control variate whose mean is zero."""

from dataclasses import dataclass

import numpy as np

from deepbsde_tf._backend import Array


@dataclass(frozen=True)
class Moments:
    """Of a value and its control. The control's coefficient is fitted by least squares.

    Where a heavy tail of the price is that of the value too, the largest paths decide the fit, and
    so the tail is taken out whole: a call is priced as its put is.
    """

    means: Array  # [group, 2]
    products: Array  # [2, 2]: their means over all paths
    count: int  # of the paths

    @classmethod
    def of(cls, pairs: Array) -> "Moments":
        """From [group, 2, path]."""
        count = pairs.shape[0] * pairs.shape[2]
        return cls(pairs.mean(axis=2), np.einsum("gip,gjp->ij", pairs, pairs) / count, count)

    def __add__(self, other: "Moments") -> "Moments":
        """With more paths in each group."""
        count = self.count + other.count
        share = other.count / count
        return Moments(
            self.means + share * (other.means - self.means),
            self.products + share * (other.products - self.products),
            count,
        )

    def _fit(self) -> tuple[float, float]:
        """The coefficient, and the variance that it leaves to one path."""
        mean = self.means.mean(axis=0)
        (value, both), (_, control) = self.products - np.outer(mean, mean)
        coefficient = both / control if control > 0 else 0.0
        return coefficient, max(value - coefficient * both, 0.0)

    @property
    def controlled_means(self) -> Array:
        """[group]"""
        return self.means[:, 0] - self._fit()[0] * self.means[:, 1]

    @property
    def variance(self) -> float:
        return self._fit()[1]
