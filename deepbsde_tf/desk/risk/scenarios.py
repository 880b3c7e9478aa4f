"""A grid of shifts in spots and volatilities, revalued on the same random numbers."""

import itertools
import math
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError, within
from deepbsde_tf.core.limits import MAX_SCENARIOS
from deepbsde_tf.core.parameters import Listed, Parameters, Plain
from deepbsde_tf.core.terminal import Progress, no_progress
from deepbsde_tf.desk.markets import Market
from deepbsde_tf.desk.markets.stress import SpotShift, VolatilityShift
from deepbsde_tf.desk.risk.paid import cash_today
from deepbsde_tf.desk.risk.revaluation import contract_problem, revalue
from deepbsde_tf.solvers.record import Record
from deepbsde_tf.solvers.result import ErrorParts, Result

Pair = tuple[float, float]  # the shifts of the spots and of the volatilities
_FEWEST_PATHS, _FEWEST_LONG_PATHS = 2**14, 2**13
_WORK = 2e8  # of a cell; see `path_cost`
_FEWEST_DRAWS = 4  # chunks, for the spread of paired differences to mean something


class Shifts(Parameters):
    spot: Annotated[tuple[SpotShift, ...], Field(min_length=1), Listed]
    volatility: Annotated[tuple[VolatilityShift, ...], Field(min_length=1), Listed]


class _Revalued(NamedTuple):
    result: Result
    cash_today: float


def scenarios(
    record: Record, spot: Any, volatility: Any, progress: Progress = no_progress
) -> list[Plain]:
    """A row for each pair of a relative shift of the spots and a shift added to volatilities."""
    pairs, market = pairs_of(spot, volatility), contract_problem(record, "scenarios").market
    markets = {}
    for pair in dict.fromkeys([(0.0, 0.0), *pairs]):  # a bad shift is refused before any work
        with within(f"{place_of(pair)}: "):
            markets[pair] = market.shifted(*pair)
    cells = dict(zip(markets, on_markets(record, list(markets.values()), progress), strict=True))
    return [
        label_of(pair) | {key: value for key, value in cells[pair].items() if key != "error_parts"}
        for pair in pairs
    ]


def place_of(pair: Pair) -> str:
    return f"spot {pair[0]:+g}, volatility {pair[1]:+g}"


def label_of(pair: Pair) -> Plain:
    return {"spot_shift": pair[0], "volatility_shift": pair[1]}


def pairs_of(spot: Any, volatility: Any) -> list[Pair]:
    shifts = Shifts(spot=spot, volatility=volatility)
    pairs = [(float(s), float(v)) for s, v in itertools.product(shifts.spot, shifts.volatility)]
    if len(pairs) > MAX_SCENARIOS:
        raise InputError(f"spot: {len(pairs)} scenarios are above the limit of {MAX_SCENARIOS}")
    return pairs


def _effort(record: Record) -> tuple[int, float]:
    """The paths of each cell, and the width that it aims at.

    Long paths are fewer, and follow a brief training with no pilot: the bounds hold anyway.
    """
    trade, result = contract_problem(record, "scenarios"), record.result
    (low, high), stated = result.interval, record.plan.settings.paths
    width = 0.0 if low is None or high is None else high - low
    if stated or record.is_settled:
        return stated or _FEWEST_PATHS, width
    affordable = _WORK / trade.path_cost(trade.draws_on(record.times, record.plan.model_steps))
    paths = max(result.paths, _FEWEST_PATHS)
    if affordable >= paths:
        return paths, width
    return max(2 ** int(math.log2(affordable)), _FEWEST_LONG_PATHS), math.inf


def on_markets(
    record: Record, markets: list[Market], progress: Progress = no_progress
) -> list[Plain]:
    """A cell for each, with its change from the first. All have the same paths."""
    paths, width = _effort(record)
    settings, found = {"paths": paths, "greeks": "none", "gamma": False}, list[_Revalued]()
    if width == math.inf:
        settings["tolerance"] = None

    def revalued(market: Market) -> _Revalued:
        shifted = revalue(record, market, None, settings, scenario_width=width)
        return _Revalued(shifted.result, cash_today(contract_problem(shifted, "scenarios")))

    for market in markets:
        known = [each for other, each in zip(markets, found, strict=False) if _same(other, market)]
        found += known[:1] or [revalued(market)]
        progress("scenarios", len(found), len(markets))
    base = found[0]
    return [_cell(each.result, base.result, each.cash_today - base.cash_today) for each in found]


def _changes(cell: Result, base: Result) -> Array | None:
    """By chunk, if the two can be paired."""
    paired = len(cell.chunk_means) == len(base.chunk_means) >= _FEWEST_DRAWS
    return np.subtract(cell.chunk_means, base.chunk_means) if paired else None


def paired_error(cell: Result, base: Result) -> float:
    """The standard error of their difference; as if independent, where chunks cannot be paired."""
    if (changes := _changes(cell, base)) is not None:
        return float(changes.std(ddof=1) / np.sqrt(len(changes)))
    return 0.0 if cell is base else float(np.hypot(cell.std_error, base.std_error))


def _cell(result: Result, base: Result, more_cash: float) -> Plain:
    """A shift that calls a note today takes its price to 0, and the holder has the cash instead."""
    warning = f"The change includes {more_cash:+.6g} in what is paid today, which is in no price."
    parts, error = result.plain_error_parts(), paired_error(result, base)
    if (changes := _changes(result, base)) is not None:
        parts["change"] = [each.tolist() for each in ErrorParts.of(changes, error)]
    return {
        "price": result.price,
        "std_error": result.std_error,
        "interval": list(result.interval),
        "change": result.price - base.price + more_cash,
        "change_std_error": error,
        "warnings": result.warnings + [warning] * bool(more_cash),
        "error_parts": parts,
    }


def _same(one: Market, other: Market) -> bool:
    return isinstance(one, Parameters) and not one.runs_own_code() and dict(one) == dict(other)  # type: ignore[call-overload]
