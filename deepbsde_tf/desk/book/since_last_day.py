"""What has happened since a book's last day: the splits, and the trades that have left."""

import contextlib
import dataclasses
import math
from datetime import date
from fractions import Fraction

import numpy as np

from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.timeline import SAME_TIME
from deepbsde_tf.desk.book import shares
from deepbsde_tf.desk.book.folder import BookFolder
from deepbsde_tf.desk.contracts import Option
from deepbsde_tf.desk.contracts.splits import Splits, splits_in_years
from deepbsde_tf.desk.readers.documents.books import Position, StatedBook
from deepbsde_tf.desk.readers.documents.trades import TERMS
from deepbsde_tf.desk.risk.revaluation import contract_problem
from deepbsde_tf.desk.schema.dates import Calendar
from deepbsde_tf.desk.schema.stated import Dated

_SMALLEST_SPLIT, _LARGEST_PART = 1.45, 50  # 3 for 2 is the least; a ratio's parts are this small.
_USUAL_MOVE = 1.12  # A share's value may move by this factor on the day of its split.


def splits_since(
    book: StatedBook, folder: BookFolder, years: float, notes: list[str]
) -> dict[str, float]:
    """Return the shares that one share has become in the last `years`, for each asset that split.

    Any trade's `splits` state that. Otherwise it shows in a position that has grown by a simple
    ratio, with no `trade_price`, while its asset's spot has fallen by that ratio.
    """
    found: dict[str, float] = {}
    for position in (each for each in book.positions if not each.error):
        with contextlib.suppress(InputError):  # The trade itself is refused, with the cause.
            found |= _stated(book, position, years)
    for position in (each for each in book.positions if not each.error):
        for asset, ratio in _shown(book, folder, position).items():
            if asset not in found:
                found[asset] = ratio
                notes.append(
                    f"{asset} has split {ratio:.4g} for 1, by its spot and the quantity of "
                    f"{position.id}. If that was a trade, state its trade_price."
                )
    return found


def _stated(book: StatedBook, position: Position, years: float) -> dict[str, float]:
    terms = next((position.keys[kind] for kind in TERMS if kind in position.keys), None)
    stated = terms.get("splits") if isinstance(terms, dict) else getattr(terms, "splits", None)
    if not stated:
        return {}
    names = [book.names[place] for place in book.places(position.keys.get("assets"))]
    splits = Splits(splits_in_years(stated, Calendar(**book.conventions)), names, len(names))
    ratios = splits.since(np.array([-years]))[0].tolist()
    return {name: ratio for name, ratio in zip(names, ratios, strict=True) if ratio != 1}


def _shown(book: StatedBook, folder: BookFolder, position: Position) -> dict[str, float]:
    assert folder.last_day is not None
    held = folder.last_day.quantities.get(position.id)
    ratio = position.units / held if held else 0.0
    if ratio <= 0 or abs(math.log(ratio)) < math.log(_SMALLEST_SPLIT):
        return {}
    simple = Fraction(max(ratio, 1 / ratio)).limit_denominator(4)
    is_simple = math.isclose(simple, max(ratio, 1 / ratio)) and simple.numerator <= _LARGEST_PART
    before = folder.last_entry(position.id) if is_simple and position.trade_price is None else None
    if not before or len(before["assets"]) != 1 or before["assets"][0] not in book.names:
        return {}
    earlier = None if "dividends" in before else folder.earlier(position.id)
    spot = before["result"]["price"] if earlier is None else earlier.problem.x0[0]
    move = shares.spot_of(book.market, book.names.index(before["assets"][0])) * ratio / spot
    return {before["assets"][0]: ratio} if 1 / _USUAL_MOVE < move < _USUAL_MOVE else {}


def positions_that_left(
    book: StatedBook, folder: BookFolder, today: date, years: float
) -> list[Position]:
    """Return an empty position in each trade that has left, so that it can be priced once more."""
    assert folder.last_day is not None
    present, found = {position.id for position in book.positions}, []
    for trade, value in folder.last_day.values.items():
        before = folder.last_entry(trade) if trade not in present and value is not None else None
        if not before or not before["assets"]:
            continue
        position = Position(trade, 0.0, keys={"assets": before["assets"]})
        if "dividends" in before:
            found.append(dataclasses.replace(position, keys={"share": before["assets"][0]}))
        elif earlier := folder.earlier(trade):
            terms = contract_problem(earlier, "book").option
            with contextlib.suppress(InputError):
                if isinstance(terms, Option) and terms.maturity < years - SAME_TIME:
                    position.keys["option"] = {"maturity": terms.maturity - years}
                elif isinstance(terms, Dated):
                    position.keys[type(terms).__name__.lower()] = terms.replace(
                        valuation_date=today
                    )
            if len(position.keys) > 1:
                found.append(position)
    return found
