"""Spots, volatilities and correlation, estimated from a table of closing prices."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from deepbsde_tf._backend import Array
from deepbsde_tf.dates import as_date
from deepbsde_tf.errors import InputError, within
from deepbsde_tf.inputs import price_columns
from deepbsde_tf.inputs.cells import is_blank, is_number
from deepbsde_tf.inputs.price_columns import ADJUSTED, CLOSE
from deepbsde_tf.inputs.sheets import Row, Sheet
from deepbsde_tf.parameters import positions

_FEWEST_RETURNS = 10
_SPLIT = np.log(1.45)  # a move in one period that is more likely a split than a return
Series = dict[date, float]


@dataclass
class History:
    names: list[str]
    days: list[date]
    closes: Array  # [day, asset], NaN where a price is missing
    adjusted: Array  # for dividends and splits, where the table has such prices

    def spots(self) -> list[float]:
        return [float(column[~np.isnan(column)][-1]) for column in self.closes.T]

    def periods_a_year(self) -> int:
        gap = np.median(np.diff([day.toordinal() for day in self.days]))
        if gap < 5:
            return 365 if np.mean([day.weekday() > 4 for day in self.days]) > 0.2 else 252
        return round(365 / gap)

    def _returns(self, prices: Array) -> Array:
        """Log returns [return, asset] between the days on which all of `prices` are known. One that
        spans missing days is scaled to a single period.
        """
        known = np.flatnonzero(~np.isnan(prices).any(axis=1))
        if len(known) <= _FEWEST_RETURNS:
            raise InputError(
                f"history: needs more than {_FEWEST_RETURNS} days with a price for every asset, "
                f"and has {len(known)}; name fewer assets, or state the correlation"
            )
        return np.asarray(np.diff(np.log(prices[known]), axis=0) / np.sqrt(np.diff(known))[:, None])

    def volatilities(self) -> list[float]:
        deviations = [self._returns(column[:, None]).std(ddof=1) for column in self.adjusted.T]
        return [float(each * self.periods_a_year() ** 0.5) for each in deviations]

    def correlation(self) -> Array:
        returns = self._returns(self.adjusted)
        still = np.ptp(returns, axis=0) == 0
        if still.any():
            raise InputError(f"history: the price of {self.names[still.argmax()]!r} never moves")
        return np.atleast_2d(np.corrcoef(returns, rowvar=False))

    def doubts(self) -> list[str]:
        found = []
        for name, column in zip(self.names, self.adjusted.T, strict=True):
            known = np.flatnonzero(~np.isnan(column))
            moves = np.abs(np.diff(np.log(column[known])))
            if len(moves) and moves.max() > _SPLIT and self.periods_a_year() > 50:
                day = self.days[known[moves.argmax() + 1]]
                found.append(f"{name} jumps on {day}: if that is a split, use adjusted prices.")
            if known[-1] < len(self.days) - 1:
                found.append(f"The last price of {name} is that of {self.days[known[-1]]}.")
        return found


def read_history(
    sheet: Sheet, names: Sequence[str] | None, today: date | None, fewest: int = 2
) -> History:
    """A column for each asset, a row for each asset and day, or the layouts of yfinance."""
    path, notes = sheet.path, sheet.notes
    with within(f"{path}: "):
        rows = sheet.without_footer(sheet.rows)
        first, place = _first_date(rows)
        headers = rows[:first] or [row for row in [sheet.last_comment] if row]
        series = _series(sheet, headers, rows[first:], place)
        found = list(dict.fromkeys(name for name, _ in series))
        if names is not None and found != [""]:
            found = [found[index] for index in positions(names, found, "has no prices of")]
        every = sorted(
            {day for (name, _), prices in series.items() if name in found for day in prices}
        )
        days = [day for day in every if today is None or day <= today]
        if len(days) < len(every):
            notes.append(f"Dropped {len(every) - len(days)} day(s) of {path.name} after {today}.")

        def table(*fields: str) -> Array:
            chosen = (
                next(series[name, f] for f in fields if (name, f) in series) for name in found
            )
            return np.transpose([[prices.get(day, np.nan) for day in days] for prices in chosen])

        closes, adjusted = table(CLOSE, ADJUSTED), table(ADJUSTED, CLOSE)
        if len(days) < fewest or np.isnan([closes, adjusted]).all(axis=1).any():
            raise InputError(f"needs prices of every asset on {fewest} or more days, up to today")
        labels = [name or (names or [path.stem])[0] for name in found]
        return History(labels, days, closes, adjusted)


def _first_date(rows: list[Row]) -> tuple[int, int]:
    """The first row of prices, and the column of its date."""
    for index, row in enumerate(rows[:50]):
        with within(f"row {row.number}: "):
            dated = [place for place, cell in enumerate(row.cells[:99]) if as_date("date", cell)]
        if dated and any(map(is_number, row.cells)):
            return index, dated[0]
    raise InputError("needs a column of dates, as YYYY-MM-DD, and prices beside it")


def _series(
    sheet: Sheet, headers: list[Row], body: list[Row], place: int
) -> dict[tuple[str, str], Series]:
    """The prices by (asset, field); the asset is "" in a table of one that does not name it."""
    columns, named, width = price_columns.closes(sheet, headers, body, place)
    series: dict[tuple[str, str], Series] = {}
    for row in body:
        with within(f"row {row.number}: "):
            if len(row.cells) > width:
                raise InputError(f"has {len(row.cells)} cells under {width} headings")
            cells = row.cells + [""] * (width - len(row.cells))
            day = as_date("date", cells[place])
            if day is None:
                raise InputError(f"{cells[place]!r:.40} is not a date; write YYYY-MM-DD")
            for column, (name, field) in columns.items():
                prices = series.setdefault((name if named is None else cells[named], field), {})
                if not is_blank(cells[column]):
                    _add(prices, day, sheet.number(cells[column]))
    return series


def _add(prices: Series, day: date, price: float) -> None:
    if not 0 < price < np.inf:
        raise InputError(f"a price must be above 0 (got {price:g}); leave a missing one empty")
    if prices.setdefault(day, price) != price:
        raise InputError(f"{day} stands twice, with two prices")
