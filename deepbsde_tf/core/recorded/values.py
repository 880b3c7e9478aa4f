"""Numbers that differ from path to path. Arithmetic on them is recorded, and not carried out.

A value stands for [row] or [row, width], as a tensor of paths does. An array that meets one is a
table: its rows are the dates for which the record serves, and it broadcasts as in NumPy. Whatever
depends on tables alone is worked out at once. A Python number is a literal, which may remove
arithmetic, as a factor of 0 does. A table never does, so other numbers give the same record.
"""

import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import TypeAlias

import numpy as np

from deepbsde_tf.core.backend import Array

Operand: TypeAlias = "Value | Array | float"

ELEMENTWISE: dict[str, Callable[..., Array]] = {
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "divide": np.divide,
    "maximum": np.maximum,
    "minimum": np.minimum,
    "less": np.less,
    "less_equal": np.less_equal,
    "equal": np.equal,
    "abs": np.abs,
    "floor": np.floor,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log1p": np.log1p,
    "clip": np.clip,
    "where": np.where,
}
_serials = itertools.count()


def is_literal(operand: object) -> bool:
    return type(operand) in (float, int, bool)


def _binary(operation: str, swapped: bool = False) -> Callable[["Value", Operand], "Value"]:
    return lambda a, b: elementwise(operation, *((b, a) if swapped else (a, b)))


class Value:
    """The result of an `operation`. A condition is 1 where it holds, and else 0."""

    __array_ufunc__ = None  # NumPy leaves the arithmetic of an array with a value to this class

    def __init__(
        self,
        operation: str,
        operands: Sequence["Value"],
        width: int,
        rank: int,
        detail: Hashable = None,
        table: Array | None = None,
        literal: float | None = None,
    ) -> None:
        self.operation, self.operands, self.detail = operation, tuple(operands), detail
        self.width, self.rank = width, rank
        self.table = table  # [row or 1, width], if the value is the same on all paths
        self.literal, self.serial = literal, next(_serials)

    @property
    def shape(self) -> tuple[int | None, ...]:
        return (None, self.width)[: self.rank]

    def numpy(self) -> Array:
        """Of a value that depends on tables alone."""
        assert self.table is not None
        return self.table if self.rank == 2 else self.table[:, 0]

    def __getitem__(self, index: tuple[slice, slice | int | None]) -> "Value":
        """x[:, 2], x[:, 1:3] or x[:, None]."""
        chosen = index[1]
        if chosen is None:
            return columns(self, 0, 1)
        if isinstance(chosen, slice):
            start, stop, _ = chosen.indices(self.width)
            return columns(self, start, max(stop - start, 0))
        return columns(self, chosen % self.width, 1, rank=1)

    def __bool__(self) -> bool:
        raise TypeError("a recorded value differs from path to path; use `where`")

    def __neg__(self) -> "Value":
        return self * -1

    def __invert__(self) -> "Value":
        return 1 - self

    def __abs__(self) -> "Value":
        return elementwise("abs", self)

    __add__, __radd__ = _binary("add"), _binary("add", True)
    __sub__, __rsub__ = _binary("subtract"), _binary("subtract", True)
    __mul__, __rmul__ = _binary("multiply"), _binary("multiply", True)
    __truediv__, __rtruediv__ = _binary("divide"), _binary("divide", True)
    __lt__, __gt__ = _binary("less"), _binary("less", True)
    __le__, __ge__ = _binary("less_equal"), _binary("less_equal", True)
    __and__ = __rand__ = _binary("multiply")
    __or__ = __ror__ = _binary("maximum")


def literal(number: float, width: int = 1, rank: int = 1) -> Value:
    return Value("table", (), width, rank, None, np.full((1, width), float(number)), float(number))


def lifted(operand: Operand, rank: int) -> Value:
    """As a value, beside one of this `rank`."""
    if isinstance(operand, Value):
        return operand
    if is_literal(operand):
        return literal(float(operand), 1, rank)
    array = np.asarray(operand, float)
    rank = max(rank, array.ndim)
    table = array.reshape(-1, 1) if rank == 1 else np.atleast_2d(array)
    return Value("table", (), table.shape[1], rank, table=table)


def _derived(
    operation: str,
    operands: Sequence[Value],
    width: int,
    rank: int,
    function: Callable[..., Array],
    detail: Hashable = None,
) -> Value:
    """`function` gives its table from those of the operands, if all have one."""
    tables = [each.table for each in operands]
    if any(table is None for table in tables):
        return Value(operation, operands, width, rank, detail)
    with np.errstate(all="ignore"):
        table = np.asarray(function(*tables), float)
    if all(each.literal is not None for each in operands) and width and np.ptp(table) == 0:
        return literal(table[0, 0], width, rank)
    return Value(operation, operands, width, rank, detail, table)


def elementwise(operation: str, *operands: Operand) -> Value:
    rank = max(each.rank for each in operands if isinstance(each, Value))
    values = [lifted(each, rank) for each in operands]
    assert all(each.rank == rank or each.literal is not None for each in values), "ranks differ"
    widths = {each.width for each in values} - {1}
    (width,) = widths or {1}
    simpler = _simplified(operation, values)
    if simpler is not None:
        return spread(simpler, width, rank)
    return _derived(operation, values, width, rank, ELEMENTWISE[operation])


def _simplified(operation: str, values: list[Value]) -> Value | None:
    first, last = values[0], values[-1]
    if operation == "where" and first.literal is not None:
        return values[1] if first.literal else last
    if operation == "where" and values[1] is last:
        return last
    if operation in ("multiply", "divide") and (first.literal == 0 or last.literal == 1):
        return first
    if operation == "multiply" and (last.literal == 0 or first.literal == 1):
        return last
    if operation in ("add", "subtract") and last.literal == 0:
        return first
    return last if operation == "add" and first.literal == 0 else None


def spread(value: Value, width: int, rank: int = 2) -> Value:
    """With its one column repeated, unless it has this `width` already."""
    if value.width == width:
        return columns(value, 0, width, rank)
    return _derived("spread", [value], width, rank, lambda table: np.repeat(table, width, axis=1))


def columns(value: Value, start: int, width: int, rank: int = 2) -> Value:
    if (start, width, rank) == (0, value.width, value.rank):
        return value
    if value.operation == "columns":
        assert isinstance(value.detail, int)
        return columns(value.operands[0], value.detail + start, width, rank)
    if value.operation == "joined" and width:
        parts, begin = [], 0
        for part in value.operands:
            low, high = max(start - begin, 0), min(start + width - begin, part.width)
            if low < high:
                parts.append(columns(part, low, high - low))
            begin += part.width
        return columns(parts[0], 0, width, rank) if len(parts) == 1 else joined(parts)
    return _derived("columns", [value], width, rank, lambda t: t[:, start : start + width], start)


def joined(parts: Sequence[Operand]) -> Value:
    """Side by side: [row, the sum of their widths]."""
    values = [lifted(part, 2) for part in parts]
    values = [value for value in values if value.width] or values[:1]
    if len(values) == 1:
        return columns(values[0], 0, values[0].width)

    def side_by_side(*tables: Array) -> Array:
        rows = max(map(len, tables))
        return np.hstack([np.broadcast_to(table, (rows, table.shape[1])) for table in tables])

    return _derived("joined", values, sum(value.width for value in values), 2, side_by_side)


def reduced(operation: str, value: Value) -> Value:
    """By "add" or "maximum", over the columns: [row]."""
    if value.width == 1:
        return columns(value, 0, 1, rank=1)
    function = np.sum if operation == "add" else np.max
    return _derived("reduced", [value], 1, 1, lambda t: function(t, 1, keepdims=True), operation)


def marked(value: Value, operation: str) -> Value:
    """The same numbers: a "variable" to differentiate in, or "fixed", with no derivative."""
    return Value(operation, [value], value.width, value.rank, table=value.table)


def _whole(array: Array) -> Value:
    """An array that serves all dates as it is, whatever its axes."""
    return Value("table", (), array.size, 2, array.shape, np.asarray(array, float).reshape(1, -1))


def product(value: Value, matrix: Array) -> Value:
    """[row, i] @ [i, j]."""
    operands = value, _whole(matrix)
    return _derived("product", operands, matrix.shape[1], 2, lambda table, _: table @ matrix)


def looked_up(entries: Array, index: Value) -> list[Value]:
    """Four values like `index`, from those places of `entries` [..., 4] in their flat order."""

    def planes(places: Array, _: Array) -> Array:
        found = entries.reshape(-1, 4)[np.nan_to_num(places).astype(int)]
        return np.hstack(list(np.moveaxis(found, 2, 0)))

    whole = _derived("looked up", (index, _whole(entries)), 4 * index.width, 2, planes)
    return [columns(whole, plane * index.width, index.width) for plane in range(4)]


def leaders(scores: Value, count: int) -> Value:
    """The columns [row, count] of the highest scores, best first."""
    return _derived("ranked", [scores], count, 2, lambda t: np.argsort(-t, 1, "stable")[:, :count])


def picked(choices: Operand, index: Value) -> Value:
    """For each entry of `index`, that column of its row of `choices`."""

    def chosen(places: Array, table: Array) -> Array:
        return np.take_along_axis(table, places.astype(int), axis=1)

    return _derived("picked", [index, lifted(choices, 2)], index.width, 2, chosen)


def ancestry(values: Sequence[Value], is_leaf: Callable[[Value], bool]) -> list[Value]:
    """The values and all that they are made of, in the order of their making."""
    found, waiting = {}, list(values)
    while waiting:
        value = waiting.pop()
        if value.serial not in found:
            found[value.serial] = value
            waiting += () if is_leaf(value) else value.operands
    return [found[serial] for serial in sorted(found)]


def is_table(value: Value) -> bool:
    return value.table is not None
