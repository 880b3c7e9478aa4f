"""Jumps of prices after Merton (1976), for the models that have a diffusion of their own."""

import math
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core.arithmetic import last_sum, like
from deepbsde_tf.core.backend import Tensor
from deepbsde_tf.core.errors import InputError, within
from deepbsde_tf.core.limits import MAX_JUMP_KINDS, MAX_JUMP_RATE
from deepbsde_tf.core.parameters import Listed, Parameters, Real, built, one_each, share
from deepbsde_tf.desk.markets.normal_tail import upper_tail

# A substep expects so many jumps of one kind at most, and then has more than `_MOST_IN_A_STEP`
# with a chance below 1e-9.
_EXPECTED_IN_A_STEP, _MOST_IN_A_STEP = 0.25, 7
_Rate = Annotated[Real, Field(ge=0, le=MAX_JUMP_RATE)]
_Mean = Annotated[Real, Field(ge=-10, le=1), share(3.0)]
_Deviation = Annotated[Real, Field(ge=0, le=1), share(1.5)]


class Jumps(Parameters):
    """At this `rate` a year, a price is multiplied by J. ln J is normal, and the drift makes up.

    Each number may be a list, with one for each asset. `common` jumps hit all assets at once, with
    one normal number, and so have one rate.
    """

    rate: Annotated[tuple[_Rate, ...], Field(min_length=1), Listed]
    mean: Annotated[tuple[_Mean, ...], Field(min_length=1), Listed]
    deviation: Annotated[tuple[_Deviation, ...], Field(min_length=1), Listed] = (0.0,)
    common: bool = False

    @model_validator(mode="after")
    def _have_one_rate_if_common(self) -> Self:
        if self.common and len(set(self.rate)) > 1:
            raise InputError("rate: common jumps have one rate; give one number")
        return self

    def of_assets(self, places: list[int]) -> Self:
        lists = {k: v for k, v in self if isinstance(v, tuple) and len(v) > 1}
        return self.replace(**{k: [v[place] for place in places] for k, v in lists.items()})


def as_jumps(given: Any) -> tuple[Jumps, ...] | None:
    """Read a market's `jumps`: a table, or a list of them."""
    listed = [given] if isinstance(given, dict | Jumps) else given or ()
    if not isinstance(listed, list | tuple) or len(listed) > MAX_JUMP_KINDS:
        raise InputError(
            f"must be a list of at most {MAX_JUMP_KINDS} tables such as "
            "{ rate = 0.5, mean = -0.1, deviation = 0.2 }"
        )
    found = []
    for place, entry in enumerate(listed, start=1):
        with within(f"entry {place}: "):
            found.append(built(Jumps, entry or {}))
    return tuple(found) or None


class JumpKind(NamedTuple):
    """The numbers of one entry, as arrays or tensors."""

    rate: Tensor  # [asset], or [1] if the jumps are common.
    mean: Tensor  # [asset].
    deviation: Tensor  # [asset].
    common: bool

    def counts(self, h: Tensor, normals: Tensor) -> Tensor:
        """Return Poisson numbers for a step of length h, by the tails of normal ones."""
        expected = ops.by_row(h) * like(self.rate, normals)
        chances = [ops.exp(-expected) * expected]
        for count in range(2, _MOST_IN_A_STEP + 1):
            chances.append(chances[-1] * expected / count)
        uniform, tail, found = upper_tail(normals), 0.0, 0.0
        for chance in reversed(chances):
            tail = tail + chance
            found = found + like(uniform < tail, normals)
        return found


class JumpLaw(NamedTuple):
    """All of a market's jumps. The methods are those of `Dynamics`."""

    kinds: tuple[JumpKind, ...]
    compensator: Tensor  # [asset]: the sum of rate (E[J] - 1).
    rates: Tensor  # [2]: of the common jumps, and of all the others.
    assets: int

    @classmethod
    def of(cls, jumps: tuple[Jumps, ...] | None, assets: int) -> "JumpLaw | None":
        """Return None if nothing ever jumps."""
        kinds, compensator, rates = [], np.zeros(assets), np.zeros(2)
        for place, each in enumerate(jumps or (), start=1):
            with within(f"jumps: entry {place}: "):
                names = "rate", "mean", "deviation"
                rate, mean, deviation = (
                    np.array(one_each(k, getattr(each, k), assets, "assets"), float) for k in names
                )
            compensator += rate * np.expm1(mean + deviation**2 / 2)
            if rate.any():
                kinds.append(
                    JumpKind(rate[: 1 if each.common else None], mean, deviation, each.common)
                )
                rates[1 - each.common] += kinds[-1].rate.sum()
        return cls(tuple(kinds), compensator, rates, assets) if kinds else None

    def noise(self) -> int:
        return sum(2 if kind.common else 2 * self.assets for kind in self.kinds)

    def fewest_steps(self, maturity: float) -> int:
        fastest = max(float(kind.rate.max()) for kind in self.kinds)
        return math.ceil(maturity * fastest / _EXPECTED_IN_A_STEP)

    def traits(self) -> list[Tensor]:
        """Return the mean and the variance [asset] that jumps add to a log price in a year."""
        return [
            sum(kind.rate * kind.mean for kind in self.kinds),
            sum(kind.rate * (kind.mean**2 + kind.deviation**2) for kind in self.kinds),
        ]

    def drawn(self, h: Tensor, normals: Tensor) -> Tensor:
        logs, counts, first = 0.0, [ops.filled(0.0, normals[:, :1])] * 2, 0
        for kind in self.kinds:
            width = 1 if kind.common else self.assets
            count = kind.counts(h, normals[:, first : first + width])
            size = ops.sqrt(count) * normals[:, first + width : first + 2 * width]
            logs = logs + count * like(kind.mean, normals) + size * like(kind.deviation, normals)
            counts[not kind.common] = counts[not kind.common] + last_sum(count)[:, None]
            first += 2 * width
        return ops.concat([logs, *counts])

    def jumped(self, h: Tensor, x: Tensor, marks: Tensor) -> Tensor:
        factors = ops.exp(marks[:, : self.assets] - ops.by_row(h) * like(self.compensator, x))
        if x.shape[1] == self.assets:
            return x * factors
        return ops.concat([x[:, : self.assets] * factors, x[:, self.assets :]])
