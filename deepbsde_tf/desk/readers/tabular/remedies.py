"""A refusal suggests a line to paste only after the input has been read with that line."""

from collections.abc import Callable
from typing import Any, TypeVar

from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import Keys
from deepbsde_tf.desk.readers.tabular.layouts import Remedy

Read = TypeVar("Read")
_MOST_ROUNDS = 4  # A line may have to mend so many things in turn.


def tried(read: Callable[[Keys], Read], fields: Keys) -> Read:
    """Return read(fields). If that refuses a table, add the line that mends it, if one does."""
    try:
        return read(dict(fields))
    except InputError as error:
        if error.remedy is None:
            raise
        remedy: Remedy = error.remedy
        found = _mended(read, fields, remedy, str(error).partition(":")[0], _MOST_ROUNDS)
        if found is None:
            raise InputError(str(error)) from None
        keys, later_causes = found
        more = f" (which also settles this: {'; '.join(later_causes)})" if later_causes else ""
        raise InputError(f"{error}. {remedy.lead}{more}: {remedy.layout.line(keys)}") from None


def _mended(
    read: Callable[[Keys], object], fields: Keys, remedy: Remedy, field: str, rounds: int
) -> tuple[Keys, list[str]] | None:
    """Return the table's keys with which `field` reads, and the other causes that they mend."""
    layout = remedy.layout
    for candidate in remedy.candidates if rounds else ():
        keys = layout.amended(candidate)
        changed = _replaced(fields, layout.given, keys)
        try:
            read(dict(changed))
        except InputError as error:
            later: Remedy | None = error.remedy
            if later is not None and later.layout.given == keys:
                if found := _mended(read, changed, later, field, rounds - 1):
                    return found[0], [later.cause, *found[1]]
                continue
            if later is None and str(error).startswith(field):
                continue
        return keys, []
    return None


def _replaced(value: Any, given: object, keys: Keys) -> Any:
    if type(value) is type(given) and value == given:
        return keys
    if isinstance(value, dict):
        return {name: _replaced(each, given, keys) for name, each in value.items()}
    return [_replaced(each, given, keys) for each in value] if isinstance(value, list) else value
