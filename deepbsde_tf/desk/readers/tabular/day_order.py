"""Dates that end in their year: which of the other two numbers is the day?"""

import re
from collections.abc import Iterable

from deepbsde_tf.core.errors import InputError

DATE_ORDERS = ("day-first", "month-first")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|(?<!-)\d\d)( \d\d?:[\d:]+( [AP]M.*)?)?")
_CENTURY_TURNS = 70  # a two-digit year below this is in the 2000s


def year_first(cells: Iterable[str], stated: str | None) -> dict[str, str]:
    """Each such date among a sheet's cells as YYYY-MM-DD, unless nothing settles their order.

    A number above 12 in any of them does; or else the `stated` order; or else points between the
    numbers, which are written day first.
    """
    dates = [match for match in map(_YEAR_LAST.fullmatch, set(cells)) if match]
    proofs = {
        order: min((match[0] for match in dates if int(match[place]) > 12), default=None)
        for order, place in zip(DATE_ORDERS, (1, 3), strict=True)
    }
    proven = [order for order, cell in proofs.items() if cell]
    if len({*proven, stated} - {None}) > 1:
        said = [f"{cell!r} is {order}" for order, cell in proofs.items() if cell]
        said += [f"date_order is {stated}"] * bool(stated)
        raise InputError(f"{', but '.join(said)}; write all dates in one order")
    order = next(iter(proven), stated)
    if order is None and all(match[2] == "." for match in dates):
        order = "day-first"
    spelled = {}
    for match in dates:
        day, month, year = int(match[1]), int(match[3]), int(match[4])
        if order is not None or day == month:
            day, month = (month, day) if order == "month-first" else (day, month)
            year += 0 if year > 99 else 2000 if year < _CENTURY_TURNS else 1900
            spelled[match[0]] = f"{year}-{month:02}-{day:02}"
    return spelled
