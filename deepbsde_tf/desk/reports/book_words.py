"""What a book's text and its page both say."""

import math

from deepbsde_tf.core.parameters import Plain
from deepbsde_tf.desk.markets import Market
from deepbsde_tf.desk.reports.tables import delta_labels

_NAMED = 10


def money(value: float | None, error: float | None = None) -> str:
    """With the decimals that show two digits of its error; without one, with two or four."""
    if value is None:
        return "not known"
    usual = 2 if abs(value) >= 10 or value == 0 else 4
    digits = min(max(1 - math.floor(math.log10(error)), 0), 8) if error else usual
    return f"{value + 0.0:,.{digits}f}"


def with_error(value: float, error: float, sign: str = "+/-") -> str:
    return f"{money(value, error)} {sign} {money(error, error)}"


def factor_kinds(factors: list[str]) -> str:
    """Say what a value at risk has moved, as "spots only" or "spots and volatilities"."""
    plurals = {"spot": "spots", "volatility": "volatilities", "rate": "the rate"}
    *others, last = dict.fromkeys(plurals[factor.partition(" ")[0]] for factor in factors)
    return f"{', '.join(others)} and {last}" if others else f"{last} only"


def incompleteness(total: Plain) -> str:
    """Empty if the total is complete."""
    failed = total["failed"]
    more = f" and {len(failed) - _NAMED:,} more" * (len(failed) > _NAMED)
    names = ", ".join(failed[:_NAMED])
    return f"The total is incomplete: it lacks {names}{more}, which failed." if failed else ""


def event_sentences(total: Plain, lines: list[Plain]) -> list[tuple[str, str]]:
    """(id, what a desk should know of the trade)."""
    found = []
    for line in lines:
        events = line.get("events", {})
        if "ended" in events:
            found.append((line["id"], "has ended."))
        if near := events.get("near_observation"):
            when = f"on {near['date']}, " * bool(near["date"])
            found.append((line["id"], f"is near an observation: {when}in {near['days']} day(s)."))
        if near := events.get("near_barrier"):
            side = "near its barrier:" if near["move"] > 0 else "beyond its barrier, by"
            found.append(
                (line["id"], f"is {side} {abs(near['move']):.1%}{' away' * (near['move'] > 0)}.")
            )
    since = {
        "new": "is new, and its cost is in the cash.",
        "removed": "has left the book, and its proceeds are in the cash.",
        "not_compared": "lacks a price or its cash for the two days, so the P&L is not known.",
    }
    return found + [(trade, text) for key, text in since.items() for trade in total.get(key, ())]


def by_asset(
    total: Plain, market: Market, unit: str = ""
) -> dict[str, dict[str, tuple[float, float]]]:
    """The total's Greeks by label and asset, each with its error. Gamma's is the asset's own."""
    labels = delta_labels(market) | {
        "vega": "vega",
        "gamma": "gamma",
        "dividend_rho": "dividend rho",
    }
    found = {}
    for greek, label in labels.items():
        values, errors = total[f"{greek}{unit}"], total[f"{greek}{unit}_std_error"]
        if values is not None:
            found[label] = {
                k: (v[k], errors[k][k]) if greek == "gamma" else (v, errors[k])
                for k, v in values.items()
            }
    return found
