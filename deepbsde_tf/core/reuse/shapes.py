"""A problem taken apart into one vector of numbers and the shape that decides its compiled code.

Whatever compiled code can reach of a problem passes through `take_apart`. A real number becomes an
input, anything discrete becomes part of the key, and the rest is withheld. So nothing of one trade
can be a constant of the code that prices another.
"""

import copy
import dataclasses
import hashlib
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Generic, NoReturn, TypeVar

import numpy as np
from pydantic import BaseModel

from deepbsde_tf.core.backend import Array, Tensor, tf
from deepbsde_tf.core.reuse.numeric import Numeric, is_user_defined

Whole = TypeVar("Whole")
Builder = Callable[[Sequence[object]], Any]  # a part, from the values of all the numbers
_FLAGS = (type(None), bool, int, str, np.bool_, np.integer)


class Withheld:
    """Stands for what compiled code may not read. Every use of it is an error."""

    def __init__(self, name: str) -> None:
        self._name = name

    def _refuse(self, *arguments: object, **keywords: object) -> NoReturn:
        raise TypeError(f"{self._name} is no input of compiled code; list it in numbers()")

    def __getattr__(self, attribute: str) -> NoReturn:
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        self._refuse()

    __array__ = __bool__ = __float__ = __len__ = __iter__ = __getitem__ = __eq__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = _refuse


@dataclasses.dataclass(frozen=True, eq=False)
class KnownCode:
    """A user's object, with a key that is equal for those whose methods compute alike."""

    key: str | None  # None says that this is not known.
    code: Any


@dataclasses.dataclass(frozen=True)
class Shape(Generic[Whole]):
    """All of a problem but its numbers."""

    key: str | None  # equal for problems that one program serves; None with a user's own code
    sizes: tuple[tuple[int, ...], ...]  # of each number or array in the vector
    build: Callable[[Sequence[object]], Whole]
    example: Whole  # the problem that was taken apart, with arrays; compiled code must not read it

    @property
    def length(self) -> int:
        return sum(map(math.prod, self.sizes))

    @cached_property
    def outline(self) -> Whole:
        """The problem with its numbers withheld: its sizes and flags alone."""
        return self.build([Withheld("a number of the outline")] * len(self.sizes))

    def filled(self, numbers: Tensor) -> Whole:
        """The problem with tensors, from a vector of `length`."""
        parts = tf.split(numbers, [math.prod(size) for size in self.sizes])
        return self.build([tf.reshape(*pair) for pair in zip(parts, self.sizes, strict=True)])


def take_apart(whole: Whole) -> tuple[Shape[Whole], Array]:
    """The shape and the numbers of a dataclass, with all that it holds."""
    parts = _Parts()
    build = parts.builder(whole)
    key = None if parts.has_own_code else hashlib.sha256(repr(parts.key).encode()).hexdigest()
    shape = Shape(key, tuple(array.shape for array in parts.numbers), build, whole)
    return shape, np.concatenate([array.ravel() for array in parts.numbers])


class _Parts:
    def __init__(self) -> None:
        self.numbers: list[Array] = []
        self.key: list[object] = []
        self.has_own_code = False

    def builder(self, value: Any) -> Builder:
        if isinstance(value, _FLAGS):
            return self._constant(value, repr(value))
        if isinstance(value, np.ndarray) and value.dtype.kind in "biu":
            return self._constant(value, (value.dtype.kind, value.shape, value.tobytes()))
        if isinstance(value, float | np.floating | np.ndarray):
            return self._number(np.asarray(value, float))
        if isinstance(value, KnownCode):
            self.has_own_code |= value.key is None
            return self._constant(value, value.key)
        if isinstance(value, dict):
            return self._mapping(value)
        if isinstance(value, tuple):
            return self._tuple(value)
        if value.runs_own_code() if isinstance(value, Numeric) else is_user_defined(value):
            self.has_own_code = True
            return self._constant(value, None)
        self.key.append(type(value).__qualname__)
        if isinstance(value, Numeric):
            return self._numeric(value)
        if isinstance(value, BaseModel):  # its fields are constants of the code
            return self._constant(value, dict(value))
        fields = self._mapping({f.name: getattr(value, f.name) for f in dataclasses.fields(value)})
        kind = type(value)
        return lambda numbers: kind(**fields(numbers))

    def _constant(self, value: object, key: object) -> Builder:
        self.key.append(key)
        return lambda _: value

    def _number(self, array: Array) -> Builder:
        place = len(self.numbers)
        self.numbers.append(array)
        self.key.append(array.shape)
        return lambda numbers: numbers[place]

    def _mapping(self, mapping: dict[str, object]) -> Builder:
        self.key.append(list(mapping))
        builders = {name: self.builder(value) for name, value in mapping.items()}
        return lambda numbers: {name: build(numbers) for name, build in builders.items()}

    def _tuple(self, values: tuple[object, ...]) -> Builder:
        self.key.append((type(values).__qualname__, len(values)))
        make = getattr(type(values), "_make", tuple)
        builders = [self.builder(value) for value in values]
        return lambda numbers: make(build(numbers) for build in builders)

    def _numeric(self, part: Numeric) -> Builder:
        kind, readable = type(part), part.numbers()
        withheld = {}
        for name, value in sorted(vars(part).items()):
            if name in readable or isinstance(getattr(kind, name, None), cached_property):
                continue
            if isinstance(value, (*_FLAGS, Numeric)):
                readable[name] = value
            else:
                withheld[name] = Withheld(f"{kind.__name__}.{name}")
        self.key.append(list(withheld))
        blank = copy.copy(part)
        vars(blank).clear()
        if isinstance(blank, BaseModel):
            object.__setattr__(blank, "__pydantic_private__", {})
        attributes = self._mapping(readable)
        return lambda numbers: blank.with_numbers(withheld | attributes(numbers))
