"""Validated, immutable parameter sets, shared by the Python API and the file readers."""

import functools
import math
import re
import reprlib
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from typing import Annotated, Any, Self, get_args

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    WrapValidator,
)

from deepbsde_tf.core.errors import InputError, check_keys, suggestion, within

Keys = dict[str, Any]  # as a user gives them, before they are validated
Plain = dict[str, Any]  # results, by the keys that JSON has
_PERCENTAGE = re.compile(r"\s*([+-]?(?:\d+\.?\d*|\.\d+))\s*%\s*")


class Percent(float):
    """A share that was written with its sign, as "500%", and so is meant however large it is."""

    def written(self) -> str:
        return f"{Decimal(repr(float(self))).scaleb(2):f}%"


class Labelled(tuple[Any, ...]):
    """Values that came with the names of their assets, as in a pandas Series."""

    labels: tuple[str, ...]


def labels_of(value: Any) -> tuple[str, ...] | None:
    """The row labels of a pandas object, unless they only count its rows."""
    if isinstance(value, Labelled):
        return value.labels
    if not hasattr(value, "iloc") or list(value.index) == list(range(len(value))):
        return None
    return tuple(map(str, value.index))


def name_key(name: object) -> str:
    """What two spellings of one asset's name have in common."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def positions(wanted: Sequence[str], labels: Sequence[str], complaint: str) -> list[int]:
    """Where each wanted name stands among the labels."""
    places: dict[str, int] = {}
    for index, label in enumerate(labels):
        if places.setdefault(name_key(label), index) != index:
            raise InputError(f"the label {label!r} stands twice")
    missing = [name for name in wanted if name_key(name) not in places]
    if missing:
        raise InputError(f"{complaint} {missing[0]!r} (the labels are {list(labels)!r:.99})")
    return [places[name_key(name)] for name in wanted]


def in_order(field: str, values: Any, names: Sequence[str] | None) -> Any:
    """Labelled values in the order of the assets' `names`; any others as they are."""
    labels = labels_of(values)
    if labels is None:
        return values
    if names is None:
        raise InputError(
            f"{field}: has labels, but the market's assets have no names to match them by; "
            "give the market names, or pass a plain list"
        )
    with within(f"{field}: "):
        listed = list(values)
        return tuple(listed[index] for index in positions(names, labels, "has no entry for"))


def _plain(value: Any) -> Any:
    """Turn NumPy and pandas values into Python's own; pydantic would read `true` as 1."""
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if isinstance(value, bool):
        raise ValueError(f"must be a number, not {str(value).lower()}")
    if isinstance(value, str) and value.strip().endswith("%"):
        raise ValueError(f"is an amount, and cannot be a percentage (got {value.strip()!r:.40})")
    return value


def percent(value: Any) -> Any:
    """`value` as a `Percent` if it is written as one."""
    match = _PERCENTAGE.fullmatch(value) if isinstance(value, str) else None
    return Percent(f"{match[1]}e-2") if match else value


def _listed(value: Any, validate: Any) -> Any:
    labels = labels_of(value)
    value = value if isinstance(value, str) else _plain(value)
    values = validate(tuple(value) if isinstance(value, list | tuple | range) else (value,))
    if labels is not None:
        values = Labelled(values)
        values.labels = labels
    return values


def share(limit: float = math.inf) -> WrapValidator:
    """A fraction or a percentage. A bare number of `limit` or more is taken for a slip."""

    def check(value: Any, validate: Any) -> float:
        value = percent(value)
        number: float = validate(value)
        if isinstance(value, Percent):
            return value
        if abs(number) >= limit:
            raise ValueError(
                f"{number:g} means {100 * number:g}% and looks like a percentage; for {number:g}% "
                f'write {number / 100:g}, and if you mean it write "{100 * number:g}%"'
            )
        return number

    return WrapValidator(check)


USUAL_RATE, USUAL_VOLATILITY = 0.3, 1.5
Real = Annotated[float, BeforeValidator(_plain)]
Whole = Annotated[int, BeforeValidator(_plain)]
Positive = Annotated[Real, Field(gt=0)]
NonNegative = Annotated[Real, Field(ge=0)]
Share = Annotated[Real, share()]
Rate = Annotated[Real, Field(gt=-10, lt=10), share(1.0)]
Volatility = Annotated[NonNegative, Field(le=100), share(5.0)]
Listed = WrapValidator(_listed)  # one number, or a list of them


class Parameters(BaseModel):
    """Keyword-only fields whose every mistake is an `InputError` that names the field."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, arbitrary_types_allowed=True
    )

    def __init__(self, /, **fields: Any) -> None:
        known = type(self).model_fields
        check_keys(fields, [*known, *self.extra_keys()])
        try:
            super().__init__(**fields)
        except ValidationError as error:
            raise InputError(_first_complaint(error)) from None

    @classmethod
    def extra_keys(cls) -> tuple[str, ...]:
        """Keys that are turned into fields before these are validated."""
        return ()

    def _settle(self, **fields: Any) -> None:
        """Store the canonical form of fields, while validating."""
        self.__dict__.update(fields)

    def replace(self, **changes: Any) -> Self:
        """A validated copy with other values for some fields."""
        return type(self)(**{**dict(self), **changes})

    def __iter__(self) -> Any:
        """The fields alone, without what has been computed from them."""
        return ((name, getattr(self, name)) for name in type(self).model_fields)

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and list(self) == list(other)

    def __hash__(self) -> int:
        return hash(tuple(self))

    def __repr__(self) -> str:
        shown = []
        for name, value in self:
            if isinstance(value, tuple) and len(value) > 4:
                shown.append(f"{name}=({value[0]!r:.24}, ... {len(value)} in all)")
            elif value is not None:
                shown.append(f"{name}={value!r}")
        return f"{type(self).__name__}({', '.join(shown)})"

    __str__ = __repr__


def _first_complaint(error: ValidationError) -> str:
    detail = error.errors()[0]
    message = detail["msg"].removeprefix("Value error, ").replace("Input should", "must")
    if detail["type"] == "missing":
        message = "is required"
    elif detail["type"] != "value_error":
        message += f" (got {reprlib.repr(detail['input'])})"
    if not detail["loc"]:
        return message
    field, *place = detail["loc"]
    entry = f" (entry {place[0] + 1})" if place and isinstance(place[0], int) and place[0] else ""
    return f"{field}{entry}: {message}"


def one_each(name: str, values: tuple[Any, ...], count: int, noun: str) -> tuple[Any, ...]:
    """Repeat a single value `count` times, or check that there are `count` of them."""
    if len(values) == 1:
        return values * count
    if len(values) != count:
        raise InputError(f"{name}: has {len(values)} entries, but there are {count} {noun}")
    return values


def validated(kind: Any, value: Any) -> Any:
    """`value` as the annotated type `kind`, with the errors of a field."""
    try:
        return _adapter(kind).validate_python(value)
    except ValidationError as error:
        raise InputError(_first_complaint(error)) from None


@functools.cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind, config=ConfigDict(allow_inf_nan=False))


def built(kind: type[Parameters], value: Any) -> Any:
    """A `kind` from one, or from a table of its keys; None stays None."""
    if isinstance(value, dict):
        return kind(**{key_of(key): each for key, each in value.items() if each is not None})
    if value is not None and not isinstance(value, kind):
        raise InputError(
            f"must be a {kind.__name__}, or a table of its keys (got {reprlib.repr(value)})"
        )
    return value


def key_of(text: object) -> str:
    """A key in the one spelling that fields have."""
    return re.sub(r"[-\s]+", "_", str(text).strip().lower())


def one_of(choices: Any) -> BeforeValidator:
    """A field that takes one of a Literal's words, in any case and with any separators."""

    def match(value: Any) -> str:
        word = key_of(value).replace("_", "-")
        if word not in get_args(choices):
            raise ValueError(
                f"unknown name {reprlib.repr(value)}; {suggestion(word, get_args(choices))}"
            )
        return word

    return BeforeValidator(match)


def whole_in(name: str, value: object, least: int, most: int) -> int:
    with within(f"{name}: "):
        return int(validated(Annotated[Whole, Field(ge=least, le=most)], value))
