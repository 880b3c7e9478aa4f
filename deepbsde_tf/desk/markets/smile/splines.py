"""ln sigma(t, y) for the log price y: constant in t on each slice, and a cubic spline in y.

A spline's cells are even in u = asinh((y - centre) / scale), and so narrow near the money and wide
in the wings. It is flat beyond them. The fit and the paths read the same polynomials.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.backend import Array, Tensor
from deepbsde_tf.desk.markets.backward_equation import Variance
from deepbsde_tf.desk.markets.curves import piece_at

CELLS = 24
KNOTS = CELLS - 1  # free values of a slice: the outer three at each end are tied, to end flat
_TIES = np.eye(KNOTS)[np.clip(np.arange(CELLS + 3) - 2, 0, KNOTS - 1)]
_B_SPLINE = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_POWERS = np.stack([_B_SPLINE @ _TIES[cell : cell + 4] for cell in range(CELLS)])
_FARTHEST = 500.0  # scales from the centre, beyond which float32 would lose u
_LARGEST_SKEW = 0.1  # of the coefficient of e^2 in a step; its mean exists below 1/2
_LARGEST_CORRECTION = 0.3  # of a step's deviation, where the step is too long for its expansion


@dataclass(frozen=True)
class Slice:
    """Where the cells of one slice lie. It lasts until `maturity`."""

    maturity: float
    centre: float
    scale: float
    lowest: float  # the u at which the first cell begins
    width: float  # of a cell, in u

    @classmethod
    def covering(cls, maturity: float, centre: float, scale: float, y: Array) -> "Slice":
        """With cells from somewhat below the log strikes y, and the money, to somewhat above."""
        u = np.arcsinh(np.append((y - centre) / scale, [-1, 1]))
        reach = np.arcsinh(_FARTHEST)
        low, high = np.clip([u.min() - 1, u.max() + 1], -reach, reach)
        return cls(maturity, centre, scale, low, (high - low) / CELLS)

    @property
    def knots(self) -> Array:
        """The u about which each free value acts: [knot]."""
        return self.lowest + self.width * np.arange(1, KNOTS + 1)

    def u(self, y: Array) -> Array:
        return np.asarray(np.arcsinh((y - self.centre) / self.scale))

    def log_volatility(self, y: Array, cubics: Array) -> Array:
        """From the slice's `cubics_of`."""
        place = np.clip((self.u(y) - self.lowest) / self.width, 0, CELLS - 1e-9)
        (a, b, c, d), p = cubics[place.astype(int)].T, place % 1
        return np.asarray(a + p * (b + p * (c + p * d)))

    def basis(self, u: Array) -> Array:
        """[u, knot]: ln sigma is this times the slice's values."""
        place = np.clip((u - self.lowest) / self.width, 0, CELLS - 1e-9)
        powers = np.vander(place % 1, 4, increasing=True)
        return np.asarray(np.einsum("up,upk->uk", powers, _POWERS[place.astype(int)]))


def cubics_of(values: Array) -> Array:
    """[..., knot] -> [..., cell, 4]: each cell's polynomial, lowest power first."""
    return np.tensordot(values, _POWERS, axes=(-1, -1))


def in_knots(slopes: Array) -> Array:
    """Its transpose: derivatives in the cubics, as derivatives in the values."""
    return np.tensordot(slopes, _POWERS, axes=2)


def variance_of(slices: Sequence[Slice], cubics: Array) -> Variance:
    """The integral of sigma^2 between two times, at log prices y."""
    edges = np.array([0.0, *(piece.maturity for piece in slices[:-1]), np.inf])

    def variance(start: float, end: float, y: Array) -> Array:
        lengths, total = np.diff(np.clip(edges, start, end)), np.zeros_like(y)
        for place in np.flatnonzero(lengths).tolist():
            total += lengths[place] * np.exp(2 * slices[place].log_volatility(y, cubics[place]))
        return total

    return variance


class SplineTable(NamedTuple):
    """All assets' splines as compiled code reads them: arrays or tensors."""

    starts: Tensor  # [slice]: times
    cells: Tensor  # [slice, asset, 4]: a `Slice`'s centre, scale, lowest and width
    cubics: Tensor  # [slice, asset, cell, 4]

    def _log_volatility(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """f = ln sigma, f_y and f_yy: each [row, asset]."""
        piece = piece_at(self.starts, t, y)
        cells = ops.take(like(self.cells, y), piece)
        centre, scale, lowest, width = (cells[..., k] for k in range(4))
        z = ops.clip((y - centre) * (1 / scale), -_FARTHEST, _FARTHEST)
        root = ops.sqrt(1 + z * z)
        place = ops.clip(ops.log(z + root) * (1 / width) - lowest / width, 0.0, CELLS - 1e-3)
        (a, b, c, d), p = cubic_at(self.cubics, piece, place)
        # Horner's rule, for the cubic and its derivatives at once.
        inner = c + p * d
        outer, middle = b + p * inner, inner + p * d
        inverse = 1 / root
        place_y = inverse * (1 / (width * scale))
        slope = (outer + p * middle) * place_y
        bend = (2 * (middle + p * d) * place_y - slope * z * width * inverse) * place_y
        return a + p * outer, slope, bend

    def volatility(self, t: Tensor, y: Tensor) -> Tensor:
        """sigma [row, asset] at log prices y."""
        return ops.exp(self._log_volatility(t, y)[0])

    def log_noise(self, t: Tensor, h: Tensor, y: Tensor, growth: Tensor, e: Tensor) -> Tensor:
        """The Taylor step of weak order two (Kloeden and Platen 1992, 14.2), less the `growth`.

        With v = sigma^2 h, it is `quadratic_noise` of b = v f_y / 2 and
        a = sqrt(v) (1 + f_y (growth - 3 v / 2) / 2 + v (f_yy + f_y^2) / 4).
        """
        log_sigma, slope, bend = self._log_volatility(t, y)
        deviation = ops.exp(log_sigma) * ops.sqrt(h)
        v = deviation * deviation
        correction = slope * (0.5 * growth - 0.75 * v) + 0.25 * v * (bend + slope * slope)
        correction = ops.clip(correction, -_LARGEST_CORRECTION, _LARGEST_CORRECTION)
        return quadratic_noise(deviation * (1 + correction), 0.5 * v * slope, e)


def cubic_at(cubics: Tensor, piece: Tensor, place: Tensor) -> tuple[list[Tensor], Tensor]:
    """The coefficients of the cell at each `place` [row, asset], and how far into it that is."""
    assets, cells = cubics.shape[1:3]
    first = (like(piece, place)[:, None] * assets + like(np.arange(assets), place)) * cells
    cell = ops.floor(place)
    return ops.look_up(like(cubics, place), first + cell), place - cell


def quadratic_noise(a: Tensor, b: Tensor, e: Tensor) -> Tensor:
    """a e + b e^2 - ln E[exp(a e + b e^2)], whose exponential has a mean of exactly 1."""
    b = ops.clip(b, -_LARGEST_SKEW, _LARGEST_SKEW)
    # ln(1 - 2 b) / 2 = -atanh(z), by its series: XLA's log1p makes the whole step thrice as slow.
    z = b / (1 - b)
    s = z * z
    half_log = -z * (1 + s * (1 / 3 + s * (1 / 5 + s * (1 / 7 + s / 9))))
    return (a + b * e) * e - 0.5 * a * a / (1 - 2 * b) + half_log
