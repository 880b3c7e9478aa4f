"""The solver's options, as a user states them."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Any, Literal, Self, TypedDict

from pydantic import BeforeValidator, Field, model_validator

from deepbsde_tf import limits
from deepbsde_tf.errors import InputError, suggestion
from deepbsde_tf.parameters import Keys, Listed, Parameters, Positive, Whole, key_of, one_of

GREEKS = ("delta", "vega", "rho", "gamma", "theta", "cega")
Precision = Literal["float32", "float64"]
Network = Literal["guided", "paper"]
DriverInput = Literal["hedged", "paper"]
Stepping = Literal["euler", "exact"]


def _word(value: Any) -> str:
    return str(value).strip().lower()


def _greek_names(value: Any) -> tuple[str, ...]:
    """From "none", "all", "delta,vega" or a list; ("all",) stands for whichever a trade has."""
    listed = value if isinstance(value, list | tuple | set) else _word(value).split(",")
    words = {word for each in listed for word in _word(each).split()}
    if words in ({"all"}, {"none"}):
        return ("all",) if "all" in words else ()
    unknown = sorted(words - set(GREEKS))
    if unknown:
        raise ValueError(
            f'{unknown[0]!r} is not "all", "none" or a Greek; {suggestion(unknown[0], GREEKS)}'
        )
    return tuple(name for name in GREEKS if name in words)


Width = Annotated[Whole, Field(ge=1, le=limits.MAX_WIDTH)]
Layers = Annotated[tuple[Width, ...], Field(min_length=1, max_length=limits.MAX_LAYERS), Listed]


class Settings(Parameters):
    """Keywords of `price` and `solve`, and keys of a file's [solver]. None picks a default."""

    method: Annotated[str, BeforeValidator(lambda name: key_of(name).replace("_", "-"))] | None = (
        None
    )
    steps: Annotated[Whole, Field(ge=1, le=limits.MAX_STEPS)] | None = None
    substeps: Annotated[Whole, Field(ge=1, le=limits.MAX_SUBSTEPS)] | None = None
    iterations: Annotated[Whole, Field(ge=0, le=limits.MAX_ITERATIONS)] | None = None
    batch_size: Annotated[Whole, Field(ge=2, le=limits.MAX_BATCH_SIZE)] | None = None
    hidden: Layers | None = None
    learning_rate: Annotated[tuple[Positive, ...], Field(min_length=1), Listed] | None = None
    learning_rate_boundaries: Annotated[tuple[Whole, ...], Listed] | None = None
    paths: Annotated[Whole, Field(ge=100, le=limits.MAX_PATHS)] | None = None
    seed: Annotated[Whole, Field(ge=0, lt=2**32)] = 0
    dtype: Annotated[Precision, one_of(Precision)] = "float32"
    tolerance: Annotated[Positive, Field(lt=1)] | None = None
    time_limit: Positive | None = None
    stepping: Annotated[Stepping, one_of(Stepping)] | None = None
    network: Annotated[Network, one_of(Network)] | None = None
    driver_input: Annotated[DriverInput, one_of(DriverInput)] | None = None
    gamma: bool = False
    greeks: Annotated[tuple[str, ...], BeforeValidator(_greek_names)] | None = None

    def __init__(self, /, **settings: Any) -> None:
        super().__init__(**settings)  # spelled out, as it takes more forms than it keeps

    @model_validator(mode="after")
    def _match_rates_to_boundaries(self) -> Self:
        boundaries = self.learning_rate_boundaries or ()
        rates = len(self.learning_rate or (None,))
        if rates != len(boundaries) + 1:
            raise InputError(
                f"learning_rate: {len(boundaries)} boundaries need {len(boundaries) + 1} rates, "
                f"not {rates}"
            )
        if any(later <= earlier for earlier, later in pairwise(boundaries)):
            raise InputError("learning_rate_boundaries: must increase")
        return self

    def wanted_greeks(self) -> tuple[str, ...]:
        names = GREEKS[:3] if self.greeks is None else self.greeks
        names = GREEKS if names == ("all",) else names
        return (*names, "gamma") if self.gamma and "gamma" not in names else names

    def stated(self) -> Keys:
        """The settings that differ from their defaults."""
        return self.model_dump(exclude_defaults=True)


class SamplingKeywords(TypedDict, total=False):
    """For editors: the settings that leave the networks as they are."""

    paths: int | None
    seed: int
    tolerance: float | None
    time_limit: float | None
    gamma: bool
    greeks: str | Sequence[str] | None
    substeps: int | None


class Keywords(SamplingKeywords, total=False):
    """For editors: all the settings."""

    method: str | None
    steps: int | None
    iterations: int | None
    batch_size: int | None
    hidden: Sequence[int] | None
    learning_rate: float | Sequence[float] | None
    learning_rate_boundaries: Sequence[int] | None
    dtype: Precision
    stepping: Stepping | None
    network: Network | None
    driver_input: DriverInput | None
