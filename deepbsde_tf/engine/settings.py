"""The solver's options, as a user states them."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Field, model_validator

from deepbsde_tf import limits
from deepbsde_tf.errors import InputError, suggestion
from deepbsde_tf.parameters import Listed, Parameters, Positive, Whole

GREEKS = ("delta", "vega", "rho", "gamma", "theta", "cega")
Precision = Literal["float32", "float64"]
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


def _any_case(choices: Any) -> BeforeValidator:
    def match(value: Any) -> str:
        word = _word(value)
        if word not in get_args(choices):
            raise ValueError(f"unknown name {value!r}; {suggestion(word, get_args(choices))}")
        return word

    return BeforeValidator(match)


Width = Annotated[Whole, Field(ge=1, le=limits.MAX_WIDTH)]
Layers = Annotated[tuple[Width, ...], Listed, Field(min_length=1, max_length=limits.MAX_LAYERS)]


class Settings(Parameters):
    """Keywords of `price` and `solve`, and keys of a file's [solver]. None picks a default."""

    method: Annotated[str, BeforeValidator(_word)] | None = None
    steps: Annotated[Whole, Field(ge=1, le=limits.MAX_STEPS)] | None = None
    substeps: Annotated[Whole, Field(ge=1, le=limits.MAX_SMALL_STEPS)] | None = None
    iterations: Annotated[Whole, Field(ge=0, le=limits.MAX_ITERATIONS)] | None = None
    batch_size: Annotated[Whole, Field(ge=2, le=limits.MAX_BATCH_SIZE)] | None = None
    hidden: Layers | None = None
    learning_rate: Annotated[tuple[Positive, ...], Listed, Field(min_length=1)] | None = None
    learning_rate_boundaries: Annotated[tuple[Whole, ...], Listed] | None = None
    paths: Annotated[Whole, Field(ge=100, le=limits.MAX_PATHS)] | None = None
    seed: Annotated[Whole, Field(ge=0, lt=2**32)] = 0
    dtype: Annotated[Precision, _any_case(Precision)] = "float32"
    tolerance: Annotated[Positive, Field(lt=1)] | None = None
    time_limit: Positive | None = None
    stepping: Annotated[Stepping, _any_case(Stepping)] | None = None
    gamma: bool = False
    greeks: Annotated[tuple[str, ...], BeforeValidator(_greek_names)] | None = None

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
        names = (
            GREEKS
            if self.greeks == ("all",)
            else GREEKS[:3]
            if self.greeks is None
            else self.greeks
        )
        return (*names, "gamma") if self.gamma and "gamma" not in names else names

    def stated(self) -> dict[str, Any]:
        """The settings that differ from their defaults."""
        return self.model_dump(exclude_defaults=True)
