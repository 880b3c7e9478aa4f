"""One `surface` for all assets, from chains, a table of volatilities, and flat numbers."""

import numpy as np

from deepbsde_tf.core.errors import InputError, within
from deepbsde_tf.core.parameters import Keys, Share, name_key, validated
from deepbsde_tf.desk.markets import curves
from deepbsde_tf.desk.markets.black_scholes import BlackScholes
from deepbsde_tf.desk.markets.chain.conversion import by_asset, converted, is_by_name, read_chains
from deepbsde_tf.desk.markets.equities import Equities
from deepbsde_tf.desk.markets.smile.deltas import strikes_at_deltas
from deepbsde_tf.desk.schema.dates import Calendar

SOURCE_KEYS = ("chain", "chain_exercise", "chain_spot", "volatility", "delta_convention")
_PERCENT = 5.0  # a larger moneyness is a percentage


def with_one_surface(fields: Keys, calendar: Calendar) -> Keys:
    """The fields without `SOURCE_KEYS`. An asset with a chain gets its dividend from that."""
    fields = dict(fields)
    chain, exercise, chain_spot, flat, convention = (fields.pop(key, None) for key in SOURCE_KEYS)
    table = fields.get("surface") or {}
    for key, value in {"chain_exercise": exercise, "chain_spot": chain_spot}.items():
        if chain is None and value is not None:
            raise InputError(f"{key}: has no meaning without a chain; add that, or remove it")
    if convention is not None and "delta" not in table:
        raise InputError("delta_convention: is for a surface by delta; remove it")
    if chain is None and flat is None and not table.keys() & {"moneyness", "delta"}:
        return fields
    if isinstance(chain, dict) and is_by_name(chain) and fields.get("names") is None:
        others = flat if isinstance(flat, dict) and "times" not in flat else ()
        fields["names"] = list(dict.fromkeys([*chain, *others]))
    listed = {}
    if chain is not None:
        named = _without_a_smile({"spot": 1.0} | fields, calendar)
        listed = read_chains(chain, exercise, chain_spot, named, calendar)
        spots = [listed[k].spot if k in listed else None for k in range(named.asset_count())]
        if "spot" not in fields and all(spots):
            fields["spot"] = spots
            calendar.notes.append(f"The spot is the chain's last price: {spots}.")
    market = _without_a_smile(fields, calendar)
    own = {
        asset: _rows_of(table, market, asset, calendar, convention)
        for asset in range(market.asset_count())
    }
    own = {asset: columns for asset, columns in own.items() if columns}
    if listed:
        if listed.keys() & own.keys():
            raise InputError("chain: an asset has both a chain and rows of the surface; keep one")
        found = {
            asset: converted(each, _on_day(market, fields, each.calendar), asset, calendar)
            for asset, each in listed.items()
        }
        yields = {asset: curve for asset, (_, curve) in found.items() if curve}
        if any(market.dividend[asset] != 0 for asset in yields):
            calendar.notes.append("An asset with a chain takes its dividend yield from that.")
        fields["dividend"] = [yields.get(k, each) for k, each in enumerate(market.dividend)]
        own |= {asset: surface for asset, (surface, _) in found.items()}
    if flat is not None:
        if len(own) == market.asset_count():
            raise InputError("volatility: is for assets without quotes, and all have some")
        levels = by_asset("volatility", [flat] if _is_curve(flat) else flat, market)
        own = {k: _flat(level, market.spot[k]) for k, level in levels.items()} | own
    return fields | {"surface": _joined(own, market), "names": _names(market)}


def _is_curve(value: object) -> bool:
    return isinstance(value, curves.Curve) or (isinstance(value, dict) and "times" in value)


def _without_a_smile(fields: Keys, calendar: Calendar) -> Equities:
    keys: Keys = fields | calendar.conventions | {"volatility": 0.2}
    keys.pop("surface", None)
    return BlackScholes(**keys)


def _on_day(market: Equities, fields: Keys, calendar: Calendar) -> Equities:
    """Return the market as of the calendar's day, on which an older chain was quoted."""
    return market if calendar.today == market.valuation_date else _without_a_smile(fields, calendar)


def _names(market: Equities) -> tuple[str, ...] | None:
    count = market.asset_count()
    return market.names or (tuple(str(k + 1) for k in range(count)) if count > 1 else None)


def _rows_of(
    table: Keys, market: Equities, asset: int, calendar: Calendar, convention: object
) -> Keys:
    """An asset's part of the table, by strike."""
    if not table:
        return {}
    if len({np.size(column) for column in table.values() if column is not None}) > 1:
        raise InputError("surface: its columns must have one length")
    columns = {k: np.atleast_1d(np.asarray(v, object)) for k, v in table.items() if v is not None}
    if "name" in columns and (market.names or market.asset_count() > 1):
        if not market.names:
            raise InputError("names: are needed, to match the assets to the surface's names")
        rows = [name_key(name) == name_key(market.names[asset]) for name in columns["name"]]
        columns = {name: values[rows] for name, values in columns.items() if any(rows)}
    if len(levels := sorted(columns.keys() & {"strike", "moneyness", "delta"})) > 1:
        raise InputError(f"surface: has both {levels[0]} and {levels[1]}; keep one")
    if columns.keys() >= {"delta", "maturity", "volatility"}:
        columns["strike"] = strikes_at_deltas(
            columns, market.drift(asset), market.own_interest(asset), calendar, convention
        )
        del columns["delta"]
    if "moneyness" in columns:
        with within("surface: moneyness: "):
            shares = np.array([validated(Share, each) for each in columns.pop("moneyness")])
        columns["strike"] = market.spot[asset] * shares / (100 if shares.max() > _PERCENT else 1)
    return {name: values.tolist() for name, values in columns.items() if name != "name"}


def _flat(level: object, spot: float) -> Keys:
    """One quote for each time, which the fit extends to all strikes."""
    with within("volatility: "):
        curve = curves.as_curve(level) or curves.Curve(times=[1.0], values=[level])
    times = list(curve.times)
    return {"maturity": times, "strike": [spot] * len(times), "volatility": curve.values}


def _joined(own: dict[int, Keys], market: Equities) -> Keys:
    keys, names = ["maturity", "strike", "volatility"], _names(market)
    if any(key not in columns for key in keys for columns in own.values()):
        raise InputError("surface: needs the columns maturity, volatility, and strike or moneyness")
    keys += ["bid", "ask"] * any("bid" in columns for columns in own.values())
    whole: list[Keys] = [
        dict.fromkeys(keys, columns["volatility"]) | columns for columns in own.values()
    ]
    joined = {key: [each for columns in whole for each in columns[key]] for key in keys}
    if names:
        joined["name"] = [names[k] for k, columns in own.items() for _ in columns["strike"]]
    return joined
