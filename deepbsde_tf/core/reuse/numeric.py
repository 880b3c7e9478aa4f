"""The numbers of a trade as inputs of compiled code, so that other numbers need no compiling."""

import copy
from typing import Self

Numbers = dict[str, object]  # numbers, arrays, or nests of them, by the name of their attribute


class Numeric:
    """Something whose compiled code reads some of its attributes as tensors."""

    def numbers(self) -> Numbers:
        """The attributes that are inputs of compiled code.

        Flags, counts and words need no listing: they become part of the code's `Shape`. Compiled
        code that reads any other attribute fails as it is traced.
        """
        return {}

    def with_numbers(self, numbers: Numbers) -> Self:
        """A copy whose attributes are these tensors."""
        twin = copy.copy(self)
        vars(twin).update(numbers)
        return twin

    def runs_own_code(self) -> bool:
        return is_user_defined(self)


def is_user_defined(part: object) -> bool:
    """Whether `part` is of a user's own class, about which nothing may be assumed."""
    return not type(part).__module__.startswith("deepbsde_tf.")
