"""A grid of shifts in spots and volatilities, revalued on the same random numbers."""

import itertools
import math
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from deepbsde_tf.engine.run import Progress, no_progress
from deepbsde_tf.errors import InputError, within
from deepbsde_tf.kernel.payouts import path_cost
from deepbsde_tf.limits import MAX_SCENARIOS
from deepbsde_tf.markets import Market
from deepbsde_tf.methods.record import Record
from deepbsde_tf.methods.result import Result
from deepbsde_tf.parameters import Listed, Parameters, Plain, Real, share
from deepbsde_tf.risk.revaluation import contract_problem, revalue

Pair = tuple[float, float]  # the shifts of the spots and of the volatilities
_FEWEST_PATHS, _FEWEST_DEAR_PATHS = 2**14, 2**13
_WORK = 2e8  # of a cell; see `path_cost`
_FEWEST_DRAWS = 4  # chunks, for the spread of paired differences to mean something


class Shifts(Parameters):
    spot: Annotated[
        tuple[Annotated[Real, Field(gt=-1, le=100), share(3.0)], ...], Field(min_length=1), Listed
    ]
    volatility: Annotated[tuple[Annotated[Real, share(1.0)], ...], Field(min_length=1), Listed]


def scenarios(
    record: Record, spot: Any, volatility: Any, progress: Progress = no_progress
) -> list[Plain]:
    """A row for each pair of a relative shift of the spots and a shift added to volatilities."""
    pairs, market = pairs_of(spot, volatility), contract_problem(record, "scenarios").market
    return on_markets(record, pairs, shifted_markets(market, pairs), progress)


def pairs_of(spot: Any, volatility: Any) -> list[Pair]:
    shifts = Shifts(spot=spot, volatility=volatility)
    pairs = [(float(s), float(v)) for s, v in itertools.product(shifts.spot, shifts.volatility)]
    if len(pairs) > MAX_SCENARIOS:
        raise InputError(f"spot: {len(pairs)} scenarios are above the limit of {MAX_SCENARIOS}")
    return pairs


def shifted_markets(market: Market, pairs: list[Pair]) -> dict[Pair, Market]:
    """With the unshifted one first. A bad shift is refused before any work."""
    markets = {}
    for pair in dict.fromkeys([(0.0, 0.0), *pairs]):
        with within(f"spot {pair[0]:+g}, volatility {pair[1]:+g}: "):
            markets[pair] = market.shifted(*pair)
    return markets


def _effort(record: Record) -> tuple[int, float]:
    """The paths of each cell, and the width that it aims at.

    Long paths are fewer, and follow a brief training with no pilot: the bounds hold anyway.
    """
    trade, result = contract_problem(record, "scenarios"), record.result
    (low, high), stated = result.interval, record.plan.settings.paths
    width = 0.0 if low is None or high is None else high - low
    if stated or record.is_settled:
        return stated or _FEWEST_PATHS, width
    affordable = _WORK / path_cost(trade, trade.draws_on(record.times, record.plan.model_steps))
    paths = max(result.paths, _FEWEST_PATHS)
    if affordable >= paths:
        return paths, width
    return max(2 ** int(math.log2(affordable)), _FEWEST_DEAR_PATHS), math.inf


def on_markets(
    record: Record, pairs: list[Pair], markets: dict[Pair, Market], progress: Progress = no_progress
) -> list[Plain]:
    """One seed and one number of paths give every cell the same paths."""
    paths, width = _effort(record)
    settings, results = {"paths": paths, "greeks": "none", "gamma": False}, {}
    if width == math.inf:
        settings["tolerance"] = None
    for pair, shifted in markets.items():
        results[pair] = revalue(record, shifted, None, settings, scenario_width=width).result
        progress("scenarios", len(results), len(markets))
    base = results[0.0, 0.0]
    return [
        {
            "spot_shift": pair[0],
            "volatility_shift": pair[1],
            "price": results[pair].price,
            "std_error": results[pair].std_error,
            "interval": list(results[pair].interval),
            "change": results[pair].price - base.price,
            "change_std_error": paired_error(results[pair], base),
            "warnings": results[pair].warnings,
        }
        for pair in pairs
    ]


def paired_error(cell: Result, base: Result) -> float:
    """The standard error of their difference; as if independent, where chunks cannot be paired."""
    if cell is base:
        return 0.0
    if len(cell.chunk_means) != len(base.chunk_means) or len(base.chunk_means) < _FEWEST_DRAWS:
        return float(np.hypot(cell.std_error, base.std_error))
    changes = np.subtract(cell.chunk_means, base.chunk_means)
    return float(changes.std(ddof=1) / np.sqrt(len(changes)))
