"""Correlation matrices: their validation and their factors."""

from functools import lru_cache
from typing import Any

import numpy as np

from deepbsde_tf._backend import Array
from deepbsde_tf.errors import InputError

Correlation = float | tuple[tuple[float, ...], ...]
_ROUNDING = 1e-8


def as_matrix(correlation: Correlation, assets: int) -> Array:
    """The full matrix [asset, asset], where a number stands for every pair."""
    if isinstance(correlation, tuple):
        return np.array(correlation)
    return np.where(np.eye(assets, dtype=bool), 1.0, correlation)


def parse_correlation(value: Any) -> Correlation:
    """A number, or a symmetric matrix with a unit diagonal; all entries within [-1, 1]."""
    try:
        matrix = np.asarray(value)
    except ValueError:
        raise InputError("rows must all have the same length") from None
    if matrix.dtype.kind not in "fiu" or matrix.ndim not in (0, 2):
        raise InputError("must be a number or a square matrix of numbers")
    matrix = matrix.astype(float)
    outside = matrix[~(np.abs(matrix) <= 1 + _ROUNDING)]
    if outside.size:
        hint = "; if it is a percentage, divide by 100" if 1 < abs(outside[0]) <= 100 else ""
        raise InputError(f"{outside[0]:g} is not between -1 and 1{hint}")
    if matrix.ndim == 0:
        return float(matrix)
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"must be square, not {matrix.shape[0]} by {matrix.shape[1]}")
    off_unit = np.abs(np.diag(matrix) - 1) > _ROUNDING
    if off_unit.any():
        row = off_unit.argmax()
        raise InputError(f"the diagonal must be 1, but row {row + 1} has {matrix[row, row]:g}")
    unlike_mirror = np.abs(matrix - matrix.T) > _ROUNDING
    if unlike_mirror.any():
        row, column = np.argwhere(unlike_mirror)[0]
        raise InputError(
            f"must be symmetric, but row {row + 1}, column {column + 1} has "
            f"{matrix[row, column]:g} and its mirror has {matrix[column, row]:g}"
        )
    return tuple(map(tuple, matrix.tolist()))


@lru_cache(maxsize=4)
def square_root(correlation: Correlation, assets: int) -> Array | None:
    """The symmetric L with L L^T = rho, which exists for singular rho too; None for rho = I."""
    matrix = as_matrix(correlation, assets)
    if np.array_equal(matrix, np.eye(assets)):
        return None
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -_ROUNDING * assets:
        raise InputError(
            f"correlation: no assets can be correlated so: the matrix has the negative "
            f"eigenvalue {values[0]:.4g}"
        )
    values = np.where(values > _ROUNDING, values, 0.0)
    return unit_rows((vectors * np.sqrt(values)) @ vectors.T)


def unit_rows(loadings: Array) -> Array:
    """Scale each row to length one."""
    return loadings / np.linalg.norm(loadings, axis=1, keepdims=True)
