"""Work on all cores, in tasks whose results do not depend on how many there are."""

import functools
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from deepbsde_tf.core.backend import lazy

_joblib = lazy("joblib")
Item = TypeVar("Item")
Found = TypeVar("Found")


def cores() -> int:
    """Count the cores that this process may use, within a container's quota.

    Numba's own variable, if it is set, says how many to take.
    """
    stated = os.environ.get("NUMBA_NUM_THREADS", "")
    if stated.isdecimal() and int(stated) > 0:
        return int(stated)
    return _allowed_cores()


@functools.cache
def _allowed_cores() -> int:
    """Reading a container's quota takes longer than a small task does."""
    return int(_joblib.cpu_count())


def side_by_side(
    function: Callable[[Item], Found], items: Iterable[Item], threads: int = 0
) -> Iterator[Found]:
    """In order, and never far ahead of the reader, who may stop at any time."""
    threads, waiting = threads or cores(), deque[Future[Found]]()
    with ThreadPoolExecutor(threads) as pool:
        try:
            for item in items:
                waiting.append(pool.submit(function, item))
                if len(waiting) > 2 * threads:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            for future in waiting:
                future.cancel()
