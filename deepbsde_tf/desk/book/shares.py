"""Shares as positions: worth their spot, with a delta of 1."""

import numpy as np

from deepbsde_tf.core import pillars
from deepbsde_tf.core.parameters import Plain, name_key
from deepbsde_tf.desk.markets import Market
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.training.settings import FROZEN, STICKY_DELTAS, Settings


def exact(price: float) -> Result:
    return Result(price=price, std_error=0.0, lower=price, upper=price, interval=(price, price))


def spot_of(market: Market, place: int) -> float:
    return float(np.ravel(market.x0)[place])


def share_result(market: Market, place: int, settings: Settings) -> Result:
    shapes = {"rho": (), "theta": (), "gamma": (1, 1), "cega": (1, 1)}
    grid = market.risk_shapes().get("vega_buckets", (1, *pillars.GRID))[1:]
    shapes |= {"vega_buckets": (1, *grid), "rho_buckets": pillars.GRID[:1]}
    result = exact(spot_of(market, place))
    for name in settings.wanted_greeks():
        zero = np.zeros(shapes.get(name, (1,)))
        result.set_greeks({name: (zero + (name in ("delta", *STICKY_DELTAS)), zero)})
    if "delta" in settings.wanted_greeks():
        result.set_greeks({FROZEN["delta"]: (np.ones(1), np.zeros(1))})
    return result


def dividends_to_come(market: Market, place: int) -> list[list[float]]:
    """The time and the amount of each, if the spot stayed. A yield is never paid out."""
    name = name_key((market.asset_names() or [""] * (place + 1))[place])
    return [
        [each.time, each.amount or (each.fraction or 0.0) * spot_of(market, place)]
        for each in getattr(market, "dividends", None) or ()
        if each.asset is None or name_key(each.asset) == name
    ]


def share_cell(price: float, base: float) -> Plain:
    """Of a scenario."""
    cell = {"price": price, "std_error": 0.0, "interval": [price, price], "warnings": []}
    return cell | {"change": price - base, "change_std_error": 0.0}
