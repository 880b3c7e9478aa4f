"""A program's reverse pass: the derivatives of what it adds up, in its tables and its inputs.

Going forward, each stage keeps what it was carried. Going back, it is worked out again from that,
which is faster than keeping all that it made.
"""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, cast

from deepbsde_tf.core.recorded.derivatives import adjoints
from deepbsde_tf.core.recorded.values import Value, ancestry, columns, is_table, literal
from deepbsde_tf.desk.kernel.program.stages import Call, Stage, Total, carried, kept

_WHOLE = ("product", "looked up")  # whose second operand is a whole array


def stages_of(calls: Sequence[Call]) -> list[Stage]:
    return list(dict.fromkeys(call.stage for call in calls))


def tables_of(calls: Sequence[Call]) -> list[Value]:
    """In an order that is the same for the same arithmetic on other numbers."""
    values = ancestry([x for stage in stages_of(calls) for x in stage.outputs()], is_table)
    return [value for value in values if is_table(value) and value.literal is None]


class _Reversed(NamedTuple):
    forward: Stage
    backward: Stage
    width: int  # of its slot


def with_reverse_pass(
    calls: Sequence[Call], target: str, tables: Collection[Value], constant: Collection[str]
) -> list[Call]:
    """The calls, and then those that differentiate the sum that is carried as `target`.

    The derivatives in the `tables` are totals, each under its value. That in the array "shift"
    is stored as "slope". What is carried under the names `constant` has none.
    """
    stages = stages_of(calls)
    moving = {k: v.width for s in stages for k, v in s.carried.items() if k not in constant}
    del moving[target]
    turned = {
        stage: _reversed(stage, target, set(tables), moving)
        for stage in stages
        if not stage.carried.keys() <= set(constant)
    }
    slot = max(call.slot + sum(v.width for v in call.stage.kept.values()) for call in calls)
    forward, backward = [], []
    for call in calls:
        if (pair := turned.get(call.stage)) is None:
            forward.append(call)
        else:
            forward.append(Call(pair.forward, call.row, call.date, slot))
            backward.append(Call(pair.backward, call.row, call.date, slot))
            slot += pair.width
    turn = Stage({_adjoint(name): literal(0, width, 2) for name, width in moving.items()})
    return [*forward, Call(turn), *backward[::-1]]


def _adjoint(name: str) -> str:
    return f"slope in {name}"


def _reversed(stage: Stage, target: str, tables: set[Value], moving: dict[str, int]) -> _Reversed:
    def later(name: str) -> Value:
        return literal(1) if name == target else carried(_adjoint(name), moving[name])

    order = ancestry(list(stage.carried.values()), is_table)
    inputs = [x for x in order if x.operation == "carried" and x.detail in moving]
    shifts = [x for x in order if x.operation == "loaded" and x.detail == "shift"]
    seeds = [(y, later(name)) for name, y in stage.carried.items() if name in (*moving, target)]
    found = adjoints(seeds, [*inputs, *shifts, *tables.intersection(order)], is_table)

    # What a stage does not write stays as it is, and so keeps its derivative.
    slopes = {name: literal(0, moving[name], 2) for name in stage.carried if name in moving}
    for value in (each for each in inputs if each in found):
        name = cast(str, value.detail)
        slopes[name] = slopes.get(name, later(name)) + columns(found[value], 0, value.width)
    backward = Stage({_adjoint(name): slope for name, slope in slopes.items()})
    for shift in shifts:
        backward.stored["slope"] = found.get(shift, literal(0, shift.width, 2))
    for value in (each for each in order if each in found):
        if value in tables:
            backward.totals.append(Total(value, (len(value.numpy()), value.width), found[value]))
        elif value.operation in _WHOLE and value.operands[1] in tables:
            backward.totals += _of_whole(value, found[value])

    forward, starts = Stage(stage.carried, stage.stored), dict[object, int]()

    def from_slot(value: Value) -> Value | None:
        if value.operation != "carried" or cast(str, value.detail).startswith(_adjoint("")):
            return None
        if value.detail not in starts:
            starts[value.detail] = sum(each.width for each in forward.kept.values())
            forward.kept[starts[value.detail]] = value
        return kept(starts[value.detail], value.width, value.rank)

    backward = _rewritten(backward, from_slot)
    return _Reversed(forward, backward, sum(each.width for each in forward.kept.values()))


def _of_whole(result: Value, adjoint: Value) -> list[Total]:
    given, table = result.operands
    shape = 1, table.width
    if result.operation == "looked up":
        return [Total(table, shape, adjoint, entry=given)]
    return [
        Total(table, shape, adjoint, given[:, row], row * result.width)
        for row in range(given.width)
    ]


def _rewritten(stage: Stage, replacement: Callable[[Value], Value | None]) -> Stage:
    """The same arithmetic on other inputs."""
    new: dict[Value | None, Value] = {}
    for value in ancestry(stage.outputs(), is_table):
        found = value if is_table(value) else replacement(value)
        if found is None:
            operands = [new[each] for each in value.operands]
            found = Value(value.operation, operands, value.width, value.rank, value.detail)
        new[value] = found
    return Stage(
        {name: new[value] for name, value in stage.carried.items()},
        {name: new[value] for name, value in stage.stored.items()},
        totals=[
            t._replace(value=new[t.value], factor=new.get(t.factor), entry=new.get(t.entry))
            for t in stage.totals
        ],
    )
