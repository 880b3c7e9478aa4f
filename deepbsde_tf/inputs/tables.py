"""Tables with a header and one row for each asset or forward rate."""

import difflib
import math
import re
from pathlib import Path
from typing import Any

from deepbsde_tf.errors import InputError, within
from deepbsde_tf.inputs.cells import Row, Sheet, is_number
from deepbsde_tf.parameters import Parameters, Positive, Rate, Real, Volatility


class AssetRow(Parameters):
    name: str | None = None
    spot: Positive
    volatility: Volatility
    dividend: Rate | None = None
    weight: Real | None = None


class CurveRow(Parameters):
    start: Real | None = None
    forward: Rate
    volatility: Volatility | None = None


_TOTAL = re.compile(r"total|^sum")
_SYNONYMS = {
    "name": ("names", "asset", "ticker", "symbol"),
    "spot": ("spots", "spot price"),
    "volatility": ("volatilities", "vol", "sigma"),
    "dividend": ("dividends", "dividend yield", "div yield", "div", "yield"),
    "weight": ("weights",),
    "start": ("reset", "time"),
    "forward": ("forwards", "forward rate"),
}


def _heading(cell: str) -> str:
    words = (
        re.sub(r"[\W_]+", " ", re.sub(r"[(\[](%|[A-Z]{3}|[$€£])[)\]]", "", cell)).strip().lower()
    )
    return next((name for name, others in _SYNONYMS.items() if words in others), words)


def read_table(path: Path, kind: type[Parameters], notes: list[str]) -> dict[str, list[Any]]:
    """The columns of a table whose rows are a `kind`, by name."""
    with within(f"{path}: "):
        sheet = Sheet(path, notes)
        required = {name for name, field in kind.model_fields.items() if field.is_required()}
        header = max(sheet.rows, key=lambda row: len(required & {*map(_heading, row.cells[:99])}))
        body = sheet.rows[sheet.rows.index(header) + 1 :]
        with within(f"row {header.number}: "):
            for name in sorted(required - {*map(_heading, header.cells)}):
                raise InputError(
                    f"the header needs a column '{name}' (it has {header.cells!r:.99})"
                )
            if not body:
                raise InputError("no rows follow the header")
            places = _places(header, body, kind, path, notes)
        records = []
        for row in body:
            with within(f"row {row.number}: "):
                records.append(kind(**_fields(sheet, header, row, places)))
                if "name" in places:
                    _check_name(*records[::-1])
        return {name: [getattr(record, name) for record in records] for name in places}


def _check_name(asset: Any, *earlier: Any) -> None:
    name = asset.name.casefold()
    if any(other.name.casefold() == name for other in earlier):
        raise InputError(f"name: {asset.name!r} stands twice")
    # Total is also a company, so the name alone proves nothing.
    if _TOTAL.search(name) and math.isclose(asset.spot, sum(a.spot for a in earlier), rel_tol=1e-3):
        raise InputError(f"{asset.name!r} is the sum of the rows above, not an asset; remove it")


def _places(
    header: Row, body: list[Row], kind: type[Parameters], path: Path, notes: list[str]
) -> dict[str, int]:
    """The index of each known column."""
    headings, places = [*map(_heading, header.cells)], {}
    absent = [name for name in kind.model_fields if name not in headings]
    for index, (cell, name) in enumerate(zip(header.cells, headings, strict=True)):
        if name in places:
            raise InputError(f"the column '{name}' stands twice")
        if name in kind.model_fields:
            places[name] = index
        elif near := difflib.get_close_matches(name, absent, n=1, cutoff=0.75):
            raise InputError(f"unknown column {cell!r}; did you mean '{near[0]}'?")
        elif name and not name.startswith("unnamed"):
            notes.append(f"The column {cell!r} of {path.name} was ignored.")
        elif "name" in absent and all(_is_label(row, index) for row in body):
            places["name"] = index  # pandas writes its index under an empty heading
    return places


def _is_label(row: Row, index: int) -> bool:
    return any(cell and not is_number(cell) for cell in row.cells[index : index + 1])


def _fields(sheet: Sheet, header: Row, row: Row, places: dict[str, int]) -> dict[str, Any]:
    if len(row.cells) > len(header.cells):
        raise InputError(
            f"has {len(row.cells)} cells under {len(header.cells)} headings; "
            "a decimal comma needs quotes, or semicolons between the cells"
        )
    cells, fields = row.cells + [""] * len(header.cells), dict[str, Any]()
    for name, index in places.items():
        cell = cells[index]
        with within(f"{name}: "):
            if not cell:
                raise InputError("is empty")
            percent = "%" if "%" in header.cells[index] and "%" not in cell else ""
            fields[name] = cell if name == "name" else sheet.number(cell + percent)
    return fields
