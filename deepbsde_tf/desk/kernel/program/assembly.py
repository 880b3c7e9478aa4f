"""Stages as the kernel's instructions: each value is worked out once, in little memory."""

from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.recorded.values import Value, ancestry, is_table, literal
from deepbsde_tf.desk.kernel.native import instructions as code
from deepbsde_tf.desk.kernel.native.instructions import ARITHMETIC, Address
from deepbsde_tf.desk.kernel.program.stages import Stage, Total

_VIEWS = ("columns", "spread", "variable", "fixed")  # of another value's memory
_SPECIAL = {"normal": code.NORMAL, "sobol": code.SOBOL, "loaded": code.LOAD}

# Each reads all columns of one operand, whose place stands second.
_OVER_COLUMNS = {"product": (code.PRODUCT, 0), "ranked": (code.RANK, 0), "picked": (code.PICK, 1)}


@dataclass
class Layout:
    """Where the stages of one program find things. Scratch is counted in columns."""

    size: int  # of a number, in bytes
    column: int  # of a column of lanes
    instructions: list[tuple[int, ...]] = field(default_factory=list)
    tables: list[Array] = field(default_factory=list)
    table_length: int = 0
    totals: dict[Hashable, tuple[int, tuple[int, int]]] = field(default_factory=dict)
    total_length: int = 0
    buffers: dict[str, int] = field(default_factory=dict)  # their widths
    carried: dict[str, int] = field(default_factory=dict)
    first_free: int = 0  # after all that is carried
    scratch_columns: int = 0

    def scratch(self, first: int) -> Address:
        return Address(code.SCRATCH, first * self.column, self.column)

    def slot(self, first: int) -> Address:
        return Address(code.SLOTS, first * self.column, self.column, self.column)

    def table(self, table: Array) -> Address:
        start, self.table_length = self.table_length, self.table_length + table.size
        self.tables.append(table.ravel())
        stride = table.shape[1] * self.size * (len(table) > 1)
        return Address(code.TABLES, start * self.size, self.size, stride)

    def total(self, total: Total) -> Address:
        rows, width = total.shape
        if total.name not in self.totals:
            self.totals[total.name] = self.total_length, total.shape
            self.total_length += rows * width
        start = self.totals[total.name][0] + total.start
        return Address(code.TOTALS, 8 * start, 8, 8 * width * (rows > 1))

    def buffer(self, name: str, width: int) -> int:
        self.buffers[name] = width
        return list(self.buffers).index(name)

    def emit(self, operation: int, width: int, more: int, *addresses: Address) -> None:
        numbers = [number for address in addresses for number in address]
        self.instructions.append(
            (operation, width, more, *numbers, *[0] * (code.LENGTH - 3 - len(numbers)))
        )

    def arithmetic(self, name: str, width: int, out: Address, *sources: Address) -> None:
        tables = sum(1 << k for k, source in enumerate(sources) if source.space == code.TABLES)
        self.emit(code.code_of(name, tables), width, 0, out, *sources)


@dataclass(eq=False)
class _Node:
    """One of a stage's distinct values."""

    operation: str
    operands: list["_Node"]
    width: int
    detail: Hashable = None
    table: Array | None = None
    address: Address | None = None

    @property
    def owner(self) -> "_Node":
        return self.operands[0].owner if self.operation in _VIEWS else self


def _distinct(values: list[Value]) -> dict[Value, _Node]:
    """Values that are made in the same way, of the same numbers, share a node."""
    nodes: dict[Value, _Node] = {}
    known: dict[Hashable, _Node] = {}
    for value in ancestry(values, is_table):
        key: Hashable
        if value.table is not None:
            table = value.table[:1] if (value.table == value.table[:1]).all() else value.table
            key, node = (table.shape, table.tobytes()), _Node("table", [], value.width, None, table)
        else:
            operands = [nodes[each] for each in value.operands]
            key = value.operation, value.width, value.detail, *operands
            node = _Node(value.operation, operands, value.width, value.detail)
            if value.operation in _VIEWS and value.width == operands[0].width:
                node = operands[0]
        nodes[value] = known.setdefault(key, node)
    return nodes


def _fused(order: list[_Node], outputs: list[_Node]) -> list[_Node]:
    """With each product that only one sum reads taken into that sum."""
    uses = Counter([*outputs, *(operand for node in order for operand in node.operands)])
    gone = set()
    for node in order:
        if node.operation in ("add", "subtract"):
            for side, part in enumerate(node.operands):
                if part.operation == "multiply" and uses[part] == 1:
                    name = "ab + c" if node.operation == "add" else ("ab - c", "c - ab")[side]
                    node.operation, node.operands = name, [*part.operands, node.operands[1 - side]]
                    gone.add(part)
                    break
    return [node for node in order if node not in gone]


class _Assembler:
    def __init__(self, stage: Stage, layout: Layout) -> None:
        self.stage, self.layout, self._one = stage, layout, literal(1)
        outputs = [*stage.outputs(), self._one]
        self.nodes = _distinct(outputs)
        results = [self.nodes[value] for value in outputs]
        self.order = _fused(list(dict.fromkeys(self.nodes.values())), results)
        self.last_read = {
            operand.owner: place
            for place, node in enumerate(self.order)
            for operand in node.operands
        } | {node.owner: len(self.order) for node in results}
        self.homes = {self.nodes[value]: name for name, value in stage.carried.items()}
        self.before = {n.detail: n for n in self.order if n.operation == "carried"}
        self.free: dict[int, list[Address]] = defaultdict(list)
        self.borrowed: set[_Node] = set()
        self.columns = layout.first_free

    def assemble(self) -> None:
        for place, node in enumerate(self.order):
            dying = [o for o in {x.owner: 0 for x in node.operands} if self.last_read[o] == place]
            if node.operation in (*_VIEWS, "table", "carried", "kept"):
                node.address = self._found(node)
            else:
                node.address = self._room(node, place, dying)
                self._compute(node, node.address)
            for owner in self.borrowed.intersection(dying):
                if owner.address != node.address:
                    self.free[owner.width].append(cast(Address, owner.address))
        self._leave()
        self.layout.scratch_columns = max(self.layout.scratch_columns, self.columns)

    def _found(self, node: _Node) -> Address:
        layout = self.layout
        if node.table is not None:
            return layout.table(node.table)
        if node.operation == "carried":
            return layout.scratch(layout.carried[cast(str, node.detail)])
        if node.operation == "kept":
            return layout.slot(cast(int, node.detail))
        return self._source(node.operands[0]).moved(cast(int, node.detail or 0))

    def _room(self, node: _Node, place: int, dying: list[_Node]) -> Address:
        """Where it is carried to, if that is free by now; else where an operand was, or anew."""

        def may_overwrite(owner: _Node) -> bool:
            readers = [each for each in node.operands if each.owner is owner]
            in_step = all(each is owner and each.width == node.width for each in readers)
            return node.operation in ARITHMETIC and in_step

        if (name := self.homes.get(node)) is not None:
            old = self.before.get(name)
            if old is None or self.last_read[old] < place or (old in dying and may_overwrite(old)):
                return self.layout.scratch(self.layout.carried[name])
        self.borrowed.add(node)
        for owner in dying:
            if owner in self.borrowed and may_overwrite(owner):
                return cast(Address, owner.address)
        return self._fresh(node.width)

    def _fresh(self, width: int) -> Address:
        if self.free[width]:
            return self.free[width].pop()
        self.columns += width
        return self.layout.scratch(self.columns - width)

    @staticmethod
    def _source(node: _Node) -> Address:
        address = cast(Address, node.address)
        return address.repeated() if node.width == 1 else address

    def _compute(self, node: _Node, out: Address) -> None:
        layout, sources, width = self.layout, list(map(self._source, node.operands)), node.width
        if node.operation in ARITHMETIC:
            layout.arithmetic(node.operation, width, out, *sources)
        elif node.operation == "joined":
            for part, source in zip(node.operands, sources, strict=True):
                layout.arithmetic("copy", part.width, out, source)
                out = out.moved(part.width)
        elif node.operation == "reduced":
            name, out, rest = cast(str, node.detail), out.repeated(), node.operands[0].width - 2
            layout.arithmetic(name, 1, out, sources[0], sources[0].moved(1))
            layout.arithmetic(name, rest, out, out, sources[0].moved(2))
        elif node.operation in _OVER_COLUMNS:
            operation, whole = _OVER_COLUMNS[node.operation]
            layout.emit(operation, width, node.operands[whole].width, out, *sources)
        elif node.operation == "looked up":
            layout.emit(code.LOOK_UP, width // 4, node.operands[1].width // 4, out, *sources)
        else:
            more = node.detail or 0
            more = layout.buffer(more, width) if isinstance(more, str) else more
            layout.emit(_SPECIAL[node.operation], width, cast(int, more), out)

    def _in_lanes(self, value: Value, apart: bool = False) -> Address:
        """Its address; that of a copy if it is a table, or if it must stand `apart`."""
        source = self._source(self.nodes[value])
        if source.space != code.TABLES and not apart:
            return source
        copy = self._fresh(value.width)
        self.layout.arithmetic("copy", value.width, copy, source)
        return copy.repeated() if value.width == 1 else copy

    def _leave(self) -> None:
        stage, layout = self.stage, self.layout
        for name, value in stage.stored.items():
            place = layout.buffer(name, value.width)
            layout.emit(code.STORE, value.width, place, Address(), self._in_lanes(value))
        for start, value in stage.kept.items():
            source = self._source(self.nodes[value])
            layout.arithmetic("copy", value.width, layout.slot(start), source)
        for total in stage.totals:
            out, given, width = layout.total(total), self._in_lanes(total.value), total.value.width
            if total.entry is not None:
                index = self._in_lanes(total.entry)
                layout.emit(code.SCATTER, width // 4, total.shape[1] // 4, out, given, index)
            else:
                factor = self._in_lanes(self._one if total.factor is None else total.factor)
                layout.emit(code.TOTAL, width, 0, out, given, factor)
        moves = []
        for name, value in stage.carried.items():
            node, home = self.nodes[value], layout.scratch(layout.carried[name])
            if node.address != home:  # one that is carried may be written over before it is read
                apart = node.owner.operation == "carried"
                source = self._in_lanes(value, True) if apart else self._source(node)
                moves.append((value.width, home, source))
        for move in moves:
            layout.arithmetic("copy", *move)


def assemble(stages: list[Stage], size: int, column: int) -> tuple[Layout, list[tuple[int, int]]]:
    """With each stage's first instruction, and the one after its last."""
    layout, spans = Layout(size, column), []
    for name, width in {k: v.width for stage in stages for k, v in stage.carried.items()}.items():
        layout.carried[name] = layout.first_free
        layout.first_free += width
    for stage in stages:
        first = len(layout.instructions)
        _Assembler(stage, layout).assemble()
        spans.append((first, len(layout.instructions)))
    layout.tables.append(np.zeros(1))
    return layout, spans
