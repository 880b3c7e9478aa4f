"""Means over groups of paths, with control variates whose means are zero."""

from dataclasses import dataclass

import numpy as np

from deepbsde_tf.core.backend import Array

_FEWEST_GROUPS = 8  # to fit a coefficient to


@dataclass
class Moments:
    """Of a value and its controls, whose coefficients are fitted by least squares.

    Where a heavy tail of the price is that of the value too, the largest paths decide the fit, and
    so the tail is taken out whole: a call is priced as its put is.
    """

    sums: dict[int, Array]  # by group: [1 + control]
    products: Array  # [1 + control, 1 + control]: their sums over all paths
    count: int  # of the paths; all groups have as many

    @classmethod
    def of(cls, group: int, values: Array) -> "Moments":
        """From [path, 1 + control]."""
        columns = np.ascontiguousarray(values.T, float)
        with np.errstate(all="ignore"):
            products = np.einsum("ip,jp->ij", columns, columns)
            return cls({group: columns.sum(axis=1)}, products, len(values))

    @classmethod
    def empty(cls) -> "Moments":
        return cls({}, np.zeros(1), 0)

    def add(self, other: "Moments") -> None:
        for group, sums in other.sums.items():
            self.sums[group] = self.sums.get(group, 0) + sums
        self.products, self.count = self.products + other.products, self.count + other.count

    def _fit(self) -> tuple[Array, float]:
        """The coefficients, and the variance that they leave to one path."""
        mean = np.sum(list(self.sums.values()), axis=0) / self.count
        covariance = self.products / self.count - np.outer(mean, mean)
        both, controls = covariance[1:, 0], covariance[1:, 1:]
        coefficients = np.linalg.lstsq(controls, both, rcond=1e-9)[0] if len(both) else both
        return coefficients, max(covariance[0, 0] - coefficients @ both, 0.0)

    @property
    def controlled_means(self) -> Array:
        """[group]: their mean is the estimate, and their spread gives its error."""
        means = np.array(list(self.sums.values())) * len(self.sums) / self.count
        control = means[:, 1:] @ self._fit()[0]
        return _refitted(means[:, 0] - control, control)

    @property
    def variance(self) -> float:
        return self._fit()[1]


def _refitted(values: Array, control: Array) -> Array:
    """The groups' means, with one more coefficient that is fitted to those means.

    Sobol points even out the bulk of a value but not a heavy tail, so the paths' coefficients leave
    some tail, which a sample seldom shows (Hickernell, Lemieux and Owen 2005). The spread that is
    returned is the jackknife's, and so includes the error of this fit.
    """
    count = len(values)
    if count < _FEWEST_GROUPS or not control.any():
        return values

    def intercept(kept: Array) -> float:
        x, y = control[kept] - control[kept].mean(), values[kept]
        return float(y.mean() - control[kept].mean() * (x @ y) / max(x @ x, 1e-300))

    without = np.array([intercept(kept) for kept in ~np.eye(count, dtype=bool)])
    return np.asarray(intercept(np.ones(count, bool)) - (count - 1) * (without - without.mean()))
