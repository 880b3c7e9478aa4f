"""A book's profit and loss since its last day."""

import math
from typing import NamedTuple

from deepbsde_tf.core.parameters import Plain
from deepbsde_tf.desk.risk.explain import CAUSES

_SUMS = ("change", "cash", "pnl", "funding")


class LastDay(NamedTuple):
    date: str
    values: dict[str, float | None]  # Of each position; None for one that had no price.
    quantities: dict[str, float]


class Holding(NamedTuple):
    """A position today."""

    line: Plain
    unit: (
        Plain  # For an earlier unit: its `cash`, its `causes`, and the `units` that it has become.
    )
    trade_price: float | None  # What a unit cost, if the quantity has changed.


def since(holdings: list[Holding], left: list[Holding], last: LastDay, interest: float) -> Plain:
    """Return the total's keys, and add its own to each line.

    The trades that have `left` are empty positions. One that could not be priced once more was
    closed at its last value. If any trade lacks a price on either day, or its cash, the total's
    numbers are None. `interest` is what a unit of money has earned between the days.
    """
    lines = [each.line for each in holdings]
    present = dict.fromkeys(line["id"] for line in lines)
    removed = {trade: value for trade, value in last.values.items() if trade not in present}
    for each in [*holdings, *left]:
        each.line.update(_compared(each, last, interest))
    closed = {each.line["id"]: each.line for each in left if each.line["pnl"] is not None}
    counted = [line for line in lines if line["pnl"] is not None] + [
        closed.get(trade) or _at_last_value(value, interest)
        for trade, value in removed.items()
        if value is not None
    ]
    lacking = [line["id"] for line in lines if line["pnl"] is None]
    lacking += [trade for trade, value in removed.items() if value is None]
    sums: Plain = {key: math.fsum(line[key] for line in counted) for key in _SUMS}
    sums["explain"] = {c: math.fsum(line["explain"][c] for line in counted) for c in CAUSES}
    return {
        "previous_date": last.date,
        **(dict.fromkeys(sums) if lacking else sums),
        "new": [trade for trade in present if trade not in last.values],
        "removed": list(removed),
        "not_compared": lacking,
    }


def _compared(holding: Holding, last: LastDay, interest: float) -> Plain:
    """The last day's quantity is held through the moves, and is changed at the trade's price."""
    line, unit, trade_price = holding
    before, held = last.values.get(line["id"], 0.0), last.quantities.get(line["id"], 0.0)
    if before is None or "value" not in line or unit.get("cash", 0) is None:
        return dict.fromkeys((*_SUMS, "explain"))
    bought = line["quantity"] * line["multiplier"] - held * unit.get("units", 1.0)
    paid = line["price"] if trade_price is None else trade_price
    change, cash = line["value"] - before, held * unit.get("cash", 0.0) - bought * paid + 0.0
    parts = {cause: held * unit.get("causes", {}).get(cause, 0.0) + 0.0 for cause in CAUSES}
    parts["trades"] += bought * (line["price"] - paid)
    parts["unexplained"] = change + cash - math.fsum(parts.values())
    sums = {"change": change, "cash": cash, "pnl": change + cash, "funding": interest * before}
    return sums | {"explain": parts}


def _at_last_value(value: float, interest: float) -> Plain:
    sums = {"change": -value, "cash": value, "pnl": 0.0, "funding": interest * value}
    return sums | {"explain": dict.fromkeys(CAUSES, 0.0)}
