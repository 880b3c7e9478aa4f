"""The pillars of bucketed risk, and the rows in which a result states it."""

from collections.abc import Sequence

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.parameters import Plain

MATURITIES = (1 / 12, 0.25, 0.5, 1.0, 2.0, 3.0, 5.0, 10.0)
MONEYNESS = (0.5, 0.7, 0.8, 0.9, 1.0, 1.1, 1.3)  # the strike over the spot
GRID = len(MATURITIES), len(MONEYNESS)
NAMES = ("vega_buckets", "rho_buckets")


def as_rows(values: Array, errors: Array, assets: Sequence[str]) -> list[Plain]:
    """Return the rows of rho's [maturity], or of vega's [asset, maturity, moneyness or 1]."""
    axes: Plain = {"maturity": MATURITIES}
    if values.ndim > 1:
        axes = {"asset": assets, **axes, "moneyness": MONEYNESS if values.shape[2] > 1 else [None]}
    return [
        {name: labels[k] for (name, labels), k in zip(axes.items(), place, strict=True)}
        | {"value": float(values[place]), "std_error": float(errors[place])}
        for place in np.ndindex(values.shape)
    ]


def from_rows(rows: Sequence[Plain]) -> tuple[Array, Array]:
    """The values and their errors."""
    strikes = 1 if rows[0].get("moneyness") is None else GRID[1]
    shape = (-1, GRID[0], strikes) if "asset" in rows[0] else (-1,)
    values, errors = np.transpose([(row["value"], row["std_error"]) for row in rows])
    return values.reshape(shape), errors.reshape(shape)


def strike_labels(rows: Sequence[Plain]) -> list[str]:
    """Return the headings of the strikes in these rows of vega."""
    return ["any strike"] if rows[0]["moneyness"] is None else [f"{m:.0%}" for m in MONEYNESS]
