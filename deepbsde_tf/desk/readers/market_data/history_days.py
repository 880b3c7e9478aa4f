"""A scenario for each day of a history of closes, and perhaps of volatilities and a rate."""

import json
import re
from datetime import date
from typing import NamedTuple

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError, suggestion, within
from deepbsde_tf.core.limits import MAX_VAR_DAYS
from deepbsde_tf.core.parameters import USUAL_RATE, USUAL_VOLATILITY, Rate, Volatility, name_key
from deepbsde_tf.desk.markets.stress import Stress
from deepbsde_tf.desk.readers.market_data.history import History, read_history
from deepbsde_tf.desk.readers.market_data.scenario_tables import Named
from deepbsde_tf.desk.readers.tabular.cells import is_blank
from deepbsde_tf.desk.readers.tabular.columns import Column
from deepbsde_tf.desk.readers.tabular.sheets import HEADER_SEARCH, Sheet
from deepbsde_tf.desk.readers.tabular.tables import cell_value

_FEW_DAYS = 100  # With fewer, not one of them lies beyond the quantile.
_LONGEST_GAP = 4  # The usual days between two closes of a daily history are at most so many.
_VOLATILITY = r"(?:implied[ _])?(?:volatility|vols?|iv)"
_HEADINGS = {
    "volatility": re.compile(
        rf"{_VOLATILITY}(?:[ _:.]+(?P<after>.+))?|(?P<before>.+?)[ _:.]+{_VOLATILITY}", re.I
    ),
    "rate": re.compile(r"(?:interest[ _])?rates?", re.I),
}
_COLUMNS = {
    "volatility": Column("volatility", "share", Volatility, usual=USUAL_VOLATILITY),
    "rate": Column("rate", "share", Rate, usual=USUAL_RATE),
}
_OF_VOLUMES = {"open", "high", "low"}  # Beside these, "Vol" heads the volume of trading.


class _Factor(NamedTuple):
    """A column of volatilities or of rates, taken out of its sheet."""

    kind: str
    asset: int | None  # None is for all assets.
    title: str
    cells: dict[int, str]  # By the number of their row.


def read_days(
    sheet: Sheet, assets: list[str] | None, labels: list[str], today: date | None
) -> tuple[list[Named], list[str]]:
    """Return each day's moves since the last whole day before it, and the factors that move.

    Spots move by their returns. Volatilities and the rate move by their differences.
    """
    with within(f"{sheet.path}: "):
        factors = _take_factors(sheet, labels)
    history = read_history(sheet, assets, today)
    with within(f"{sheet.path}: "):
        if len(history.names) != len(labels):
            raise InputError(
                f"has {len(history.names)} asset(s), and the market {len(labels)}; give the assets "
                "names"
            )
        levels = {kind: np.zeros(history.rows.shape) for kind in _COLUMNS}
        moved = dict.fromkeys(f"spot {label}" for label in labels)
        for factor in sorted(
            factors, key=lambda each: (each.kind == "rate", each.asset is not None)
        ):
            for place in range(len(labels)) if factor.asset is None else [factor.asset]:
                levels[factor.kind][:, place] = _levels(history, factor, place)
                moved["rate" if factor.kind == "rate" else f"volatility {labels[place]}"] = None
        whole = np.flatnonzero(~np.isnan([history.adjusted, *levels.values()]).any(axis=(0, 2)))
        _check_days([history.days[k] for k in whole])
        if assets is None and len(labels) > 1:
            raise InputError(
                "names its assets, and the market does not; state their order in the market, as "
                f"names = {json.dumps(history.names, ensure_ascii=False)}"
            )
    history.refuse_jumps()
    if skipped := len(history.days) - len(whole):
        sheet.notes.append(
            f"{skipped} day(s) of {sheet.name} lack a close, so the next day's move spans them."
        )
    if len(whole) <= _FEW_DAYS:
        sheet.notes.append(f"{len(whole) - 1} days are too few to show a 99% quantile well.")
    prices, days = history.adjusted[whole], [str(history.days[k]) for k in whole[1:]]
    volatilities, rates = (np.diff(each[whole], axis=0) for each in levels.values())
    moves = map(Stress, prices[1:] / prices[:-1] - 1, volatilities, rates[:, 0].tolist())
    named = zip(days, moves, strict=True)
    return [Named({"date": day}, f"{sheet.name}, {day}", move) for day, move in named], list(moved)


def _check_days(days: list[date]) -> None:
    if not 0 < len(days) - 1 <= MAX_VAR_DAYS:
        raise InputError(
            f"needs 2 to {MAX_VAR_DAYS + 1:,} days with a close of every asset, and has "
            f"{len(days):,}"
        )
    gap = np.median(np.diff([day.toordinal() for day in days]))
    if gap > _LONGEST_GAP:
        period = "monthly" if gap > 20 else "weekly"
        raise InputError(
            f"its closes are {gap:g} days apart, as in a {period} history, and value at risk is "
            "for one day; give daily closes"
        )


def _take_factors(sheet: Sheet, labels: list[str]) -> list[_Factor]:
    """Find the columns that are no prices, and empty them so that none is read as a close."""
    places, found = {name_key(label): k for k, label in enumerate(labels)}, list[_Factor]()
    ignored = {name_key(str(each)) for each in np.ravel(sheet.layout.stated.get("ignore", []))}
    for index, header in enumerate(sheet.rows[:HEADER_SEARCH]):
        has_volumes = bool(_OF_VOLUMES & {cell.lower() for cell in header.cells})
        for column, title in enumerate(header.cells):
            bare = re.sub(r"\s*[(\[]?%[)\]]?$", "", title)
            matches = ((kind, pattern.fullmatch(bare)) for kind, pattern in _HEADINGS.items())
            kind, match = next((pair for pair in matches if pair[1]), ("", None))
            is_other = name_key(title) in {*places, *ignored} or (has_volumes and len(bare) < 4)
            if match is None or is_other or sum(map(bool, header.cells)) < 2:
                continue
            name = next(filter(None, match.groupdict().values()), None)
            asset = None if name is None else places.get(name_key(name))
            if name is not None and asset is None:
                if name_key(name) in map(name_key, header.cells):  # It is another market's asset.
                    continue
                raise InputError(
                    f"row {header.number}: the column {title!r:.60} is of no asset; "
                    f"{suggestion(name, labels):.200}"
                )
            if (kind, asset) in [each[:2] for each in found]:
                raise InputError(f"row {header.number}: the column {title!r:.60} stands twice")
            rows = [row for row in sheet.rows[index:] if column < len(row.cells)]
            found.append(_Factor(kind, asset, title, {r.number: r.cells[column] for r in rows}))
            for row in rows:
                row.cells[column] = ""
    return found


def _levels(history: History, factor: _Factor, asset: int) -> Array:
    """Return a factor on each day, from the row of an asset's close. A gap is NaN."""
    levels, column = np.full(len(history.days), np.nan), _COLUMNS[factor.kind]
    for day, row in enumerate(history.rows[:, asset].astype(int).tolist()):
        if not is_blank(cell := factor.cells.get(row, "")):
            with within(f"row {row}: {factor.title:.60}: "):
                levels[day] = cell_value(history.sheet, factor.kind, column, factor.title, cell)
    return levels
