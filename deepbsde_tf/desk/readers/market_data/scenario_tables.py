"""Scenarios from a table of stresses."""

import re
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from deepbsde_tf.core.errors import InputError, suggestion, within
from deepbsde_tf.core.limits import MAX_ID_LENGTH, MAX_SCENARIOS
from deepbsde_tf.core.parameters import Plain, Real, name_key, share
from deepbsde_tf.desk.markets.stress import SpotShift, Stress, VolatilityShift
from deepbsde_tf.desk.readers.tabular.cells import PLAIN, is_blank
from deepbsde_tf.desk.readers.tabular.columns import Column
from deepbsde_tf.desk.readers.tabular.headers import Headed, headed, meaning
from deepbsde_tf.desk.readers.tabular.sheets import Row, Sheet
from deepbsde_tf.desk.readers.tabular.tables import cell_value, is_summary
from deepbsde_tf.desk.readers.tabular.unknown_columns import is_label, pass_or_refuse

_SHIFT = r"( (shifts?|shocks?|moves?|changes?))?"
_COLUMNS = {
    "name": Column(r"names?|scenarios?( name)?|stress(es)?|id|label", "name"),
    "spot": Column(rf"spots?{_SHIFT}", "share", SpotShift, usual=0.95, main=True),
    "volatility": Column(
        rf"(volatility|volatilities|vols?){_SHIFT}", "share", VolatilityShift, usual=0.45, main=True
    ),
    "rate": Column(
        rf"rates?{_SHIFT}", "share", Annotated[Real, share(0.25)], usual=0.05, main=True
    ),
    "correlation": Column(
        rf"(correlations?|corr){_SHIFT}",
        "share",
        Annotated[Real, Field(ge=-2, le=2), share()],
        main=True,
    ),
}
_HINTS = {
    "volatility": r"vol",
    "rate": r"\bir\b|rate|yield|interest",
    "correlation": r"corr",
    "spot": r"^(?!.*vol).*(equit|stock|price|index)",
}
_POINTS = re.compile(r"(?P<number>.*?) ?(?:(?P<basis>bps?)|(?:vol ?)?(?:pts?|points?|vols?))", re.I)
Places = dict[tuple[str, int | None], int]


class Named(NamedTuple):
    label: Plain
    place: str  # for a message
    stress: Stress | str  # or why it cannot be read


def read_stresses(sheet: Sheet, assets: list[str]) -> list[Named]:
    """An asset's own column wins over the general one, where its cell is filled."""
    with within(f"{sheet.path}: "):
        found = headed(sheet, _COLUMNS, checks_widths=False)
        if "name" not in found.meanings:
            raise found.lacking(["name"])
        if len(found.body) > 1 and is_summary(found.cells(found.meanings.index("name"))[-1]):
            sheet.notes.append(f"Row {found.body.pop().number} of {sheet.name} is a total.")
        if not 0 < len(found.body) <= MAX_SCENARIOS:
            raise InputError(f"needs 1 to {MAX_SCENARIOS:,} rows below its header")
        columns = _shift_columns(found, assets)
    names, rows = found.cells(found.meanings.index("name")), []
    for index, (name, row) in enumerate(zip(names, found.body, strict=True)):
        stress: Stress | str
        try:
            if not 0 < len(name) <= MAX_ID_LENGTH or name in names[:index]:
                raise InputError(
                    f"name: give it one of its own, of up to {MAX_ID_LENGTH} characters"
                )
            stress = _stress(found, row, columns, len(assets))
        except InputError as error:
            stress = str(error)
        label = name[:MAX_ID_LENGTH] or f"row {row.number}"
        rows.append(Named({"name": label}, f"{sheet.name}, row {row.number}", stress))
    return rows


def _shift_columns(found: Headed, assets: list[str]) -> Places:
    """The place of each shift: for one asset, or for all."""
    places, columns = {name_key(name): k for k, name in enumerate(assets)}, Places()
    row, unknown = f"row {found.header.number}", []
    for place, (title, kind) in enumerate(zip(found.header.cells, found.meanings, strict=True)):
        asset = None
        if kind is None:
            word, name = [*re.split(r"[\s_:.]+", title, maxsplit=1), ""][:2]
            kind, bare = meaning(word, _COLUMNS), re.sub(r"\s*[(\[]?%[)\]]?$", "", name)
            asset = places.get(name_key(name), places.get(name_key(bare)))
            if kind is None or is_label(title):
                unknown.append(place)
                continue
            if kind not in ("spot", "volatility") or asset is None:
                choices = [*_COLUMNS, *(f"{k} {a}" for k in ("spot", "volatility") for a in assets)]
                raise InputError(
                    f"{row}: unknown column {title!r:.60}; {suggestion(title, choices):.300}"
                )
        if kind != "name" and columns.setdefault((kind, asset), place) != place:
            raise InputError(f"{row}: the column {title!r:.60} stands twice")
    _refuse_unknown_shifts(found, unknown)
    if not columns:
        raise InputError(f"{row}: the header needs a column spot, volatility, rate or correlation")
    return columns


def _refuse_unknown_shifts(found: Headed, places: list[int]) -> None:
    titles, layout = [found.header.cells[place] for place in places], found.sheet.layout
    guesses = {
        name: title
        for name, hint in _HINTS.items()
        for title in titles
        if name not in found.meanings and re.search(hint, title.lower())
    }
    if guesses:
        cause = (
            f"row {found.header.number}: unknown column {', '.join(map(repr, guesses.values()))}"
        )
        raise layout.refusal(cause, found.header.cells, {"columns": guesses})
    pass_or_refuse(found.sheet, found.header.number, found.unknown(places), are_terms=True)


def _in_percent(cell: str) -> str:
    """Rewrite a shift such as +100bp or +10 pts as a percentage."""
    match = _POINTS.fullmatch(cell)
    if match is None or not PLAIN.fullmatch(match["number"]):
        return cell
    return f"{match['number']}{'e-2' if match['basis'] else ''}%"


def _stress(found: Headed, row: Row, columns: Places, assets: int) -> Stress:
    found.check_width(row)
    shifts = {name: np.zeros(assets) for name in Stress._fields}
    for (kind, asset), place in sorted(columns.items(), key=lambda item: item[0][1] is not None):
        title, cell = found.header.cells[place], "".join(row.cells[place : place + 1])
        if not is_blank(cell):
            with within(f"{title:.60}: "):
                value = cell_value(found.sheet, kind, found.known[kind], title, _in_percent(cell))
            shifts[kind][slice(None) if asset is None else asset] = value
        elif any(map(str.isalpha, cell)):  # as a spreadsheet's failed lookup leaves it
            raise InputError(
                f"{title:.60}: {cell!r} is no shift; write one, or leave the cell empty"
            )
    return Stress(shifts["spot"], shifts["volatility"], shifts["rate"][0], shifts["correlation"][0])
