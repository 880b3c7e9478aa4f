"""What is suspect in one asset's closes, whether they are a contract's fixings or a history."""

from collections.abc import Callable

import numpy as np

from deepbsde_tf._backend import Array

_JUMP = np.log(1.45)  # a move within a week that is more likely a split or a slip than a return
_VOLATILITY = 0.5  # by which that limit grows over longer gaps
_LONGEST_SLIP = 5  # closes
_NAMED = 3
_RUN = 10  # closes that show whether prices are in whole cents


def is_jump(moves: Array, gaps: Array) -> Array:
    """Of changes in the log price, over these gaps in years."""
    return np.asarray(np.abs(moves) > _JUMP + _VOLATILITY * np.sqrt(np.maximum(gaps - 7 / 365, 0)))


def jumps(
    times: Array, closes: Array, place: Callable[[int], str], if_split: Callable[[int, float], str]
) -> list[str]:
    """A sentence for each of the first. A missing close is 0 or NaN.

    `place(index)` names a close, and `if_split(index, ratio)` says what to do about a split.
    """
    known = np.flatnonzero(closes > 0)
    logs, found, after = np.log(closes[known]), list[str](), 0
    for step in np.flatnonzero(is_jump(np.diff(logs), np.diff(times[known]))):
        if step < after or len(found) == _NAMED:
            continue
        before, index = closes[known[step]], int(known[step + 1])
        move = f"{place(index)} is {closes[index]:g}, after {before:g}"
        returns = np.abs(logs[step + 2 : step + 2 + _LONGEST_SLIP] - logs[step]) < 0.5 * _JUMP
        if returns.any():
            after = int(step) + 2 + int(returns.argmax())
            found.append(
                f"{move}, and the price then comes back. It is used as it stands; if it is a slip, "
                "or in another unit, correct or remove it."
            )
        else:
            ratio = before / closes[index]
            simple = round(2 * ratio) / 2 if ratio > 1 else 2 / round(2 / ratio)
            found.append(
                f"{move}. If that is a split, {if_split(index, simple)}; if one of them is a slip, "
                "or in another unit, correct it."
            )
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
