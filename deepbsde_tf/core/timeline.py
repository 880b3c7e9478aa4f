"""The grid of subnetworks, and the substeps inside its periods."""

import heapq

import numpy as np
from numpy.typing import ArrayLike

from deepbsde_tf.core.backend import Array

SAME_TIME = 1e-9  # years; closer times differ by rounding alone
_SAME_DAY = 1e-3
# Broadie, Glasserman and Kou (1997): a barrier monitored every h acts like a continuous one that
# lies this many standard deviations of a step further off.
BARRIER_SHIFT = 0.5826


def among(times: Array, dates: ArrayLike) -> Array:
    """Whether each of `times` is one of `dates`."""
    ordered = np.append(np.sort(np.asarray(dates, float)), np.inf)
    return ordered[np.searchsorted(ordered, times - SAME_TIME)] <= times + SAME_TIME


def merged(times: ArrayLike, others: ArrayLike) -> Array:
    """The union, in order. Where two differ by rounding alone, that of `times` stays."""
    others = np.unique(np.asarray(others, float))
    others = others[np.diff(others, prepend=-np.inf) > SAME_TIME]
    return np.union1d(times, others[~among(others, times)])


def passed(dates: ArrayLike, elapsed: float) -> tuple[int, bool]:
    """How many of `dates` lie within the years that have `elapsed`, and whether one is today."""
    times = np.asarray(dates, float)
    today = bool(np.any(np.abs(times - elapsed) < _SAME_DAY)) and elapsed > 0
    return int(np.sum(times < elapsed + _SAME_DAY)) if elapsed else 0, today


def split(times: Array, parts: Array) -> Array:
    """`times`, with each interval cut into its number of equal `parts`."""
    pieces = zip(times[:-1], np.diff(times), parts, strict=True)
    starts = [start + length * np.arange(count) / count for start, length, count in pieces]
    return np.concatenate([*starts, times[-1:]])


def nodes(times: Array, count: int) -> Array:
    """Return so many times, which cut each interval of `times` into the same number of parts."""
    return split(times, np.full(len(times) - 1, (count - 1) // (len(times) - 1)))


def with_steps(times: Array, steps: int) -> Array:
    """`times`, with the longest steps between them split until there are `steps`."""
    lengths = np.diff(times)
    parts = np.ones(len(lengths), dtype=int)
    longest = [(-round(length, 12), index) for index, length in enumerate(lengths)]
    heapq.heapify(longest)
    for _ in range(steps - len(lengths) if longest else 0):
        index = longest[0][1]
        parts[index] += 1
        heapq.heapreplace(longest, (-round(lengths[index] / parts[index], 12), index))
    return split(times, parts)


def with_substeps(grid: Array, events: Array, model_steps: int) -> Array:
    """The grid and the events within it, cut into steps of at most T / `model_steps`."""
    times = merged(grid, events[(events > 0) & (events < grid[-1])])
    parts = np.ceil(np.diff(times) * model_steps / max(grid[-1], SAME_TIME) - 0.01)
    return split(times, np.maximum(parts, 1).astype(int))


def periods_of(grid: Array, fine: Array) -> Array:
    """For each substep, the index of its period."""
    return np.searchsorted(grid, fine[:-1], side="right") - 1


def clock(grid: Array, fine: Array) -> dict[str, Array]:
    """What the walk must know of each substep."""
    period, h = periods_of(grid, fine), np.diff(fine)
    return {
        "t": fine[:-1],
        "h": h,
        "opens": (fine[:-1] == grid[period]).astype(float),
        "noise share": np.sqrt(h / np.diff(grid)[period]),  # in the period's
        "left": grid[period + 1] - fine[:-1],  # of the period
    }
