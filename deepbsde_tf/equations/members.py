"""The members of a user's class that were meant for the solver, and that it would ignore."""

import difflib
import inspect
from collections.abc import Iterator
from types import CodeType
from typing import NamedTuple

from deepbsde_tf.core.errors import InputError

_NEAR = 0.8  # The likeness from which a name counts as a slip of the pen.


class Member(NamedTuple):
    """A member that has a default, so that nothing else would notice if it is misnamed."""

    name: str
    is_method: bool
    other_words: tuple[str, ...] = ()


REGION = Member("region", False, ("box", "x0_range", "initial_region"))
# Members that count only beside another, and other words for the features.
_NEEDS = {
    "jump": "jump_rate",
    "jump_driver": "jump",
    "boundary_value": "boundary_distance",
}
_OTHER_WORDS = {
    "jump_rate and jump(t, x, e)": ("jumps", "jump_size", "jump_sizes", "levy_measure"),
    "boundary_distance(t, x)": ("domain", "boundary", "boundary_condition", "reflection"),
    "a MeanFieldEquation": ("mean_field", "statistics"),
}


def check_members(
    problem: object,
    base: type,
    optional: list[Member],
    other_kind: str,
    of_other_kind: tuple[str, ...],
) -> None:
    """Refuse a member that looks like one of the solver's, if the user's code never reads it.

    `of_other_kind` names the methods of the `other_kind` of problem that this one lacks.
    """
    read = set(_names_read(problem, base))
    own = {
        name: inspect.getattr_static(problem, name)
        for name in dir(problem)
        if not (hasattr(base, name) or name.startswith("_") or name in read)
    }
    own = {k: v for k, v in own.items() if v is not None and k not in {m.name for m in optional}}
    if foreign := sorted(name for name in own.keys() & of_other_kind if callable(own[name])):
        raise InputError(
            f"{foreign[0]}: is a method of {other_kind}, which this {base.__name__} would ignore"
        )
    for name in sorted(own.keys() & _NEEDS.keys()):
        if callable(own[name]) and not hasattr(problem, _NEEDS[name]):
            raise InputError(f"{name}: would be ignored without {_NEEDS[name]}; state that too")
    if own.get("jump_rate") and not callable(getattr(problem, "jump", None)):
        raise InputError(
            "jump_rate: would be ignored without a method jump(t, x, e); write that too"
        )
    for what, words in _OTHER_WORDS.items():
        for name in sorted(own.keys() & words):
            if not isinstance(own[name], int | float):
                raise InputError(
                    f"{name}: the solver would ignore this member, and takes {what} in its place. "
                    "If it is only a helper of yours, give it another name"
                )
    for member in optional:
        default = inspect.getattr_static(base, member.name, None)
        if inspect.getattr_static(problem, member.name, None) is not default:
            continue
        alike = [name for name, value in own.items() if _is_of_kind(value, member)]
        near = difflib.get_close_matches(member.name, alike, n=1, cutoff=_NEAR)
        near += [name for name in alike if name.lower() in (member.name, *member.other_words)]
        if near:
            raise InputError(
                f"{near[0]}: did you mean '{member.name}'? If not, give it another name"
            )


def _is_of_kind(value: object, member: Member) -> bool:
    is_method = callable(value) or isinstance(value, classmethod)
    return is_method if member.is_method else not (is_method or isinstance(value, int | float))


def _names_read(problem: object, base: type) -> Iterator[str]:
    """Yield the names that the user's methods mention. A constructor only sets its names."""
    classes = [each for each in type(problem).__mro__ if each not in base.__mro__]
    for space in [*map(vars, classes), vars(problem)]:
        for name, member in space.items():
            function = inspect.unwrap(getattr(member, "fget", member))
            if name not in ("__init__", "__post_init__") and hasattr(function, "__code__"):
                yield from _names_in(function.__code__)


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
