"""The two ways in which a call can fail: `InputError` and `RunError`."""

import contextlib
import difflib
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any


class InputError(ValueError):
    """The input is wrong. The message names the field and the cause."""

    # Changes to a table's layout that may mend it. They are shown only once they have been tried.
    remedy: Any = None


class FileAccessError(InputError):
    """The operating system refused to read or write a file, which may well be sound."""


class NotSavedError(FileAccessError):
    """A run finished, but could not be saved. Its `solution` holds the result."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class RunError(RuntimeError):
    """The input was accepted, but the run gave no result."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of an error message: the nearest known word, or else all of them."""
    choices = list(known)
    nearest = difflib.get_close_matches(word.lower(), choices, n=1, cutoff=0.65)
    return f"did you mean '{nearest[0]}'?" if nearest else f"choose from {', '.join(choices)}"


def check_keys(given: Iterable[str], known: Collection[str]) -> None:
    """Refuse the first key that is not known."""
    unknown = [key for key in given if key not in known]
    if unknown:
        raise InputError(f"{unknown[0]}: unknown key; {suggestion(unknown[0], known)}")


@contextlib.contextmanager
def within(place: str, after: str = "") -> Iterator[None]:
    """Put `place` before the message of any `InputError`, and `after` behind it."""
    try:
        yield
    except InputError as error:
        placed = InputError(f"{place}{error}{after}")
        placed.remedy = error.remedy
        raise placed from None


def choose(field: str, name: Any, choices: Mapping[str, Any]) -> Any:
    """The choice that `name` spells, whatever its case and separators."""
    if name is None:
        raise InputError(f"{field}: is required; choose from {', '.join(choices)}")
    for known, choice in choices.items():
        if re.sub(r"[-_\s]", "", str(name)).lower() == known.replace("-", "").lower():
            return choice
    raise InputError(f"{field}: unknown name {name!r:.60}; {suggestion(str(name), choices)}")
