"""What can be added to any option that has an underlying."""

from typing import Annotated, Any, Literal

from pydantic import Field

from deepbsde_tf.limits import MAX_SUBSTEPS
from deepbsde_tf.schema.dates import is_continuous
from deepbsde_tf.schema.parameters import Listed, NonNegative, Parameters, Real, one_of

UNSEEN_BARRIER = (
    "{} barrier date(s) have passed since the run. The barrier is taken to have held on them; if "
    "it did not, set {} = true."
)
BarrierKind = Literal["up-and-out", "up-and-in", "down-and-out", "down-and-in"]
AverageKind = Literal["arithmetic", "geometric", "maximum", "minimum"]


class Barrier(Parameters):
    """Ends an option (-out) or starts it (-in) once its underlying is at or beyond `level`.

    It is monitored on `dates`, by default the exercise dates after today, and before exercise.
    They may be "continuous".
    """

    kind: Annotated[BarrierKind, one_of(BarrierKind)]
    level: Real
    dates: Any = None  # a schedule; years, once it belongs to an option
    touched: bool = False
    rebate: NonNegative | None = None  # paid on a knock-out, or at maturity for no knock-in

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

    The fixings are `past`, and those on `dates`: by default the exercise dates after today.
    """

    kind: Annotated[AverageKind, one_of(AverageKind)] = "arithmetic"
    dates: Any = None
    past: Annotated[tuple[Real, ...], Field(max_length=MAX_SUBSTEPS), Listed] = ()
