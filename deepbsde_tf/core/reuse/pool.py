"""Objects that hold compiled code, kept between the runs of one process."""

import threading
from collections.abc import Callable, Hashable
from typing import TypeVar, cast

Holder = TypeVar("Holder")
_KEPT_SHAPES = 12
_idle: dict[Hashable, object] = {}
_lock = threading.Lock()


class Cache:
    """The part of the pool that one run holds. No other run can use it until it is given back."""

    def __init__(self) -> None:
        self._held: dict[Hashable, object] = {}

    def take(self, key: Hashable, build: Callable[[], Holder]) -> Holder:
        """What this run or an earlier one left under `key`, or else a new one. None is no key."""
        with _lock:
            found = self._held.get(key) or _idle.pop(key, None)
        if found is None:
            found = build()
        if key is not None:
            self._held[key] = found
        return cast(Holder, found)

    def give_back(self) -> None:
        with _lock:
            _idle.update(self._held)
            while len(_idle) > _KEPT_SHAPES:
                del _idle[next(iter(_idle))]
        self._held.clear()


def forget() -> None:
    """Drop all that is idle."""
    with _lock:
        _idle.clear()
