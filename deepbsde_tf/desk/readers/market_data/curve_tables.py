"""A curve's table, as the keys of a `Curve`."""

import dataclasses
import re
from collections.abc import Sequence
from datetime import date

from deepbsde_tf.core.errors import InputError, within
from deepbsde_tf.core.parameters import Keys, name_key, positions
from deepbsde_tf.desk.readers.tabular import columns, units, wide_tables
from deepbsde_tf.desk.readers.tabular.sheets import Sheet
from deepbsde_tf.desk.readers.tabular.tables import Table, read_table
from deepbsde_tf.desk.schema.dates import is_date

_OF_ASSETS = ("dividend", "volatility")
_OLDEST_CURVE = 7  # days
_NAMED = 8  # tenors


def read_curves(
    sheet: Sheet, key: str, stated: Keys, names: Sequence[str] | None, today: date | None
) -> Keys | list[Keys]:
    """One curve, or one for each asset, for the market's `key`. `stated` keys go into each."""
    known = columns.VOLATILITIES if key == "volatility" else columns.RATES
    with within(f"{sheet.path}: "):
        wide = None if key in _OF_ASSETS else wide_tables.curves_by_day(sheet)
    table = wide or read_table(sheet, known, ["time", *known.keys() & {"volatility"}])
    if not table.columns.keys() & {"rate", "volatility", "discount"}:
        table = read_table(sheet, known, ["rate"])  # it refuses, with the line to paste
    with within(f"{sheet.path}: "):
        if "day" in table.columns:
            table = _of_today(sheet, table, today)
        units.check_times(sheet, table, "time")
        if "discount" not in table.columns:
            units.check_rates(sheet, table)
        if key not in _OF_ASSETS and not table.columns.keys() & {"discount", "compounding"}:
            stated = _kind(sheet, table.titles.get("rate", ""), stated) | stated
        if "name" not in table.columns:
            return _curve(table.columns, stated, sheet.notes)
        if names is None or key not in _OF_ASSETS:
            raise InputError("a column of names is for the curves of assets that have names")
        owners = [name_key(name) for name in table.columns["name"]]
        distinct, curves = list(dict.fromkeys(owners)), []
        for place in positions(names, distinct, "has no rows for the asset"):
            rows = [row for row, owner in enumerate(owners) if owner == distinct[place]]
            own = {k: [values[row] for row in rows] for k, values in table.columns.items()}
            curves.append(_curve(own, stated, sheet.notes))
        return curves


def _of_today(sheet: Sheet, table: Table, today: date | None) -> Table:
    """Each point's last value up to today. One that a holiday lacks is that of a day before."""
    if today is None:
        raise InputError("has a curve for each day, so it needs a valuation_date")
    days, found = list(map(date.fromisoformat, table.columns["day"])), table.columns
    recent = [k for k, day in enumerate(days) if 0 <= (today - day).days <= _OLDEST_CURVE]
    if not recent:
        raise InputError(f"has no row for {today} or the week before; add it")
    points = list(zip(found.get("name", [""] * len(days)), found["time"], strict=True))
    last = {points[k]: days[k] for k in sorted(recent, key=days.__getitem__)}
    newest = max(last.values())
    # A date is a point of one day's curve alone, and a tenor is one of every day's.
    last = {k: newest if is_date(str(k[1])) else day for k, day in last.items()}
    kept = [k for k in recent if days[k] == last[points[k]]]
    note = f"The curve is that of {newest} in {sheet.name}"
    if older := [k for k in kept if days[k] < newest]:
        tenors, first = ", ".join(str(found["time"][k]) for k in older[:_NAMED]), older[0]
        note += f"; it lacks {tenors}, so row {table.rows[first]}, of {days[first]}, stands in"
    sheet.notes.append(f"{note}.")
    columns = {name: [values[k] for k in kept] for name, values in found.items()}
    return dataclasses.replace(table, columns=columns, rows=[table.rows[k] for k in kept])


def _kind(sheet: Sheet, title: str, stated: Keys) -> Keys:
    """The kind that a heading names. Plain yields could be of any, and are refused."""
    named = re.search(r"\b(par|swap)\b", columns.heading(title))
    if stated.keys() & {"kind", "compounding"}:
        return {}
    if named:
        sheet.notes.append(f"The rates of {sheet.name} are {named[1]} rates, by their heading.")
        return {"kind": named[1]}
    is_coded_zero = any(".SR_" in cell for cell in sheet.rows[-1].cells)  # The ECB's spot rates.
    if columns.heading(title) in ("yield", "obs value") and not is_coded_zero:
        raise sheet.layout.doubt(
            "kind: its yields could be zero rates or par yields; for the first, state kind = "
            '"zero"',
            "For par yields, state",
            {"kind": "par"},
        )
    return {}


def _curve(found: Keys, stated: Keys, notes: list[str]) -> Keys:
    curve = {"times": found["time"], **stated}
    if "discount" in found:
        if "rate" in found:
            notes.append("A curve has both rates and discount factors; the factors were used.")
        return curve | {"discount_factors": found["discount"]}
    for key in found.keys() & {"compounding", "day_count"}:
        words = {*found[key], stated.get(key)} - {None}
        if len(words) > 1:
            raise InputError(f"{key}: a curve has one, not {sorted(map(str, words))}")
        curve[key] = next(iter(words), None)
    return curve | {"values": found.get("rate") or found["volatility"]}
