"""A curve's table, as the keys of a `Curve`."""

import re
from collections.abc import Sequence
from datetime import date

from deepbsde_tf.errors import InputError, within
from deepbsde_tf.inputs import columns, units, wide_tables
from deepbsde_tf.inputs.sheets import Sheet
from deepbsde_tf.inputs.tables import read_table
from deepbsde_tf.parameters import Keys, name_key, positions

_OF_ASSETS = ("dividend", "volatility")


def read_curves(
    sheet: Sheet, key: str, stated: Keys, names: Sequence[str] | None, today: date | None
) -> Keys | list[Keys]:
    """One curve, or one for each asset, for the market's `key`. `stated` keys go into each."""
    with within(f"{sheet.path}: "):
        wide = None if key in _OF_ASSETS else wide_tables.curve_of_the_day(sheet, today)
    if wide is not None:
        return wide | _kind(sheet, "par yields", stated) | stated
    known = columns.VOLATILITIES if key == "volatility" else columns.RATES
    table = read_table(sheet, known, ["time", *known.keys() & {"volatility"}])
    doubts = units.of_times(sheet.name, table, "time") + units.of_rates(sheet.name, table)
    sheet.notes += [doubt for doubt in doubts if doubt not in sheet.notes]
    if key not in _OF_ASSETS and not table.columns.keys() & {"discount", "compounding"}:
        stated = _kind(sheet, table.titles.get("rate", ""), stated) | stated
    with within(f"{sheet.path}: "):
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


def _kind(sheet: Sheet, title: str, stated: Keys) -> Keys:
    """The kind that a heading names. Yields could be of any, so a note says how they are read."""
    named = re.search(r"\b(par|swap)\b", columns.heading(title))
    if stated.keys() & {"kind", "compounding"}:
        return {}
    if named:
        sheet.notes.append(
            f"The rates of {sheet.name} are read as {named[1]} rates; "
            'if they are not, set kind = "zero".'
        )
        return {"kind": named[1]}
    if columns.heading(title) == "yield":
        sheet.notes.append(
            f"The yields of {sheet.name} are read as continuous zero rates. For par yields, write "
            f'{{ table = "{sheet.name}", kind = "par" }}.'
        )
    return {}


def _curve(found: Keys, stated: Keys, notes: list[str]) -> Keys:
    curve = {"times": found["time"], **stated}
    if "discount" in found:
        if "rate" in found:
            notes.append("A curve has both rates and discount factors; the factors were used.")
        return curve | {"discount_factors": found["discount"]}
    if not found.keys() & {"rate", "volatility"}:
        raise InputError("the header needs a column 'rate' or 'discount factor'")
    for key in found.keys() & {"compounding", "day_count"}:
        words = {*found[key], stated.get(key)} - {None}
        if len(words) > 1:
            raise InputError(f"{key}: a curve has one, not {sorted(map(str, words))}")
        curve[key] = next(iter(words), None)
    return curve | {"values": found.get("rate") or found["volatility"]}
