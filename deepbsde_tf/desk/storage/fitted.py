"""The fitted local volatility of a run, stored with its weights: a later fit may differ."""

import dataclasses

from deepbsde_tf.core.backend import Array
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.markets.local_volatility import LocalVolatility
from deepbsde_tf.desk.markets.smile.splines import SplineTable
from deepbsde_tf.desk.storage.format3_smile import CubicTable

_PREFIX = "local_volatility."


def arrays_of(problem: ResolvedTrade) -> dict[str, Array]:
    if not isinstance(problem.market, LocalVolatility):
        return {}
    return named(problem.market.table)


def named(table: SplineTable | CubicTable) -> dict[str, Array]:
    return {_PREFIX + name: array for name, array in table._asdict().items()}


def restored(
    problem: ResolvedTrade, arrays: dict[str, Array]
) -> tuple[ResolvedTrade, dict[str, Array]]:
    """The problem with the table that stands among the arrays, and the rest of them."""
    parts = {k.removeprefix(_PREFIX): v for k, v in arrays.items() if k.startswith(_PREFIX)}
    if not parts:
        return problem, arrays
    table = (CubicTable if parts["cells"].shape[2] == 2 else SplineTable)(**parts)
    market = problem.market.with_numbers({"table": table, "refits": None})
    weights = {name: array for name, array in arrays.items() if not name.startswith(_PREFIX)}
    return dataclasses.replace(problem, market=market), weights
