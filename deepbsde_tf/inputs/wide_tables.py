"""Tables with tenors across the top: a grid of volatilities, and a curve for each day."""

import re
from datetime import date

from deepbsde_tf.dates import as_date, as_tenor
from deepbsde_tf.errors import InputError, within
from deepbsde_tf.inputs.cells import is_blank, is_number
from deepbsde_tf.inputs.columns import SURFACE, heading
from deepbsde_tf.inputs.sheets import Row, Sheet
from deepbsde_tf.inputs.tables import Table, cell_value, check_widths
from deepbsde_tf.parameters import Keys, Percent

_HEADER_SEARCH = 10  # rows
_CORNER = re.compile(r"date|day|strike|money|maturity|tenor")
_LARGEST_FRACTION = 0.3  # a curve with a larger rate is in percent
_OLDEST_CURVE = 7  # days


def _is_time(cell: str) -> bool:
    return bool(as_tenor(cell) or as_date("maturity", cell))


def _split(sheet: Sheet, numbers: bool) -> tuple[Row, list[Row]] | None:
    """The first row with two or more times after its corner, or `numbers`; and the rows below."""
    for place, row in enumerate(sheet.rows[:_HEADER_SEARCH]):
        if len(row.cells) < 3:
            continue
        if is_number(row.cells[0]):
            return None
        across = [
            k for k, cell in enumerate(row.cells) if _is_time(cell) or numbers * is_number(cell)
        ]
        others = [k for k in range(len(row.cells)) if k not in across]
        named = [k for k in others if _CORNER.match(heading(row.cells[k]))]
        if len(across) > 1 and others and (others == [0] or len(named) == 1):
            return _only(sheet, place, [(named or others)[0], *across])
        if sum(heading(row.cells[k]).replace(" ", "").isalpha() for k in others) > 1:
            return None
    return None


def _only(sheet: Sheet, first: int, places: list[int]) -> tuple[Row, list[Row]] | None:
    """These columns of the rows from `first` on."""
    header, body = sheet.rows[first], sheet.without_footer(sheet.rows[first + 1 :])
    check_widths(header, body)
    sheet.notes += [
        f"The column {cell!r} of {sheet.name} was ignored."
        for place, cell in enumerate(header.cells)
        if cell and place not in places
    ]
    header, *body = (
        Row(row.number, [row.cells[k] if k < len(row.cells) else "" for k in places])
        for row in (header, *body)
    )
    return (header, body) if body else None


def volatility_grid(sheet: Sheet) -> Table | None:
    """Maturities one way, and strikes or moneyness the other. None if the sheet is no grid."""
    if (found := _split(sheet, numbers=True)) is None:
        return None
    header, body = found
    corner, across, down = header.cells[0], header.cells[1:], [row.cells[0] for row in body]
    times_across = _times_run_across(corner, across, down)
    relative = "money" in corner.lower() or "%" in "".join(down if times_across else across)
    level = "moneyness" if relative else "strike"
    titles = {"maturity": corner, level: "", "volatility": "%" * ("%" in corner and not relative)}
    table = Table({name: [] for name in titles}, [], {}, titles)
    for row in body:
        for top, cell in zip(across, row.cells[1:], strict=False):
            cells = (top, row.cells[0], cell) if times_across else (row.cells[0], top, cell)
            if is_blank(cell):
                continue
            table.rows.append(row.number)
            for (name, title), text in zip(titles.items(), cells, strict=True):
                with within(f"row {row.number}: {name}: "):
                    table.columns[name].append(cell_value(sheet, SURFACE[name], title, text))
    if not table.rows:
        raise InputError("the grid has no volatility in it")
    return table


def _times_run_across(corner: str, across: list[str], down: list[str]) -> bool:
    for cells, answer in ((across, True), (down, False)):
        if any(map(_is_time, cells)):
            return answer
    first = (heading(corner).split() or [""])[0]  # the corner names the rows first
    if first in ("strike", "strikes", "k", "moneyness"):
        return True
    if first in ("maturity", "tenor", "expiry", "t", "years", "days", "months"):
        return False
    raise InputError("write strike or maturity in the grid's corner, for what its rows are")


def curve_of_the_day(sheet: Sheet, today: date | None) -> Keys | None:
    """Today's row, as the Treasury publishes its par yields. None of any other sheet."""
    if (found := _split(sheet, numbers=False)) is None:
        return None
    header, body = found
    if today is None:
        raise InputError("has a curve for each day, so it needs a valuation_date")
    days = {}
    for row in body:
        with within(f"row {row.number}: "):
            days[as_date("date", row.cells[0]) or date.max] = row
    day = max((each for each in days if each <= today), default=date.min)
    if (today - day).days > _OLDEST_CURVE:
        raise InputError(f"has no row for {today} or the week before; add it")
    with within(f"row {days[day].number}: "):
        cells = zip(header.cells[1:], days[day].cells[1:], strict=False)
        quoted = {tenor: cell for tenor, cell in cells if not is_blank(cell)}
        rates = [sheet.number(cell) for cell in quoted.values()]
    signed = "%" in "".join(quoted.values())
    in_percent = not signed and max(map(abs, rates), default=0) > _LARGEST_FRACTION
    unit = "in percent" if signed or in_percent else "as fractions"
    sheet.notes.append(f"The curve is that of {day} in {sheet.name}, {unit}.")
    values = [Percent(rate / 100).written() if in_percent else rate for rate in rates]
    return {"times": list(quoted), "values": values}
