"""What can be added to any option that has an underlying."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field

from deepbsde_tf.core.limits import MAX_SUBSTEPS
from deepbsde_tf.core.parameters import Listed, NonNegative, Parameters, Real, one_of
from deepbsde_tf.desk.schema.dates import is_continuous

# Closes that come within this share of a continuous barrier do not show that it has held.
INTRADAY_RANGE = 0.05
BarrierKind = Literal["up-and-out", "up-and-in", "down-and-out", "down-and-in"]
AverageKind = Literal["arithmetic", "geometric", "maximum", "minimum"]


class Barrier(Parameters):
    """Ends an option (-out) or starts it (-in) once its underlying is at or beyond `level`.

    It is monitored on `dates`, before any exercise on the same date. They may be "continuous".
    """

    kind: Annotated[BarrierKind, one_of(BarrierKind)]
    level: Real
    dates: Any = None  # a schedule; years, once it belongs to an option
    touched: bool = False
    rebate: NonNegative | None = None  # paid on a knock-out, or at maturity for no knock-in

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
    def side(self) -> int:
        return 1 if self.kind.startswith("up") else -1

    @property
    def knocks_in(self) -> bool:
        return self.kind.endswith("in")


class Average(Parameters):
    """The mean or the extreme of the underlying's fixings so far, which takes its place.

    The fixings are `past`, and those on `dates`.
    """

    kind: Annotated[AverageKind, one_of(AverageKind)] = "arithmetic"
    dates: Any = None
    past: Annotated[tuple[Real, ...], Field(max_length=MAX_SUBSTEPS), Listed] = ()
