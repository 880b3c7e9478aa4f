"""Terms and market data that have two readings, and so are refused as new input.

A doubt travels among the notes of a market or a contract. It is refused where a user asks for a
price, and not where the object is built: a saved run must open whatever its terms, and a scenario
may move a rate to any level.
"""

from collections.abc import Iterable, Sequence
from typing import Self

from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import Percent


class Doubt(str):
    """A message that begins with the `key` in doubt. Listing that key in `confirmed` lifts it."""

    key: str

    def __new__(cls, key: str, cause: str, is_confirmable: bool = False) -> Self:
        """Word the doubt. If no other key can settle it, it `is_confirmable`, and says so."""
        ending = f'; if it is meant as it stands, state confirmed = ["{key}"]'
        doubt = super().__new__(cls, f"{key}: {cause}{ending if is_confirmable else ''}")
        doubt.key = key
        return doubt

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.key, self.removeprefix(f"{self.key}: ")


def doubts_in(sentences: Iterable[str], stated: object) -> list[Doubt]:
    """Return the doubts among the sentences that the `stated` market or terms do not confirm."""
    confirmed = getattr(stated, "confirmed", None) or ()
    return [each for each in sentences if isinstance(each, Doubt) and each.key not in confirmed]


def notes_in(sentences: Iterable[str]) -> list[str]:
    """Return the sentences that are no doubts."""
    return [each for each in sentences if not isinstance(each, Doubt)]


def refuse(doubts: Iterable[Doubt]) -> None:
    """Raise the first doubt, if there is any."""
    first = next(iter(doubts), None)
    if first is not None:
        raise InputError(str(first))


def unusual(key: str, values: Sequence[float] | float, usual: float) -> list[str]:
    """Return a doubt if a bare number is so large that it may have been meant as a percentage."""
    listed = values if isinstance(values, Sequence) else [values]
    largest = max((each for each in listed if not isinstance(each, Percent)), key=abs, default=0.0)
    if abs(largest) <= usual:
        return []
    cause = (
        f'{largest:g} means {largest:.0%}; write "{100 * largest:g}%" if it does, and else '
        f'"{largest:g}%"'
    )
    return [Doubt(key, cause)]
