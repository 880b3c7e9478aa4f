"""Correlation matrices: their validation, their repair and their factors."""

from typing import Any

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import percent

Correlation = float | tuple[tuple[float, ...], ...]
NOISE = 1e-6  # entries this close are the same: they may have been stored in float32
_ROUNDING = 1e-8  # an eigenvalue this close to zero is zero
_REPAIR_STEPS = 100


def as_matrix(correlation: Correlation, assets: int) -> Array:
    """The full matrix [asset, asset], where a number stands for every pair."""
    if isinstance(correlation, tuple):
        return np.array(correlation)
    return np.where(np.eye(assets, dtype=bool), 1.0, correlation)


def parse_correlation(value: Any) -> Correlation:
    """A number, or a symmetric matrix with a unit diagonal; all entries within [-1, 1]."""
    try:
        matrix = np.asarray(percent(value))
        if matrix.dtype.kind == "U" and matrix.ndim == 2:
            matrix = np.array([[percent(entry) for entry in row] for row in value])
    except ValueError:
        raise InputError("rows must all have the same length") from None
    if matrix.dtype.kind not in "fiu" or matrix.ndim not in (0, 2):
        raise InputError("must be a number or a square matrix of numbers")
    matrix = matrix.astype(float)
    outside = matrix[~(np.abs(matrix) <= 1 + NOISE)]
    if outside.size:
        hint = "; if it is a percentage, divide by 100" if 1 < abs(outside[0]) <= 100 else ""
        raise InputError(f"{outside[0]:g} is not between -1 and 1{hint}")
    if matrix.ndim == 0:
        return float(np.clip(matrix, -1, 1))
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"must be square, not {matrix.shape[0]} by {matrix.shape[1]}")
    off_unit = np.abs(np.diag(matrix) - 1) > NOISE
    if off_unit.any():
        row = off_unit.argmax()
        raise InputError(
            f"the diagonal must be 1, but row {row + 1} has {matrix[row, row]:g}; if this is a "
            "covariance matrix, divide each entry by its two standard deviations"
        )
    unlike_mirror = np.abs(matrix - matrix.T) > NOISE
    if unlike_mirror.any():
        row, column = np.argwhere(unlike_mirror)[0]
        raise InputError(
            f"must be symmetric, but row {row + 1}, column {column + 1} has "
            f"{matrix[row, column]:g} and its mirror has {matrix[column, row]:g}"
        )
    if max(np.abs(matrix - matrix.T).max(), np.abs(np.diag(matrix) - 1).max()) > _ROUNDING:
        matrix = np.clip(0.5 * (matrix + matrix.T), -1, 1)
        np.fill_diagonal(matrix, 1.0)
    return as_tuples(matrix)


def as_tuples(matrix: Array) -> Correlation:
    return tuple(map(tuple, matrix.tolist()))


def made_valid(
    correlation: Correlation, assets: int, repair: bool
) -> tuple[Correlation, list[str]]:
    """The correlation, or the nearest valid one with a note, if rounding or `repair` allows."""
    matrix = as_matrix(correlation, assets)
    lowest = np.linalg.eigvalsh(matrix)[0] if np.count_nonzero(matrix) > assets else 1.0
    if lowest >= -_ROUNDING * assets:
        return correlation, []
    # The entries' last decimal; a matrix of round tenths is taken to be good to two.
    places = next((k for k in range(2, 7) if np.allclose(matrix, matrix.round(k), 0, 1e-12)), 6)
    rounding = 10.0**-places if isinstance(correlation, tuple) else 0.0
    if repair or lowest > -rounding * assets:
        valid = nearest(matrix)
        moved = np.abs(valid - matrix).max()
        if repair or moved <= rounding:
            cause = "was not valid" if moved > rounding else "was invalid only by its rounding"
            return as_tuples(valid), [
                f"The correlation matrix {cause} (its lowest eigenvalue was {lowest:.2g}), and was "
                f"repaired: no entry moved by more than {moved:.2g}."
            ]
    raise InputError(
        f"correlation: no assets can be correlated so: the matrix has the negative eigenvalue "
        f"{lowest:.4g}; fix it, or set repair_correlation = true to take the nearest valid one"
    )


def nearest(matrix: Array) -> Array:
    """The nearest correlation matrix, by Higham's (2002) alternating projections."""
    unit, correction = matrix, np.zeros_like(matrix)
    for _ in range(_REPAIR_STEPS if len(matrix) < 300 else _REPAIR_STEPS // 5):
        values, vectors = np.linalg.eigh(unit - correction)
        definite = (vectors * np.maximum(values, 0)) @ vectors.T
        correction, unit = definite - (unit - correction), definite.copy()
        np.fill_diagonal(unit, 1.0)
        if np.abs(np.diag(definite) - 1).max() < 1e-9:
            break
    scale = np.diag(definite) ** -0.5  # makes the last iterate valid, however far it has come
    valid: Array = np.clip(0.5 * (definite + definite.T) * np.outer(scale, scale), -1, 1)
    np.fill_diagonal(valid, 1.0)
    return valid


def square_root(correlation: Correlation, assets: int) -> tuple[Array | None, float]:
    """The symmetric L with L L^T = rho, or None for rho = I; and rho's lowest eigenvalue."""
    matrix = as_matrix(correlation, assets)
    if np.array_equal(matrix, np.eye(assets)):
        return None, 1.0
    values, vectors = np.linalg.eigh(matrix)
    values = np.where(values > _ROUNDING, values, 0.0)
    return unit_rows((vectors * np.sqrt(values)) @ vectors.T), float(values[0])


def unit_rows(loadings: Array) -> Array:
    """Scale each row to length one."""
    return loadings / np.linalg.norm(loadings, axis=1, keepdims=True)
