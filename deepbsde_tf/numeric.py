"""The numbers of a trade as inputs of compiled code, so that other numbers need no compiling."""

import copy
from collections.abc import Hashable
from typing import Any, Self

from deepbsde_tf._backend import Tensor

Numbers = dict[str, Any]  # numbers, arrays, or nests of them, by the name of their attribute


class Numeric:
    """Something whose compiled code reads some of its attributes as tensors."""

    def numbers(self) -> Numbers:
        """The attributes that `with_numbers` replaces. Any other is a constant of the code."""
        return {}

    def with_numbers(self, numbers: dict[str, Tensor]) -> Self:
        """A copy whose attributes are these tensors; a `Numeric` one takes its own in turn."""
        twin = copy.copy(self)
        for name, value in numbers.items():
            part = vars(self).get(name)
            nested = isinstance(part, Numeric) and isinstance(value, dict)
            vars(twin)[name] = part.with_numbers(value) if nested else value  # type: ignore[union-attr]
        return twin

    def shape(self) -> Hashable:
        """What compiled code depends on besides `numbers`."""
        return type(self).__qualname__


def is_own(part: object) -> bool:
    """Whether `part` runs a user's own code, about which nothing may be assumed."""
    return not type(part).__module__.startswith(f"{__package__}.")


def numbers_of(part: Numeric) -> Numbers:
    """Its numbers; none for a user's own code, which may treat its attributes as plain numbers."""
    return {} if is_own(part) else part.numbers()
