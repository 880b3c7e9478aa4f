"""A program: stages of recorded arithmetic, and the order in which paths go through them."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

from deepbsde_tf.core.recorded.values import Value


class Total(NamedTuple):
    """Sums over all paths, in float64: of `value` times `factor`, into columns from `start` on.

    With an `entry`, `value` has four planes, which go there as a lookup takes them.
    """

    name: Hashable
    shape: tuple[int, int]  # [the stage's rows or 1, column]
    value: Value
    factor: Value | None = None
    start: int = 0
    entry: Value | None = None


@dataclass(eq=False)
class Stage:
    """What some arithmetic leaves behind. All that it reads is as it was before the stage."""

    carried: dict[str, Value] = field(default_factory=dict)  # on to later stages
    stored: dict[str, Value] = field(default_factory=dict)  # in the caller's arrays
    kept: dict[int, Value] = field(default_factory=dict)  # in the call's slot, from these columns
    totals: list[Total] = field(default_factory=list)

    def outputs(self) -> list[Value]:
        summed = [x for each in self.totals for x in (each.value, each.factor, each.entry)]
        found = [*self.carried.values(), *self.stored.values(), *self.kept.values(), *summed]
        return [value for value in found if value is not None]


class Call(NamedTuple):
    stage: Stage
    row: int = 0  # of the stage's tables
    date: int = 0  # its index in the caller's arrays, and among a path's random numbers
    slot: int = 0  # the first of its columns in a block's own memory


def carried(name: str, width: int = 1, rank: int = 2) -> Value:
    return Value("carried", (), width, rank, name)


def kept(start: int, width: int, rank: int = 2) -> Value:
    return Value("kept", (), width, rank, start)


def loaded(name: str, width: int) -> Value:
    """From the caller's array [index, path, width]."""
    return Value("loaded", (), width, 2, name)


def random_normals(width: int) -> Value:
    return Value("normal", (), width, 2)


def sobol_normals(first: int, width: int) -> Value:
    """From these coordinates of the path's Sobol point."""
    return Value("sobol", (), width, 2, first)
