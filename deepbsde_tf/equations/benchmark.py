"""The base class of the equations that a file can name."""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from deepbsde_tf.core.backend import Array, Tensor
from deepbsde_tf.core.limits import MAX_ASSETS
from deepbsde_tf.core.parameters import Listed, Parameters, Positive, Real, Whole
from deepbsde_tf.equations.equation import Equation

Dimension = Annotated[Whole, Field(ge=1, le=MAX_ASSETS)]
Side = Annotated[tuple[Real, ...], Listed]


class Benchmark(Parameters, Equation):
    """An equation in `dim` dimensions whose state starts at `start` in each of them."""

    dim: Dimension = 100
    total_time: Positive = 1.0
    start: Real = 0.0
    region: tuple[Side, Side] | None = None
    noise_scale: ClassVar[float] = 1.0

    @property
    def x0(self) -> Array:
        return np.full(self.dim, self.start)

    @property
    def maturity(self) -> float:
        return self.total_time

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.noise_scale
