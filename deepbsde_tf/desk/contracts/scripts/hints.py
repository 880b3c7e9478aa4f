"""What the networks can be told of a script, from its text alone. No bound depends on it."""

import ast
from typing import NamedTuple

from deepbsde_tf.desk.contracts.scripts.language import BY_ASSET, OF_ALL, Event, calls, name_of


class Barrier(NamedTuple):
    """`if observed <= level:` or the like, which sets a flag or ends the trade."""

    observed: ast.expr
    level: str  # the term
    side: int  # 1 if the prices start above it
    flag: str | None


def barrier_in(event: Event, state: tuple[str, ...]) -> Barrier | None:
    for statement in (each for each in event.body if isinstance(each, ast.If)):
        test = statement.test
        if not (isinstance(test, ast.Compare) and len(test.ops) == 1):
            continue
        name = getattr(getattr(test.left, "value", test.left), "id", "")
        if name not in (*BY_ASSET, *OF_ALL) or test.comparators[0] not in event.fixed:
            continue
        flags = [
            target.id
            for each in statement.body
            if isinstance(each, ast.Assign) and getattr(each.value, "value", None) == 1
            for target in each.targets
            if isinstance(target, ast.Name) and target.id in state
        ]
        if flags or any(name_of(call) == "end" for call in calls(statement.body)):
            side = 1 if isinstance(test.ops[0], ast.Lt | ast.LtE) else -1
            return Barrier(
                test.left, event.fixed[test.comparators[0]], side, next(iter(flags), None)
            )
    return None


def side_of(events: tuple[Event, ...]) -> int:
    """-1 if the worst asset matters most, 1 if the best does, and else 0."""
    names = set().union(*(event.names for event in events))
    return ("best" in names) - ("worst" in names)
