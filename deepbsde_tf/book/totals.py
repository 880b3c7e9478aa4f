"""A book's totals.

All trades draw on the same random numbers, so their errors may all point one way. They are
therefore added in full, which bounds the total's error whatever their correlation.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from datetime import date, timedelta

from deepbsde_tf.parameters import Plain

EVENTS = ("ended", "near_observation", "near_barrier")


def summed(pairs: Iterable[tuple[float, float, float]]) -> tuple[float, float]:
    """The sum and its error, from (quantity, estimate, standard error)."""
    listed = list(pairs)
    return math.fsum(q * x for q, x, _ in listed), math.fsum(abs(q) * e for q, _, e in listed)


def interval(positions: Iterable[tuple[float, list[float | None]]]) -> list[float | None]:
    """From (quantity, interval). A short position swaps its ends."""
    ends: list[list[float | None]] = [[], []]
    for quantity, own in positions:
        for side, end in zip(ends, own if quantity >= 0 else own[::-1], strict=True):
            side.append(0.0 if quantity == 0 else None if end is None else quantity * end)
    return [None if None in side else math.fsum(filter(None, side)) for side in ends]


def total(lines: list[Plain], names: list[str]) -> Plain:
    """Of the trades that have a price. A Greek is None if any of them lacks it."""
    priced = [line for line in lines if "error" not in line]
    value, error = summed((line["quantity"], line["price"], line["std_error"]) for line in priced)
    found = {
        "value": value,
        "std_error": error,
        "interval": interval((line["quantity"], line["interval"]) for line in priced),
    }
    live = [line for line in priced if line["assets"]]
    for greek in ("delta", "vega", "rho"):
        found[greek] = found[f"{greek}_std_error"] = None
        if live and all(line[greek] is not None for line in live):
            found[greek], found[f"{greek}_std_error"] = _greek(live, greek, names)
    failed = list(dict.fromkeys(line["id"] for line in lines if "error" in line))
    found |= {"complete": not failed, "trades": len(lines), "failed": failed}
    return found | {
        name: [line["id"] for line in priced if name in line["events"]] for name in EVENTS
    }


def _greek(lines: list[Plain], greek: str, names: list[str]) -> tuple[object, object]:
    error = f"{greek}_std_error"
    if greek == "rho":
        return summed((line["quantity"], line[greek], line[error]) for line in lines)
    parts: dict[str, list[tuple[float, float, float]]] = {name: [] for name in names}
    for line in lines:
        for name, *estimate in zip(line["assets"], line[greek], line[error], strict=False):
            parts[name].append((line["quantity"], *estimate))
    sums = {name: summed(each) for name, each in parts.items()}
    return {k: each[0] for k, each in sums.items()}, {k: each[1] for k, each in sums.items()}


def change(lines: list[Plain], before: dict[str, float | None]) -> Plain:
    """Since the last day, whose values are `before`. A new trade counts in full, as does one that
    has left the book. One that lacks a price on either day does not count.
    """
    now = {line["id"]: line.get("value") for line in lines}
    pairs = {trade: (now.get(trade, 0.0), before.get(trade, 0.0)) for trade in now | before}
    changes = {
        k: new - old for k, (new, old) in pairs.items() if new is not None and old is not None
    }
    for line in lines:
        line["change"] = changes.get(line["id"])
    return {
        "change": math.fsum(changes.values()),
        "new": [trade for trade in now if trade not in before],
        "removed": [trade for trade in before if trade not in now],
        "not_compared": [trade for trade in pairs if trade not in changes],
    }


def scenarios(
    positions: list[tuple[float, list[Plain]]], pairs: list[tuple[float, float]]
) -> list[Plain]:
    """From each position's quantity and cells."""
    grid = []
    for place, (spot, volatility) in enumerate(pairs):
        cells = [(quantity, own[place]) for quantity, own in positions]
        value, error = summed((q, cell["price"], cell["std_error"]) for q, cell in cells)
        moved, doubt = summed((q, cell["change"], cell["change_std_error"]) for q, cell in cells)
        grid.append(
            {
                "spot_shift": spot,
                "volatility_shift": volatility,
                "value": value,
                "std_error": error,
                "interval": interval((q, cell["interval"]) for q, cell in cells),
                "change": moved,
                "change_std_error": doubt,
            }
        )
    return grid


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
