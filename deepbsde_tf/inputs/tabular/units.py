"""Notes on tables whose numbers may be in another unit than they were read in."""

import re
from collections.abc import Callable

import numpy as np

from deepbsde_tf.inputs.tabular.tables import Table
from deepbsde_tf.schema.parameters import Percent

_HIGH_RATE, _STEEP_CURVE = 0.15, 0.06
_LARGE_DIVIDEND = 0.15  # of the spot
Spots = Callable[[str | None], float | None]  # by an asset's name, if it is known


def of_times(file: str, table: Table, column: str) -> list[str]:
    """Whole years that run far are 1, 2, 5, 10; days and months seldom hold a 5 or a 10."""
    times = table.columns[column]
    stated = table.known[column].unit or "year" in table.titles[column].lower()
    if stated or any(isinstance(t, str) or t % 1 for t in times):
        return []
    longest = max(times)
    if longest < 6 or (longest <= 60 and {5, 10} & set(times)):
        return []
    unit = "months" if longest <= 60 and min(times) < 7 else "days"
    return [
        f"{file}, row {table.rows[times.index(longest)]}: {longest:g} is read as years. If the "
        f"column holds {unit}, put ({unit}) in its heading."
    ]


def of_rates(file: str, table: Table) -> list[str]:
    rates = table.columns.get("rate", [])
    if not rates or any(isinstance(rate, Percent) for rate in rates):
        return []
    row = int(np.argmax(np.abs(rates)))
    if abs(rates[row]) <= _HIGH_RATE and np.ptp(rates) <= _STEEP_CURVE:
        return []
    return [
        f"{file}, row {table.rows[row]}: a rate of {rates[row]:g} means {rates[row]:.0%}. If the "
        "column holds percentages, put (%) in its heading."
    ]


def of_strikes(file: str, table: Table, spot_of: Spots) -> list[str]:
    """Strikes about 100 that do not reach the spot are likely percentages of it."""
    strikes = np.array(table.columns.get("strike", []))
    owners = np.array(table.columns.get("name", [None] * len(strikes)))
    for name in dict.fromkeys(owners.tolist()) if len(strikes) else ():
        own, spot = strikes[owners == name], spot_of(name)
        spans = own.min() <= 100 <= own.max() and len(set(own)) > 1
        if spot and spans and not 0.6 * own.min() + 40 <= spot <= 0.6 * own.max() + 40:
            return [
                f"{file}, row {table.rows[int(np.argmax(owners == name))]}: the strikes lie about "
                f"100 and the spot is {spot:g}. They are read as prices; if they are percentages "
                "of "
                "the spot, head the column moneyness."
            ]
    return []


def of_dividends(file: str, table: Table, spot_of: Spots) -> list[str]:
    found, seen, columns = [], dict[tuple[object, ...], int](), table.columns
    minor = re.search(r"GB[Xp]|ZA[Cc]|ILA", table.titles.get("amount", ""))
    for place, row in enumerate(table.rows):
        entry = {name: values[place] for name, values in columns.items()}
        amount, spot = entry.get("amount") or 0, spot_of(entry.get("name"))
        if (first := seen.setdefault(tuple(entry.values()), row)) != row:
            found.append(
                f"{file}, row {row}: is the same as row {first}, so the dividend is paid twice. "
                "Remove one if it is not."
            )
        elif spot and (amount > _LARGE_DIVIDEND * spot or (minor and not place)):
            found.append(
                f"{file}, row {row}: a dividend of {amount:g} is {amount / spot:.1%} of the spot. "
                "If "
                "it is in pence or cents and the spot is not, write both in one unit."
            )
    return found[:3]
