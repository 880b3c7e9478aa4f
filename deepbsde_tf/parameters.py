"""Validated, immutable parameter sets, shared by the Python API and the file readers."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from deepbsde_tf.errors import InputError, check_keys


def _plain(value: Any) -> Any:
    """Turn NumPy and pandas values into Python's own; pydantic would read `true` as 1."""
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if isinstance(value, bool):
        raise ValueError(f"must be a number, not {str(value).lower()}")
    if isinstance(value, str) and value.strip().endswith("%"):
        raise ValueError(f"write {value.strip()} as a fraction: 0.2 means 20%")
    return value


def _listed(value: Any) -> Any:
    value = _plain(value)
    return tuple(value) if isinstance(value, list | tuple | range) else (value,)


def _fraction_below(limit: float) -> AfterValidator:
    def check(value: float) -> float:
        if abs(value) >= limit:
            raise ValueError(
                f"{value:g} means {100 * value:g}% and looks like a percentage; "
                f"for {value:g}% write {value / 100:g}"
            )
        return value

    return AfterValidator(check)


Real = Annotated[float, BeforeValidator(_plain)]
Whole = Annotated[int, BeforeValidator(_plain)]
Positive = Annotated[Real, Field(gt=0)]
NonNegative = Annotated[Real, Field(ge=0)]
Rate = Annotated[Real, _fraction_below(1.0)]
Volatility = Annotated[NonNegative, _fraction_below(5.0)]
Listed = BeforeValidator(_listed)  # one number, or a list of them


class Parameters(BaseModel):
    """Keyword-only fields whose every mistake is an `InputError` that names the field."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, arbitrary_types_allowed=True
    )

    def __init__(self, /, **fields: Any) -> None:
        known = type(self).model_fields
        check_keys(fields, known)
        try:
            super().__init__(**fields)
        except ValidationError as error:
            raise InputError(_first_complaint(error)) from None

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
        message += f" (got {detail['input']!r:.60})"
    if not detail["loc"]:
        return message
    field, *place = detail["loc"]
    entry = f" (entry {place[0] + 1})" if place and isinstance(place[0], int) and place[0] else ""
    return f"{field}{entry}: {message}"


def one_each(name: str, values: tuple[float, ...], count: int, noun: str) -> tuple[float, ...]:
    """Repeat a single value `count` times, or check that there are `count` of them."""
    if len(values) == 1:
        return values * count
    if len(values) != count:
        raise InputError(f"{name}: has {len(values)} entries, but there are {count} {noun}")
    return values
