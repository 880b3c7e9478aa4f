"""What can be added to any option that has an underlying."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.limits import MAX_SUBSTEPS
from deepbsde_tf.core.parameters import Listed, NonNegative, Parameters, Real, one_of, validated
from deepbsde_tf.core.timeline import SAME_TIME
from deepbsde_tf.desk.schema.dates import is_continuous

# Closes that come within this share of a continuous barrier do not show that it has held.
INTRADAY_RANGE = 0.05
BarrierKind = Literal[
    "up-and-out", "up-and-in", "down-and-out", "down-and-in", "double-out", "double-in"
]
AverageKind = Literal["arithmetic", "geometric", "maximum", "minimum"]


def _one_or_two(value: Any) -> Any:
    levels = validated(
        Annotated[tuple[Real, ...], Field(min_length=1, max_length=2), Listed], value
    )
    if len(levels) == 2 and levels[0] >= levels[1]:
        raise ValueError(f"the lower level comes first (got {levels[0]:g} and {levels[1]:g})")
    return levels if len(levels) == 2 else levels[0]


class Barrier(Parameters):
    """Ends an option (-out) or starts it (-in) once its underlying is at or beyond `level`.

    It is monitored on `dates`, before any exercise on the same date. They may be "continuous".
    With a `start` or an `end`, only the dates between those count. A double barrier has two levels.
    """

    kind: Annotated[BarrierKind, one_of(BarrierKind)]
    level: Annotated[Any, PlainValidator(_one_or_two)]
    start: Any = None  # Like `end`, a time; years, once it belongs to an option.
    end: Any = None
    dates: Any = None  # a schedule; years, once it belongs to an option
    touched: bool = False
    rebate: NonNegative | None = None  # paid on a knock-out, or at maturity for no knock-in

    @model_validator(mode="after")
    def _have_a_level_for_each_side(self) -> Self:
        if self.kind.startswith("double") != isinstance(self.level, tuple):
            count = "one level" if isinstance(self.level, tuple) else "two levels, as [80, 120]"
            raise InputError(f"level: a barrier of the kind {self.kind} has {count}")
        return self

    def replace(self, **changes: Any) -> Self:
        """Return a copy with other values. What was left unstated stays so."""
        return type(self)(**self.stated() | changes)

    def stated(self) -> dict[str, Any]:
        return {name: value for name, value in self if name in self.model_fields_set}

    @property
    def is_past_known(self) -> bool:
        """Whether `touched` was stated, or follows from fixings."""
        return "touched" in self.model_fields_set

    @property
    def is_continuous(self) -> bool:
        return is_continuous(self.dates)

    @property
    def sides(self) -> list[tuple[int, float]]:
        """Each level after its side, which is 1 if it lies above, and else -1."""
        if isinstance(self.level, tuple):
            return list(zip((-1, 1), self.level, strict=True))
        return [(1 if self.kind.startswith("up") else -1, self.level)]

    def nearest(self, underlying: float) -> tuple[float, float]:
        """Return the distance to the nearest level, which is negative beyond it, and that level."""
        return min((side * (level - underlying), level) for side, level in self.sides)

    def is_open(self, times: Array) -> Array:
        """Tell which of these times lie between `start` and `end`."""
        start, end = (
            -np.inf if self.start is None else self.start,
            np.inf if self.end is None else self.end,
        )
        return np.asarray((times >= start - SAME_TIME) & (times <= end + SAME_TIME))

    @property
    def knocks_in(self) -> bool:
        return self.kind.endswith("in")


class Average(Parameters):
    """The mean or the extreme of the underlying's fixings so far, which takes its place.

    The fixings are `past`, and those on `dates`. If those are "continuous", a mean is over the time
    since the option's start, and its `past` is one number: the mean so far.
    """

    kind: Annotated[AverageKind, one_of(AverageKind)] = "arithmetic"
    dates: Any = None
    past: Annotated[tuple[Real, ...], Field(max_length=MAX_SUBSTEPS), Listed] = ()

    @property
    def is_continuous(self) -> bool:
        return is_continuous(self.dates)

    @property
    def is_mean(self) -> bool:
        return self.kind in ("arithmetic", "geometric")
