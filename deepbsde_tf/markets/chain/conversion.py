"""A market's `chain`, as the `surface` and the `dividend` that it implies."""

from collections import Counter

import numpy as np

from deepbsde_tf.dates import Calendar
from deepbsde_tf.errors import InputError, suggestion, within
from deepbsde_tf.limits import MAX_EXPIRIES, MAX_QUOTES
from deepbsde_tf.markets import curves
from deepbsde_tf.markets.chain import contracts, forwards
from deepbsde_tf.markets.chain.contracts import Contracts
from deepbsde_tf.markets.chain.european import Setting
from deepbsde_tf.markets.equities import Equities
from deepbsde_tf.parameters import Keys, key_of, one_each, positions

_EXERCISE = ("european", "american")
_VOLATILITIES = (0.005, 4.5)  # a price that implies none of these is beyond its bounds
_FARTHEST_FORWARD = 0.1  # in ln(forward / spot) at the first expiry, beyond any likely yield


def by_asset(key: str, value: object, market: Equities) -> dict[int, object]:
    """From one value for all, a list with one for each, or a table by name."""
    count = market.asset_count()
    if not isinstance(value, dict):
        listed = tuple(value) if isinstance(value, list | tuple | np.ndarray) else (value,)
        return dict(enumerate(one_each(key, listed, count, "assets")))
    with within(f"{key}: "):
        places = positions(list(map(str, value)), market.names or (), "names has no asset")
    return dict(zip(places, value.values(), strict=True))


def is_by_name(chain: object) -> bool:
    return isinstance(chain, dict) and "strike" not in map(contracts.column_named, chain)


def from_chains(
    chain: object, exercise: object, market: Equities, calendar: Calendar
) -> tuple[dict[int, Keys], dict[int, Keys]]:
    """By asset: the columns of its surface, and the curve of its dividend yield, if it has one.

    `market` has the spots, the rates and the dividends as stated.
    """
    tables = by_asset("chain", chain if is_by_name(chain) else [chain], market)
    styles, surfaces, yields = by_asset("chain_exercise", exercise, market), {}, {}
    for asset, table in tables.items():
        name, style = market.names[asset] if market.names else None, key_of(styles.get(asset))
        if style not in _EXERCISE:
            fix = suggestion(style, _EXERCISE) if styles.get(asset) else "choose from those"
            raise InputError(f'chain_exercise: must be "european" or "american"; {fix}')
        with within(f"chain: {name}: " if name else "chain: "):
            dropped = Counter[str]()
            quotes = contracts.contracts_of(contracts.long_columns(table), name, calendar, dropped)
            if len(np.unique(quotes.times)) > MAX_EXPIRIES:
                raise InputError(f"has more expiries than the limit of {MAX_EXPIRIES:,}")
            bare = Setting(
                market.drift(asset, 0.0), market.own_interest(asset), style != "european"
            )
            implied, title = forwards.implied_yields(quotes, bare), f"The chain of {name}"
            title = title if name else "The chain"
            if implied is None:
                calendar.notes.append(
                    f"{title} has no call and put on one strike, so its forwards come from the "
                    "stated dividend."
                )
            else:
                _check_spot(implied[1])
                yields[asset] = {"times": list(implied[0]), "values": implied[1].values}
            setting = forwards.with_yields(bare, implied[1] if implied else market.dividend[asset])
            surfaces[asset] = _surface(quotes, setting, dropped)
        calendar.notes.append(
            f"{title} has {len(surfaces[asset]['strike']):,} usable quotes. {_causes(dropped)}"
        )
    return surfaces, yields


def _causes(dropped: Counter[str]) -> str:
    counts = [f"{count:,} {cause}" for cause, count in dropped.items() if count]
    return f"Dropped: {', '.join(counts) or 'none'}."


def _check_spot(curve: curves.Curve) -> None:
    times, yields = curve.points()
    gap = -yields[0] * times[0]
    if (abs(yields[0]) > 0.9 and abs(gap) > 0.01) or abs(gap) > _FARTHEST_FORWARD * (1 + times[0]):
        raise InputError(
            f"its first forward lies {'above' if gap > 0 else 'below'} the spot by more than a "
            "yield "
            "can explain; give the spot at the time of the quotes, and any cash dividends"
        )


def _surface(quotes: Contracts, setting: Setting, dropped: Counter[str]) -> Keys:
    """Of the quotes out of the money; of the others too, where an expiry has only one kind."""
    forward = setting.drift.forward(quotes.times)
    outside = np.where(quotes.strikes < forward, -1, 1) == quotes.sides
    both = np.intersect1d(*(quotes.times[quotes.sides == side] for side in (-1, 1)))
    wanted = outside | ~np.isin(quotes.times, both)
    dropped["in the money"] += int(np.sum(~wanted))
    quotes = quotes.only(wanted)
    if len(quotes.times) > MAX_QUOTES:
        raise InputError(f"has more usable quotes than the limit of {MAX_QUOTES:,}; keep fewer")
    premiums = setting.premiums(quotes)
    bid, mid, ask = (
        setting.volatilities(quotes, prices - premiums)
        for prices in (quotes.bids, quotes.mids, quotes.asks)
    )
    sound = (mid > _VOLATILITIES[0]) & (ask < _VOLATILITIES[1])
    dropped["beyond the bounds of a price"] += int(np.sum(~sound))
    if not sound.any():
        raise InputError(f"has no usable quote; check the valuation_date. {_causes(dropped)[:-1]}")
    columns = {"maturity": quotes.expiries, "strike": quotes.strikes}
    columns |= {"volatility": mid, "bid": bid, "ask": ask}
    return {name: values[sound].tolist() for name, values in columns.items()}
