"""What is suspect in one asset's closes, whether they are a contract's fixings or a history."""

from typing import NamedTuple

import numpy as np

from deepbsde_tf.core.backend import Array

_JUMP = np.log(1.45)  # a move within a week that is more likely a split or a slip than a return
_VOLATILITY = 0.5  # by which that limit grows over longer gaps
_LONGEST_SLIP = 5  # closes
_RUN = 10  # closes that show whether prices are in whole cents


def is_jump(moves: Array, gaps: Array) -> Array:
    """Of changes in the log price, over these gaps in years."""
    return np.asarray(np.abs(moves) > _JUMP + _VOLATILITY * np.sqrt(np.maximum(gaps - 7 / 365, 0)))


class Jump(NamedTuple):
    """A move that is more likely a split, a slip or another unit than a return."""

    place: int  # Of the close that it leads to.
    size: str  # In words.
    ratio: float | None  # Of the split that would explain it; None if the price comes back.


def jumps(times: Array, closes: Array) -> list[Jump]:
    """Find the jumps in closes at these times in years. A missing close is 0 or NaN."""
    known = np.flatnonzero(closes > 0)
    logs, found, after = np.log(closes[known]), [], 0
    for step in np.flatnonzero(is_jump(np.diff(logs), np.diff(times[known]))):
        if step < after:
            continue
        before, index = closes[known[step]], int(known[step + 1])
        size, ratio = f"is {closes[index]:g}, after {before:g}", before / closes[index]
        returns = np.abs(logs[step + 2 : step + 2 + _LONGEST_SLIP] - logs[step]) < 0.5 * _JUMP
        if returns.any():
            after = int(step) + 2 + int(returns.argmax())
            found.append(Jump(index, f"{size}, and the price then comes back", None))
        else:
            simple = round(2 * ratio) / 2 if ratio > 1 else 2 / round(2 / ratio)
            found.append(Jump(index, size, simple))
    return found


def last_adjusted(closes: Array) -> int | None:
    """The last of early closes that are not in whole cents, if later ones all are.

    Adjusting for a dividend scales the closes before it, and leaves those after it as traded.
    """
    known = np.flatnonzero(closes > 0)
    cents = 100 * closes[known]
    odd = np.flatnonzero(np.abs(cents - np.round(cents)) > 2e-7 * cents)  # float32 rounds so
    if len(odd) < _RUN or len(odd) < 0.8 * odd[-1] or len(known) - odd[-1] <= _RUN:
        return None
    return int(known[odd[-1]])
