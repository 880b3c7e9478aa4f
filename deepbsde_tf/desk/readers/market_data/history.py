"""Spots, volatilities and correlation, estimated from a table of closing prices."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError, within
from deepbsde_tf.core.parameters import positions
from deepbsde_tf.desk.contracts.splits import Splits, splits_in_years
from deepbsde_tf.desk.markets import close_checks
from deepbsde_tf.desk.readers.market_data import price_columns
from deepbsde_tf.desk.readers.market_data.price_columns import ADJUSTED, CLOSE, rewritten
from deepbsde_tf.desk.readers.tabular.cells import is_blank, is_number
from deepbsde_tf.desk.readers.tabular.columns import heading
from deepbsde_tf.desk.readers.tabular.sheets import HEADER_SEARCH, Row, Sheet
from deepbsde_tf.desk.readers.tabular.tables import in_unit
from deepbsde_tf.desk.schema.dates import Calendar, date_of, is_date, without_time

_FEWEST_RETURNS = 10
_SPLIT = np.log(1.15)  # a change in the adjustment that is too large for a dividend
Series = dict[date, tuple[float, int]]  # each price with its row


@dataclass
class History:
    names: list[str]
    days: list[date]
    closes: Array  # [day, asset], NaN where a price is missing
    adjusted: Array  # for dividends and splits, where the table has such prices
    rows: Array  # [day, asset]: of the file
    sheet: Sheet
    adjustment: str | None  # why `closes` seem not to be the prices as traded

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

    def _place(self, asset: int, day: int) -> str:
        close = f"the close of {self.names[asset]} on {self.days[day]}"
        return f"{self.sheet.path}: row {self.rows[day, asset]:.0f}: {close}"

    def refuse_jumps(self) -> None:
        """Refuse a move that may be a split, a slip or another unit, unless it is confirmed."""
        years, layout = np.array([day.toordinal() for day in self.days]) / 365, self.sheet.layout
        found = [
            (asset, jump)
            for asset, column in enumerate(self.adjusted.T)
            for jump in close_checks.jumps(years, column)
            if not layout.confirms(self.days[jump.place])
        ]
        if not found:
            return
        (asset, jump), days = found[0], sorted({self.days[jump.place] for _, jump in found})
        cause = f"{self._place(asset, jump.place)} {jump.size}; correct a slip or another unit"
        if jump.ratio is None or not np.allclose(self.adjusted, self.closes, equal_nan=True):
            raise layout.doubt(cause, "If it is real, state", {"confirmed": days})
        split = {"asset": self.names[asset], "date": self.days[jump.place], "ratio": jump.ratio}
        raise layout.doubt(
            f"{cause}, or if it is real, state confirmed = [{split['date']}] beside the table",
            "If it is a split, state",
            {"splits": [split]},
        )

    def refuse_as_fixings(self, states_splits: bool) -> None:
        """Refuse closes that are adjusted, or whose adjusted twins give away a small split."""
        layout = self.sheet.layout
        if self.adjustment and layout.adjusted is None:
            raise layout.doubt(
                f"{self.sheet.path}: {self.adjustment}. Levels are judged on the closes as traded, "
                "so a touch may be missed; give those",
                "To use these, state",
                {"adjusted": True},
            )
        changes = np.diff(np.log(self.closes / self.adjusted), axis=0)
        small = (np.abs(changes) > _SPLIT) & ~close_checks.is_jump(changes, np.zeros(1))
        for day, asset in () if states_splits else np.argwhere(small):
            if not layout.confirms(self.days[day + 1]):
                raise layout.doubt(
                    f"{self._place(asset, day + 1)} follows a split of "
                    f"{np.exp(-changes[day, asset]):.3g} for 1, by the adjusted closes; state it "
                    "under splits",
                    "If it is none, state",
                    {"confirmed": [self.days[day + 1]]},
                )

    def oldest_spot(self) -> tuple[str, date]:
        """Return the asset whose last close is the oldest, with that day."""
        last = [self.days[np.flatnonzero(~np.isnan(column))[-1]] for column in self.closes.T]
        return self.names[last.index(min(last))], min(last)


def read_history(
    sheet: Sheet, names: Sequence[str] | None, today: date | None, fewest: int = 2
) -> History:
    """A column for each asset, a row for each asset and day, or the layouts of yfinance."""
    path, notes = sheet.path, sheet.notes
    with within(f"{path}: "):
        rows = sheet.without_footer(sheet.rows)
        first, place = _first_date(sheet, rows)
        headers = rows[:first] or [row for row in [sheet.last_comment] if row]
        series = _series(
            sheet, headers[:1] if sheet.has_stated_header else headers, rows[first:], place
        )
        found = list(dict.fromkeys(name for name, _ in series))
        if names is not None and found != [""]:
            found = [found[index] for index in positions(names, found, "has no prices of")]
        every = sorted(
            {day for (name, _), prices in series.items() if name in found for day in prices}
        )
        days = [day for day in every if today is None or day <= today]
        if len(days) < len(every):
            notes.append(f"Dropped {len(every) - len(days)} day(s) of {path.name} after {today}.")

        def table(*fields: str, part: int = 0) -> Array:
            chosen = (
                next(series[name, f] for f in fields if (name, f) in series) for name in found
            )
            return np.transpose(
                [[prices.get(day, (np.nan, 0))[part] for day in days] for prices in chosen]
            )

        closes, adjusted = table(CLOSE, ADJUSTED), table(ADJUSTED, CLOSE)
        if len(days) < fewest or np.isnan([closes, adjusted]).all(axis=1).any():
            raise InputError(f"needs prices of every asset on {fewest} or more days, up to today")
        labels = [name or (names or [path.stem])[0] for name in found]
        lines = table(CLOSE, ADJUSTED, part=1)
        adjustment = _adjustment(sheet, headers, rows[first:], {field for _, field in series})
        adjusted = adjusted / _shares_since(sheet, labels, days)
        return History(labels, days, closes, adjusted, lines, sheet, adjustment)


def _shares_since(sheet: Sheet, names: list[str], days: list[date]) -> Array:
    """Return the shares [day, asset] that one has become since, by the table's own `splits`."""
    calendar = Calendar(days[-1])
    splits = Splits(splits_in_years(sheet.layout.stated.get("splits"), calendar), names, len(names))
    return splits.since(np.array([calendar.years(day) for day in days]))


def _adjustment(sheet: Sheet, headers: list[Row], body: list[Row], fields: set[str]) -> str | None:
    if CLOSE not in fields:
        return f"row {headers[-1].number}: it has adjusted closes alone"
    places = [
        k for row in headers for k, cell in enumerate(row.cells) if heading(cell) == "dividends"
    ]
    cells = ((row, row.cells[k]) for row in body for k in places if k < len(row.cells))
    paid = [row.number for row, cell in cells if is_number(cell) and sheet.number(cell)]
    if ADJUSTED in fields or not paid or sheet.layout.columns:
        return None
    return (
        f"row {paid[-1]}: it has a dividend and no Adj Close, so its earlier closes are likely "
        "adjusted, as yfinance's are without auto_adjust=False"
    )


def _first_date(sheet: Sheet, rows: list[Row]) -> tuple[int, int]:
    """The first row of prices, and the column of its date."""
    stated = price_columns.stated_dates(sheet)
    for index, row in enumerate(rows[:HEADER_SEARCH]):
        cells = enumerate(row.cells[:99])
        dated = [
            k for k, cell in cells if stated in (None, k) and _is_day(sheet, cell, k == stated)
        ]
        if dated and any(map(is_number, row.cells)):
            return index, min(dated, key=lambda place: row.cells[place].isdigit())
    cause = f"row {rows[0].number}: needs a column of dates, as YYYY-MM-DD, and prices beside it"
    raise sheet.layout.refusal(cause, rows[0].cells, {"columns": {"date": 1, "close": 2}})


def _is_day(sheet: Sheet, cell: str, is_stated: bool) -> bool:
    with contextlib.suppress(InputError):  # A heading need not match the dates' pattern.
        cell = rewritten(sheet, cell, "date") if is_stated else cell
    return is_date(cell)


def _series(
    sheet: Sheet, headers: list[Row], body: list[Row], place: int
) -> dict[tuple[str, str], Series]:
    """The prices by (asset, field); the asset is "" in a table of one that does not name it."""
    columns, named, width = price_columns.closes(sheet, headers, body, place)
    series, unit = dict[tuple[str, str], Series](), price_columns.unit(sheet)
    for row in body:
        with within(f"row {row.number}: "):
            if len(row.cells) > width:
                raise InputError(f"has {len(row.cells)} cells under {width} headings")
            cells = row.cells + [""] * (width - len(row.cells))
            day = _day(rewritten(sheet, cells[place], "date"))
            for column, (name, field) in columns.items():
                owner = name if named is None else rewritten(sheet, cells[named], "name")
                prices = series.setdefault((owner, field), {})
                if not is_blank(cell := rewritten(sheet, cells[column], name, field)):
                    _add(prices, day, in_unit(sheet.number(cell), unit), row.number)
    weekdays = {day.weekday() for prices in series.values() for day in prices}
    if body[0].cells[place].isdigit() and 6 in weekdays and not weekdays & {4, 5}:
        raise InputError(
            f"row {body[0].number}: its epoch stamps run from Sunday to Thursday in UTC, so the "
            "exchange's days may be later; write them as YYYY-MM-DD"
        )
    return series


def _day(cell: str) -> date:
    day = date_of(without_time(cell) if cell.isdigit() else cell)
    if day is None and is_date(cell):
        raise InputError(
            f"{cell!r:.40} has a time of day, so the exchange's day may be another, as when its "
            "midnight is written in UTC; write the exchange's dates alone, as YYYY-MM-DD"
        )
    if day is None:
        raise InputError(f"{cell!r:.40} is not a date; write YYYY-MM-DD")
    return day


def _add(prices: Series, day: date, price: float, row: int) -> None:
    if not 0 < price < np.inf:
        raise InputError(f"a price must be above 0 (got {price:g}); leave a missing one empty")
    if prices.setdefault(day, (price, row))[0] != price:
        raise InputError(f"{day} stands twice, with two prices")
