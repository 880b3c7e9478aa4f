"""A book's totals, with their errors.

Group k of every trade's paths draws on the same random numbers, and the groups are independent. So
the spread of the book's sum over the groups is its sampling error, however the trades go together.
Biases, the gap between the bounds, and errors that come without groups are added in full.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from datetime import date, timedelta
from typing import Any, NamedTuple

import numpy as np

from deepbsde_tf.core import pillars
from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.parameters import Plain
from deepbsde_tf.solvers.result import SCRAMBLES, ErrorParts
from deepbsde_tf.training.evaluation import Z95
from deepbsde_tf.training.settings import GREEK_KEYS, STICKY_DELTAS

EVENTS = ("ended", "near_observation", "near_barrier")
# In cash: for 1% of the spots (in gamma), a point or a basis point. Theta's is for a day.
_CASH_UNITS = dict.fromkeys(("delta", *STICKY_DELTAS), 1.0)
_CASH_UNITS |= dict.fromkeys(("gamma", "vega", "cega", "vega_buckets"), 0.01)
_CASH_UNITS |= dict.fromkeys(("rho", "dividend_rho", "rho_buckets"), 1e-4)
_ASSET_AXES = {"rho": 0, "theta": 0, "rho_buckets": 0, "gamma": 2, "cega": 2}  # else one


class Held(NamedTuple):
    quantity: float
    line: Plain  # of one unit
    parts: Plain  # its `ErrorParts` as lists, by key


class _Sum:
    def __init__(self, shape: tuple[int, ...] = ()) -> None:
        self.value, self._bias = np.zeros(shape), np.zeros(shape)
        self._draws = np.zeros((*shape, SCRAMBLES))

    def add(
        self,
        quantity: float,
        value: Array,
        error: Array,
        parts: list[Array] | None,
        at: tuple[Any, ...] = (),
    ) -> None:
        draws, bias = map(np.asarray, parts or (np.zeros((0, *np.shape(value))), error))
        self.value[*at, ...] += quantity * np.asarray(value)
        self._bias[*at, ...] += abs(quantity) * bias
        self._draws[*at, ..., : len(draws)] += quantity * np.moveaxis(draws, 0, -1)

    @property
    def error(self) -> Array:
        return ErrorParts(np.moveaxis(self._draws, -1, 0), self._bias).error


def summed(terms: Iterable[tuple[float, float, float, list[Array] | None]]) -> tuple[float, float]:
    """The sum and its error, from (quantity, estimate, standard error, parts)."""
    listed, found = list(terms), _Sum()
    for quantity, value, error, parts in listed:
        found.add(quantity, np.array(value), np.array(error), parts)
    return math.fsum(quantity * value for quantity, value, *_ in listed), float(found.error)


def interval(positions: list[Held]) -> list[float | None]:
    return [_end(positions, side) for side in (-1, 1)]


def _end(positions: list[Held], side: int) -> float | None:
    """A short position swaps its ends."""
    in_full, pooled, draws = [], [], np.zeros(SCRAMBLES)
    for quantity, line, parts in (each for each in positions if each.quantity):
        high = side * quantity > 0
        if line["interval"][high] is None:
            return None
        own, end = parts.get("high" if high else "low", ([], line["interval"][high]))
        draws[: len(own)] += quantity * np.array(own)
        in_full.append(quantity * line["interval"][high])
        pooled.append(quantity * end)
    ends = math.fsum(in_full), math.fsum(pooled) + side * Z95 * float(np.linalg.norm(draws))
    return min(ends) if side > 0 else max(ends)


def total(lines: list[Plain], parts: list[Plain], spots: dict[str, float], day: float) -> Plain:
    """Add up the trades that have a price. A Greek is None if any of them lacks it.

    `day` is the length of one day in years, by the book's day count.
    """
    priced = [
        Held(x["quantity"] * x["multiplier"], x, p)
        for x, p in zip(lines, parts, strict=True)
        if "error" not in x
    ]
    value, error = summed((q, x["price"], x["std_error"], p.get("price")) for q, x, p in priced)
    found: Plain = {"value": value, "std_error": error, "interval": interval(priced)}
    for greek in GREEK_KEYS:
        found |= _greek([each for each in priced if each.line["assets"]], greek, spots, day)
    failed = list(dict.fromkeys(line["id"] for line in lines if "error" in line))
    found |= {"complete": not failed, "trades": len(lines), "failed": failed}
    return found | {k: [x["id"] for _, x, _ in priced if k in x["events"]] for k in EVENTS}


def _greek(positions: list[Held], greek: str, spots: dict[str, float], day: float) -> Plain:
    """In units, and in cash."""
    kind = greek.removesuffix("_local_volatility")
    bucketed, axes, names = greek in pillars.NAMES, _ASSET_AXES.get(kind, 1), list(spots)
    keys = [f"{greek}{u}{e}" for u in ("", "_cash") for e in ("", "_std_error")[: 2 - bucketed]]
    if greek == "cega" and len(names) > 1:  # a trade on one asset has no pair
        several = [each for each in positions if len(each.line["assets"]) > 1]
        positions = several or [each for each in positions if each.line.get(greek) is not None]
    if not positions or any(each.line.get(greek) is None for each in positions):
        return dict.fromkeys(keys)
    inner = pillars.from_rows(positions[0].line[greek])[0].shape[axes:] if bucketed else ()
    found, places = _Sum((len(names),) * axes + inner), {name: k for k, name in enumerate(names)}
    for quantity, line, parts in positions:
        own = (
            pillars.from_rows(line[greek])
            if bucketed
            else (line[greek], line[f"{greek}_std_error"])
        )
        at = np.ix_(*[[places[name] for name in line["assets"]]] * axes)
        found.add(quantity, own[0], own[1], parts.get(greek), at)
    cash, prices = (
        np.array(day if kind == "theta" else _CASH_UNITS[kind]),
        np.array(list(spots.values())),
    )
    if greek.startswith(("delta", "gamma")):
        cash = cash * (prices if axes == 1 else np.outer(prices, prices))
    pairs = [(unit * found.value, np.abs(unit) * found.error) for unit in (1.0, cash)]
    if bucketed:
        return dict(zip(keys, (pillars.as_rows(*pair, names) for pair in pairs), strict=True))
    return dict(zip(keys, (_by_name(x, names) for pair in pairs for x in pair), strict=True))


def _by_name(values: Array, names: list[str]) -> object:
    if not values.ndim:
        return float(values)
    return {name: _by_name(each, names) for name, each in zip(names, values, strict=True)}


def scenario(positions: list[Held]) -> Plain:
    """From each position's cell."""
    value, error = summed((q, x["price"], x["std_error"], p.get("price")) for q, x, p in positions)
    moved, change_error = summed(
        (q, x["change"], x["change_std_error"], p.get("change")) for q, x, p in positions
    )
    found = {"value": value, "std_error": error, "interval": interval(positions)}
    return found | {"change": moved, "change_std_error": change_error}


def by_month(positions: list[tuple[float, list[Plain]]], today: date | None) -> list[Plain]:
    """Expected payments, from each position's quantity and rows. Without dates, months count on."""
    months: dict[str, list[tuple[float, Plain]]] = defaultdict(list)
    for quantity, rows in positions:
        for row in rows:
            day = row["date"] or (
                today and (today + timedelta(round(365 * row["time"]))).isoformat()
            )
            month = day[:7] if day else f"month {math.ceil(12 * row['time'] - 1e-6)}"
            months[month].append((quantity, row))
    return [
        {"month": month}
        | {
            name: math.fsum(q * row[name] for q, row in months[month])
            for name in ("expected_amount", "present_value")
        }
        for month in sorted(months, key=lambda month: (len(month), month))
    ]
