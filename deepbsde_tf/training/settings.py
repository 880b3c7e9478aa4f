"""The solver's options, as a user states them."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Annotated, Any, Literal, Self, TypedDict

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from deepbsde_tf.core import limits
from deepbsde_tf.core.backend import Model, is_loaded, keras
from deepbsde_tf.core.errors import InputError, suggestion
from deepbsde_tf.core.parameters import (
    Keys,
    Listed,
    NonNegative,
    Parameters,
    Positive,
    Whole,
    key_of,
    one_of,
    validated,
)

GREEKS = ("delta", "vega", "rho", "gamma", "theta", "cega", "dividend", "buckets")
STICKY_DELTAS = ("delta_sticky_strike", "delta_sticky_moneyness")
# Where the Greeks of a frozen model stand, in a market whose quotes give other ones.
FROZEN = {name: f"{name}_local_volatility" for name in ("delta", "gamma", "theta")}
# The keys of a result that each of those asks for.
_KEYS = {name: (name,) for name in GREEKS} | {
    "delta": ("delta", *STICKY_DELTAS),
    "dividend": ("dividend_rho",),
    "buckets": ("vega_buckets", "rho_buckets"),
}
GREEK_KEYS = (*(key for keys in _KEYS.values() for key in keys), *FROZEN.values())
OWN = "own"  # stands for a user's network or scheme
# What `backward` and `forward` add to the published methods; docs/research.md says what each is.
ADDITIONS = (
    "antithetic",
    "blending",
    "coarse-grids",
    "exact-steps",
    "extrapolation",
    "guided-network",
    "hedged-driver",
    "log-inputs",
    "newton-step",
    "scaled-outputs",
    "schedule",
    "stacked-networks",
    "standardised-inputs",
    "tuned-adam",
    "value-network",
)

Precision = Literal["float32", "float64"]
Network = Literal["paper"]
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


def _additions(value: Any) -> tuple[str, ...]:
    """From "all", "blending,antithetic" or a list."""
    listed = value if isinstance(value, list | tuple | set) else _word(value or "").split(",")
    words = {key_of(each).replace("_", "-").replace("ized", "ised") for each in listed} - {""}
    unknown = sorted(words - {*ADDITIONS, "all"})
    if unknown:
        raise ValueError(
            f'{unknown[0]!r} is not "all" or an addition; {suggestion(unknown[0], ADDITIONS)}'
        )
    return tuple(name for name in ADDITIONS if words & {name, "all"})


def _method(value: Any) -> Any:
    return value if value is None or isinstance(value, type) else key_of(value).replace("_", "-")


def _network(value: Any) -> Any:
    if value is None or callable(value):
        return value
    if _word(value) == "guided":
        raise ValueError('guided is a method; leave this out, and state method="guided"')
    return validated(Annotated[Network, one_of(Network)], value)


def _optimizer(value: Any) -> Any:
    if value is not None and not (is_loaded() and isinstance(value, keras.optimizers.Optimizer)):
        raise ValueError(
            f"must be a Keras optimizer, as keras.optimizers.Adam() (got {value!r:.40})"
        )
    return value


def _steps(value: Any) -> Any:
    """A number of them, or their times."""
    if value is None:
        return None
    if np.ndim(np.asarray(value, object)) == 0:
        return validated(Annotated[Whole, Field(ge=1, le=limits.MAX_STEPS)], value)
    times = validated(Annotated[tuple[NonNegative, ...], Field(min_length=1), Listed], value)
    if len(times) > limits.MAX_STEPS + 1 or np.any(np.diff(times) <= 0):
        raise ValueError(f"times must increase, and be at most {limits.MAX_STEPS + 1}")
    return tuple(map(float, times))


Width = Annotated[Whole, Field(ge=1, le=limits.MAX_WIDTH)]
Layers = Annotated[tuple[Width, ...], Field(min_length=1, max_length=limits.MAX_LAYERS), Listed]


class Settings(Parameters):
    """Keywords of `price` and `solve`, and keys of a file's [solver]. None picks a default."""

    method: Annotated[Any, PlainValidator(_method)] = None  # a name, or a `BsdeScheme` class
    steps: Annotated[Any, PlainValidator(_steps)] = None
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
    network: Annotated[Any, PlainValidator(_network)] = None  # a name, a function or a model
    driver_input: Annotated[DriverInput, one_of(DriverInput)] | None = None
    gamma: bool = False
    greeks: Annotated[tuple[str, ...], BeforeValidator(_greek_names)] | None = None
    without: Annotated[tuple[str, ...], BeforeValidator(_additions)] = ()
    optimizer: Annotated[Any, PlainValidator(_optimizer)] = None
    callbacks: Annotated[tuple[Any, ...], BeforeValidator(lambda given: given or ()), Listed] = ()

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
        if self.optimizer is not None and self.learning_rate:
            raise InputError("learning_rate: your optimizer has its own; set it there")
        if self.hidden and callable(self.network):
            raise InputError("hidden: your network has its own layers; leave this out")
        return self

    def research(self) -> list[str]:
        """Those of the stated settings that only the paper's methods take."""
        names = ("network", "driver_input", "without", "optimizer", "callbacks")
        return [name for name in names if name in self.stated()]

    def wanted_greeks(self) -> tuple[str, ...]:
        """By their keys in a result."""
        names = GREEKS[:3] if self.greeks is None else self.greeks
        names = GREEKS if names == ("all",) else names
        names = (*names, "gamma") if self.gamma and "gamma" not in names else names
        return tuple(key for name in names for key in _KEYS[name])

    def stated(self) -> Keys:
        """The settings that differ from their defaults."""
        return {k: value for k, value in self if value != type(self).model_fields[k].default}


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

    method: str | type | None
    steps: int | Sequence[float] | None
    iterations: int | None
    batch_size: int | None
    hidden: Sequence[int] | None
    learning_rate: float | Sequence[float] | None
    learning_rate_boundaries: Sequence[int] | None
    dtype: Precision
    stepping: Stepping | None
    network: Network | Callable[..., Model] | None
    without: str | Sequence[str]
    optimizer: object
    callbacks: Sequence[object]
    driver_input: DriverInput | None
