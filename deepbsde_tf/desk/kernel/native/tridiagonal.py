"""Thomas's algorithm for many right-hand sides at once, which LAPACK takes one after another."""

from typing import Any

from numba import carray, cfunc, from_dtype, types
from numpy import dtype as numpy_dtype


def build(dtype: str) -> Any:
    reals = types.CPointer(from_dtype(numpy_dtype(dtype)))

    @cfunc(types.void(reals, reals, reals, reals, types.intp, types.intp), error_model="numpy")
    def solve(lower: Any, middle: Any, upper: Any, right: Any, rows: int, columns: int) -> None:
        """In place: `right` [row, column] becomes the solution, and `middle` is used up."""
        table = carray(right, (rows, columns))
        middle[0] = 1 / middle[0]
        for row in range(1, rows):
            factor = lower[row - 1] * middle[row - 1]
            middle[row] = 1 / (middle[row] - factor * upper[row - 1])
            for column in range(columns):
                table[row, column] -= factor * table[row - 1, column]
        for column in range(columns):
            table[rows - 1, column] *= middle[rows - 1]
        for back in range(2, rows + 1):
            row = rows - back
            above, inverse = upper[row], middle[row]
            for column in range(columns):
                table[row, column] = (table[row, column] - above * table[row + 1, column]) * inverse

    return solve
