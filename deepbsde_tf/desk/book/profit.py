"""A book's profit and loss: since its last day, and on the days of a price history."""

import math
from typing import NamedTuple

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.parameters import Plain
from deepbsde_tf.desk.risk.explain import CAUSES

QUANTILE = 0.99
_WORST_DAYS = 5


class LastDay(NamedTuple):
    date: str
    values: dict[str, float | None]  # of each position; None for one that had no price
    quantities: dict[str, float]


def since(lines: list[Plain], of_units: list[Plain | None], last: LastDay) -> Plain:
    """The total's keys; each line gets its own. `of_units` has one unit's cash and its causes.

    A new trade counts in full, as does one that has left the book. If any trade lacks a price on
    either day, or its cash, the total's numbers are None.
    """
    counted, now = [], {line["id"]: line.get("value") for line in lines}
    for line, unit in zip(lines, of_units, strict=True):
        before = last.values.get(line["id"], 0.0)
        line |= dict.fromkeys(("change", "cash", "pnl", "explain"))
        if before is not None and "value" in line and (unit or {}).get("cash", 0) is not None:
            line |= _position(line, before, last.quantities.get(line["id"], 0.0), unit or {})
            counted.append(line)
    removed = {trade: value for trade, value in last.values.items() if trade not in now}
    gone = -math.fsum(value for value in removed.values() if value is not None)
    explain = {cause: math.fsum(line["explain"][cause] for line in counted) for cause in CAUSES}
    change, cash = (math.fsum(line[key] for line in counted) for key in ("change", "cash"))
    lacking = [line["id"] for line in lines if line["pnl"] is None]
    lacking += [trade for trade, value in removed.items() if value is None]
    sums = {
        "change": change + gone,
        "cash": cash,
        "pnl": change + gone + cash,
        "explain": explain | {"trades": explain["trades"] + gone},
    }
    return {
        "previous_date": last.date,
        **(dict.fromkeys(sums) if lacking else sums),
        "new": [trade for trade in now if trade not in last.values],
        "removed": list(removed),
        "not_compared": lacking,
    }


def _position(line: Plain, before: float, held: float, unit: Plain) -> Plain:
    """The last day's quantity is `held` through the moves, and is changed at today's price."""
    change, cash = line["value"] - before, held * unit.get("cash", 0.0)
    parts = {cause: held * unit.get("causes", {}).get(cause, 0.0) + 0.0 for cause in CAUSES}
    parts["trades"] += (line["quantity"] * line["multiplier"] - held) * line["price"]
    parts["unexplained"] = change + cash - math.fsum(parts.values())
    return {"change": change, "cash": cash + 0.0, "pnl": change + cash, "explain": parts}


def value_at_risk(changes: Array, days: list[str]) -> Plain:
    """From the book's `changes` [day, scramble]. A loss is positive."""
    losses = -changes.mean(axis=1)
    value, order = float(np.quantile(losses, QUANTILE)), np.argsort(-losses, kind="stable")
    errors = changes.std(axis=1, ddof=1) / changes.shape[1] ** 0.5
    return {
        "quantile": QUANTILE,
        "value": value,
        "std_error": float(errors[np.abs(losses - value).argmin()]),
        "expected_shortfall": float(losses[losses >= value].mean()),
        "days": len(days),
        "worst": [{"date": days[k], "change": float(-losses[k])} for k in order[:_WORST_DAYS]],
    }
