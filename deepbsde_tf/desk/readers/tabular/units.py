"""Refusals of tables whose numbers may be in another unit than they would be read in."""

import re
from collections.abc import Callable
from datetime import date

import numpy as np

from deepbsde_tf.core.parameters import Percent
from deepbsde_tf.desk.readers.tabular.sheets import Sheet
from deepbsde_tf.desk.readers.tabular.tables import Table, percent_or_fraction
from deepbsde_tf.desk.schema.dates import date_of

_HIGH_RATE, _STEEP_CURVE = 0.15, 0.06
_LARGE_DIVIDEND = 0.15  # Of the spot.
Spots = Callable[[str | None], float | None]  # By an asset's name, if it is known.


def check_times(sheet: Sheet, table: Table, column: str) -> None:
    """Whole years that run far are 1, 2, 5, 10; days and months seldom hold a 5 or a 10."""
    times = table.columns[column]
    stated = table.known[column].unit or "year" in table.titles[column].lower()
    if stated or any(isinstance(t, str) or t % 1 for t in times):
        return
    longest = max(times)
    if longest < 6 or (longest <= 60 and {5, 10} & set(times)):
        return
    unit = "months" if longest <= 60 and min(times) < 7 else "days"
    raise sheet.layout.doubt(
        f"row {table.rows[times.index(longest)]}: {column}: {longest:g} could be years, months or "
        "days; put the unit in the column's heading, as (years)",
        f"For {unit}, state",
        {"unit": {column: unit}},
    )


def check_rates(sheet: Sheet, table: Table) -> None:
    """Low rates in percent look like high or steep ones as fractions."""
    rates = table.columns.get("rate", [])
    if not rates or any(isinstance(rate, Percent) for rate in rates):
        return
    row = int(np.argmax(np.abs(rates)))
    if abs(rates[row]) > _HIGH_RATE or np.ptp(rates) > _STEEP_CURVE:
        raise percent_or_fraction(sheet, "rate", rates[row], f"row {table.rows[row]}: rate: ")


def check_strikes(sheet: Sheet, table: Table, spot_of: Spots) -> None:
    """Strikes about 100 that do not reach the spot are likely percentages of it."""
    if "strike" not in table.columns or table.known["strike"].unit is not None:
        return
    strikes = np.array(table.columns["strike"])
    owners = np.array(table.columns.get("name", [None] * len(strikes)))
    for name in dict.fromkeys(owners.tolist()):
        own, spot = strikes[owners == name], spot_of(name)
        spans = own.min() <= 100 <= own.max() and len(set(own)) > 1
        if spot and spans and not 0.6 * own.min() + 40 <= spot <= 0.6 * own.max() + 40:
            raise sheet.layout.doubt(
                f"row {table.rows[int(np.argmax(owners == name))]}: strike: they lie about 100, "
                "and "
                f"the spot is {spot:g}; if they are prices, state unit = {{ strike = 1 }}",
                "For percentages of the spot, state",
                {"columns": {"moneyness": table.titles["strike"]}},
                {"unit": {"strike": spot / 100}},
            )


def check_dividends(sheet: Sheet, table: Table, spot_of: Spots, today: date | None) -> None:
    """Refuse a dividend to come that stands twice, or that may be in pence or cents."""
    seen, columns = dict[tuple[object, ...], int](), table.columns
    minor = re.search(r"GB[Xp]|ZA[Cc]|ILA", table.titles.get("amount", ""))
    for place, row in enumerate(table.rows):
        entry = {name: values[place] for name, values in columns.items()}
        day, amount = date_of(entry["time"]), entry.get("amount") or 0
        if not (amount or entry.get("fraction")) or (day and today and day <= today):
            continue
        first, spot = seen.setdefault(tuple(entry.values()), row), spot_of(entry.get("name"))
        if first != row and not sheet.layout.confirms(day or entry["time"]):
            raise sheet.layout.doubt(
                f"row {row}: is the same as row {first}; remove one",
                "If the dividend is paid twice, state",
                {"confirmed": [day or entry["time"]]},
            )
        if (
            spot
            and table.known["amount"].unit is None
            and (amount > _LARGE_DIVIDEND * spot or minor)
        ):
            raise sheet.layout.doubt(
                f"row {row}: amount: {amount:g} is {amount / spot:.1%} of the spot; if both are in "
                "one unit, state unit = { amount = 1 }",
                "If it is in pence or cents and the spot is not, state",
                {"unit": {"amount": 0.01}},
            )
