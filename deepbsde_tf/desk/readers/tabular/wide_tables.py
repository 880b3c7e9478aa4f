"""Tables with tenors, strikes or deltas across the top, as tables with a row for each value."""

import dataclasses
import re
from collections.abc import Callable

from deepbsde_tf.core.errors import InputError, within
from deepbsde_tf.desk.markets.smile.deltas import AT_THE_MONEY
from deepbsde_tf.desk.readers.tabular.cells import is_blank, is_number
from deepbsde_tf.desk.readers.tabular.columns import RATES, SURFACE, Column, heading
from deepbsde_tf.desk.readers.tabular.headers import check_widths, with_units
from deepbsde_tf.desk.readers.tabular.sheets import Row, Sheet
from deepbsde_tf.desk.readers.tabular.tables import Table, cell_value
from deepbsde_tf.desk.readers.tabular.unknown_columns import pass_or_refuse
from deepbsde_tf.desk.schema.dates import as_tenor, is_date

_HEADER_SEARCH = 10  # rows
_CORNER = re.compile(r"date|day|strike|money|maturity|tenor|expir")
_IN_PERCENT = re.compile(r"%|\bper ?cent\b", re.IGNORECASE)
_LARGEST_RATE, _LOWEST_RATE = 0.3, -0.03  # as fractions; a table beyond these is in percent
_LARGEST_VOLATILITY = 2.0  # at the money, likewise
_DELTA = re.compile(r"(\d\d?) ?(?:d|delta|δ)? ?(rr|bf|fly|c|call|p|put)(?: mid)?")
_TREASURY_TENOR = re.compile(r"[\d.]+ (Mo|Month|Yr)")  # Its rates are par yields in percent.
_TENOR_IN_WORDS = re.compile(r"\b(\d+)[- ](week|month|year)s?\b", re.IGNORECASE)
_KINDS = {"zero": r"\b(spot|zero)\b", "swap": "swap", "par": r"\bpar\b|constant maturity"}
Grid = tuple[Row, list[Row]]  # the header and the body, each beginning with the corner's column


def _is_time(cell: str) -> bool:
    return bool(as_tenor(cell) or is_date(cell))


def _grid(sheet: Sheet, runs_across: Callable[[str], bool]) -> Grid | None:
    """The first row with two or more such cells after its corner, and the rows below."""
    for place, row in enumerate(sheet.rows[: 1 if sheet.has_stated_header else _HEADER_SEARCH]):
        stated = sheet.layout.places(row.cells, sheet.width) if len(row.cells) > 1 else {}
        titles = [stated.get(k, cell) for k, cell in enumerate(row.cells)]
        filled = list(filter(None, titles))
        if len(titles) < 3 or (len(filled) < 3 and titles[0]):
            continue
        if is_number(titles[0]):
            return None
        across = [k for k, cell in enumerate(titles) if runs_across(cell)]
        others = [k for k in range(len(titles)) if k not in across]
        named = [k for k in others if _CORNER.match(heading(titles[k]))]
        if len(across) > 1 and others and (others == [0] or len(named) == 1 or across[0] in stated):
            header, body = Row(row.number, titles), sheet.without_footer(sheet.rows[place + 1 :])
            return _only(sheet, header, body, [(named or others)[0], *across])
        if sum(heading(titles[k]).replace(" ", "").isalpha() for k in others) > 2 - bool(titles[0]):
            return None
    return None


def _only(sheet: Sheet, header: Row, body: list[Row], places: list[int]) -> Grid | None:
    check_widths(header, body)
    others = [
        (title or place + 1, ["".join(row.cells[place : place + 1]) for row in body])
        for place, title in enumerate(header.cells)
        if place not in places
    ]
    pass_or_refuse(sheet, header.number, others, are_terms=False)
    if sheet.layout.patterns or sheet.layout.translations:
        raise InputError("pattern: a grid takes no pattern and no values; correct its cells")
    header, *body = (
        Row(row.number, [row.cells[k] if k < len(row.cells) else "" for k in places])
        for row in (header, *body)
    )
    return (header, body) if body else None


def _unpivoted(sheet: Sheet, grid: Grid, known: dict[str, Column], titles: dict[str, str]) -> Table:
    """`titles` are those of what runs down, what runs across, and the cells, in that order."""
    (header, body), table = grid, Table({name: [] for name in titles}, [], {}, titles)
    for row in body:
        if not any(map(is_number, row.cells[1:])) and len(set(row.cells[1:])) == 1:
            continue  # One mark all along a row, such as ND, stands for a holiday.
        for top, cell in zip(header.cells[1:], row.cells[1:], strict=False):
            if is_blank(cell):
                continue
            table.rows.append(row.number)
            for (name, title), text in zip(titles.items(), (row.cells[0], top, cell), strict=True):
                with within(f"row {row.number}: {name}: "):
                    table.columns[name].append(cell_value(sheet, name, known[name], title, text))
    if not table.rows:
        raise InputError("the grid has no number in it")
    table.known = known
    if sheet.layout.constants:
        raise InputError(f"{min(sheet.layout.constants)}: a grid takes no value for a whole column")
    return table


def volatility_grid(sheet: Sheet) -> Table | None:
    """Maturities one way, and strikes, moneyness or deltas the other. None if it is no grid."""
    known = with_units(sheet, SURFACE)
    if grid := _grid(sheet, lambda cell: _delta_quote(cell) is not None):
        return _by_delta(sheet, grid, known["volatility"], known["maturity"])
    if (grid := _grid(sheet, lambda cell: _is_time(cell) or is_number(cell))) is None:
        return None
    header, body = grid
    corner, across, down = header.cells[0], header.cells[1:], [row.cells[0] for row in body]
    if all(map(_delta_quote, down)):
        columns = zip(*(row.cells for row in (header, *body)), strict=True)
        turned = [Row(header.number, list(cells)) for cells in columns]
        return _by_delta(sheet, (turned[0], turned[1:]), known["volatility"], known["maturity"])
    times_across = _times_run_across(sheet, header, down)
    relative = "money" in corner.lower() or "%" in "".join(down if times_across else across)
    level = "delta" if "delta" in corner.lower() else "moneyness" if relative else "strike"
    axes = [("maturity", corner), (level, "")][:: -1 if times_across else 1]
    return _unpivoted(
        sheet, grid, known, dict(axes, volatility="%" * ("%" in corner and not relative))
    )


def _times_run_across(sheet: Sheet, header: Row, down: list[str]) -> bool:
    for cells, answer in ((header.cells[1:], True), (down, False)):
        if any(map(_is_time, cells)):
            return answer
    first = (heading(header.cells[0]).split() or [""])[0]  # the corner names the rows first
    if first in ("strike", "strikes", "k", "moneyness", "delta"):
        return True
    if first in ("maturity", "tenor", "expiry", "t", "years", "days", "months"):
        return False
    cause = f"row {header.number}: write strike or maturity in the grid's corner, for its rows"
    raise sheet.layout.refusal(cause, header.cells, {"columns": {"strike": 1}})


def _delta_quote(cell: str) -> tuple[float, str] | None:
    """(0.25, "rr") of "25D RR". The kinds are atm, rr, bf, c and p."""
    words = " ".join(re.sub(r"[_-]", " ", cell.lower()).split())
    if re.fullmatch(r"atmf?( mid)?|50 ?d(elta)?", words):
        return 0.5, "atm"
    match = _DELTA.fullmatch(words)
    return match and (
        int(match[1]) / 100,
        {"fly": "bf", "call": "c", "put": "p"}.get(match[2], match[2]),
    )


def _by_delta(sheet: Sheet, grid: Grid, volatility: Column, maturity: Column) -> Table:
    """sigma(call, put) = atm + butterfly +- risk reversal / 2."""
    header, body = grid
    kinds = [kind for kind in map(_delta_quote, header.cells[1:]) if kind]
    body = [row for row in body if row.cells[0] or any(map(is_number, row.cells))]  # as "Mid"
    if len(set(kinds)) < len(kinds):
        raise InputError(f"row {header.number}: a delta stands twice; keep the mids alone")
    cells = [cell for row in body for cell in row.cells[1:] if is_number(cell) and "%" not in cell]
    if volatility.unit is None and max(map(sheet.number, cells), default=0) > _LARGEST_VOLATILITY:
        volatility = dataclasses.replace(volatility, unit="percent")
    signed = dataclasses.replace(volatility, kind="ratio", checked=float)
    names = ("maturity", "delta", "volatility")
    table = Table({name: [] for name in names}, [], {}, dict.fromkeys(names, header.cells[0]))
    for row in body:
        with within(f"row {row.number}: "):
            time = cell_value(sheet, "maturity", maturity, header.cells[0], row.cells[0])
            given = ((kind, cell) for kind, cell in zip(kinds, row.cells[1:], strict=True))
            quotes = {
                k: cell_value(sheet, "volatility", signed, "", c)
                for k, c in given
                if not is_blank(c)
            }
            for delta, value in _smile(quotes).items():
                table.rows.append(row.number)
                for name, each in zip(names, (time, delta, value), strict=True):
                    table.columns[name].append(each)
    table.known = {"maturity": maturity}
    return table


def _smile(quotes: dict[tuple[float, str], float]) -> dict[float | str, float]:
    """Return the volatilities by delta. A put's is negative."""
    found: dict[float | str, float] = {}
    for (delta, kind), value in quotes.items():
        if kind == "atm":
            found[AT_THE_MONEY] = value
        elif kind in ("c", "p"):
            found[-delta if kind == "p" else delta] = value
        elif not {(0.5, "atm"), (delta, "rr"), (delta, "bf")} <= quotes.keys():
            raise InputError(f"{100 * delta:g} delta needs a risk reversal, a butterfly and ATM")
        elif kind == "rr":
            middle = quotes[0.5, "atm"] + quotes[delta, "bf"]
            found |= {delta: middle + value / 2, -delta: middle - value / 2}
    return found


def curves_by_day(sheet: Sheet) -> Table | None:
    """A row for each day and a column for each tenor, as the Treasury has. None of any other."""
    described = _with_tenors_for_descriptions(sheet)
    grid = _grid(sheet, lambda cell: _is_time(cell) or is_number(cell))
    if grid is None or not any(is_date(row.cells[0]) for row in grid[1]):
        return None
    header, body = grid
    body = body[next(k for k, row in enumerate(body) if is_date(row.cells[0])) :]
    known = with_units(sheet, RATES)
    preamble = (row for row in sheet.above + sheet.rows if row.number < body[0].number)
    above = [*described, *(cell for row in preamble for cell in row.cells)]
    cells = [cell for row in body for cell in row.cells[1:] if is_number(cell)]
    is_treasury = all(map(_TREASURY_TENOR.fullmatch, header.cells[1:]))
    if known["rate"].unit is None and not any("%" in cell for cell in cells):
        rates = list(map(sheet.number, set(cells))) or [0.0]
        beyond = max(rates) > _LARGEST_RATE or min(rates) < _LOWEST_RATE
        if beyond or is_treasury or any(map(_IN_PERCENT.search, above)):
            sheet.notes.append(f"The rates of {sheet.name} are in percent.")
            known["rate"] = dataclasses.replace(known["rate"], unit="percent")
    titles = {"day": "", "time": header.cells[0], "rate": ""}
    table = _unpivoted(sheet, (header, body), known, titles)
    words = " ".join([sheet.name.partition("#")[2], *above]).lower()
    if "forward" in words and "kind" not in sheet.layout.stated:
        raise InputError("by its title it holds forward rates; give zero rates or par rates")
    kinds = (kind for kind, sign in _KINDS.items() if re.search(sign, words))
    table.titles["rate"] = next(kinds, "par" if is_treasury else "yield")
    return table


def _with_tenors_for_descriptions(sheet: Sheet) -> list[str]:
    """Turn a row of headings such as "Par yield at 3 months" into tenors, and return the old."""
    for row in sheet.rows[:_HEADER_SEARCH]:
        tenors = [_TENOR_IN_WORDS.findall(cell) for cell in row.cells[1:]]
        if (
            len(tenors) > 1
            and all(len(each) == 1 for each in tenors)
            and not _is_time(row.cells[1])
        ):
            described = row.cells[1:]
            row.cells[1:] = [" ".join(each[0]) for each in tenors]
            return described
    return []
