"""The shifts of one scenario."""

from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import Real, share

SpotShift = Annotated[Real, Field(gt=-1, le=100), share(3.0)]
VolatilityShift = Annotated[Real, share(1.0)]


class Stress(NamedTuple):
    """The spots move by a share, and the rest is added. The first two may differ by asset."""

    spot: float | Array = 0.0
    volatility: float | Array = 0.0
    rate: float = 0.0
    correlation: float = 0.0

    def alike(self, name: str) -> float:
        """The shift of `name`, for a market that takes one for all its assets."""
        shifts = np.ravel(getattr(self, name))
        if np.ptp(shifts):
            raise InputError(f"{name}: this market takes one shift for all its assets")
        return float(shifts[0])
