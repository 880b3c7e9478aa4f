"""A market's `chain`, as the `surface` and the `dividend` that it implies."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from deepbsde_tf.core.errors import InputError, suggestion, within
from deepbsde_tf.core.limits import MAX_EXPIRIES
from deepbsde_tf.core.parameters import (
    USUAL_RATE,
    Keys,
    Percent,
    Positive,
    key_of,
    name_key,
    one_each,
    positions,
    validated,
)
from deepbsde_tf.desk.markets import curves
from deepbsde_tf.desk.markets.chain import columns, forwards
from deepbsde_tf.desk.markets.chain.american import as_europeans
from deepbsde_tf.desk.markets.chain.contracts import Contracts, contracts_of, day_of_quotes
from deepbsde_tf.desk.markets.chain.european import Setting, causes
from deepbsde_tf.desk.markets.equities import Equities
from deepbsde_tf.desk.schema.dates import Calendar
from deepbsde_tf.desk.schema.doubts import Doubt

_EXERCISE = ("european", "american")
_FARTHEST_SPOT = 0.1  # in ln(forward / spot) at a time of 0, which no yield explains
_NEAREST_SPOT = 0.003  # likewise, and within what parity can tell


class Listed(NamedTuple):
    """One asset's chain."""

    name: str | None
    quotes: Contracts
    american: bool
    spot: float | None  # when the quotes were taken
    roots: str  # as the table has them, if that is not the name
    dropped: Counter[str]
    calendar: Calendar  # Of the day on which the quotes were taken.

    @property
    def field(self) -> str:
        return f"chain: {self.name}: " if self.name else "chain: "

    @property
    def title(self) -> str:
        owner = f" of {self.name}" * bool(self.name)
        return f"The chain{owner}" + f" ({self.roots})" * bool(self.roots)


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
    """Whether it holds a table for each asset, and not the columns of one."""
    names = {columns.column_named(key) for key in chain} if isinstance(chain, dict) else {"bid"}
    return not names & {"bid", "price"}


def read_chains(
    chain: object, exercise: object, spot: object, market: Equities, calendar: Calendar
) -> dict[int, Listed]:
    """By asset. Only the names of `market` are read."""
    tables = by_asset("chain", chain if is_by_name(chain) else [chain], market)
    styles, spots = (
        by_asset("chain_exercise", exercise, market),
        by_asset("chain_spot", spot, market),
    )
    found = {}
    for asset, table in tables.items():
        name, style = market.names[asset] if market.names else None, key_of(styles.get(asset))
        if style not in _EXERCISE:
            fix = suggestion(style, _EXERCISE) if styles.get(asset) else "choose from those"
            raise InputError(f'chain_exercise: must be "european" or "american"; {fix}')
        with within("chain_spot: "):
            stated = validated(Positive | None, spots.get(asset))
        with within(f"chain: {name}: " if name else "chain: "):
            dropped, rows = Counter[str](), columns.long_columns(table)
            then = day_of_quotes(rows, name, calendar)
            quotes = contracts_of(rows, name, then, dropped)
            if len(np.unique(quotes.times)) > MAX_EXPIRIES:
                raise InputError(f"has more expiries than the limit of {MAX_EXPIRIES:,}")
            if not len(quotes.times):
                raise InputError(
                    f"has no usable quote; check the valuation_date. {causes(dropped)}"
                )
        roots = set(columns.roots(rows)[columns.of_asset(rows, name)].tolist())
        label = "" if name_key(name) in roots else ", ".join(sorted(roots)).upper()
        found[asset] = Listed(
            name, quotes, style == "american", stated or quotes.spot, label, dropped, then
        )
    return found


def converted(
    chain: Listed, market: Equities, asset: int, today: Calendar
) -> tuple[Keys, Keys | None]:
    """The columns of an asset's surface, and the curve of its dividend yield, if it has one.

    `market` has the spots, the rates and the dividends as stated, on the day of the quotes.
    """
    notes = today.notes
    quotes, spot = chain.quotes, chain.spot or market.spot[asset]
    bare = Setting(
        dataclasses.replace(market.drift(asset, 0.0), spot=spot), market.own_interest(asset)
    )

    def with_forwards(europeans: Contracts) -> Setting:
        implied = forwards.implied_yields(europeans, bare, chain.american)
        return forwards.with_yields(bare, implied[1] if implied else market.dividend[asset])

    with within(chain.field):
        if implied := forwards.implied_yields(quotes, bare, chain.american):
            _check_spot(chain, implied[1], spot, notes)
        if chain.american:
            quotes, settled = as_europeans(quotes, bare, with_forwards)
            implied = forwards.implied_yields(quotes, bare, chain.american)
            if not settled:
                cause = "its early-exercise premiums do not settle; check the rate and dividends"
                notes.append(Doubt("chain", cause, is_confirmable=True))
        contracts, fitted = with_forwards(quotes).usable(quotes, chain.dropped)
    notes.append(
        f"{chain.title} has {len(fitted.strikes):,} usable quotes. {causes(chain.dropped)}."
    )
    notes += _remarks(chain, implied and implied[1], spot, market.spot[asset])
    surface = {"maturity": contracts.expiries, "strike": fitted.strikes}
    surface |= {"volatility": fitted.volatilities, "bid": fitted.bids, "ask": fitted.asks}
    age = chain.calendar.years(today.today) if today.today else 0.0
    yields = implied and _yields_after(age, *implied)
    return {name: values.tolist() for name, values in surface.items()}, yields


def _yields_after(age: float, expiries: Iterable[object], curve: curves.Curve) -> Keys | None:
    """Return the keys of a curve of yields, as it is seen `age` years after its own day."""
    times, yields = curve.points()
    ahead = times > age + 1e-9
    if age:
        paid = curves.accumulated(curves.forward_rates(curve), np.append(age, times[ahead]))[:, 0]
        yields = (paid[1:] - paid[0]) / (times[ahead] - age)
    if not ahead.any():
        raise InputError("chain: all its options have expired; correct the valuation_date")
    values = [Percent(each).written() for each in yields]
    return {"times": list(itertools.compress(expiries, ahead)), "values": values}


def _remarks(chain: Listed, yields: curves.Curve | None, then: float, now: float) -> list[str]:
    remarks = [
        f"{chain.title} was quoted at a spot of {then:g}. Its volatilities stay with their strikes "
        f"as the spot moves to {now:g}."
    ] * (then != now)
    if yields is None:
        return [
            *remarks,
            f"{chain.title} has no call and put on one strike, so its forwards come from the "
            "stated dividend.",
        ]
    last = yields.points()[1][-1]
    size = f", {last:.0%} a year with any cost of borrowing" * bool(abs(last) > USUAL_RATE)
    return [
        *remarks,
        f"{chain.title} gives the dividend yield{size}. Rho holds that yield fixed, so it is not "
        "the change from reading the same quotes at another rate.",
    ]


def _check_spot(chain: Listed, curve: curves.Curve, spot: float, notes: list[str]) -> None:
    """The forwards of the first expiries, followed back to today, tell the spot of the quotes."""
    times, yields = curve.points()
    paid, later = (
        times * yields,
        min(int(np.searchsorted(times, 2 * times[0] + 0.05)), len(times) - 1),
    )
    steady = (
        (paid[later] - paid[0]) / (times[later] - times[0])
        if later
        else np.clip(yields[0], -0.05, 1.5)
    )
    gap = steady * times[0] - paid[0]
    # A dividend that is not stated may fall on either side of the first expiry.
    if abs(gap) <= _NEAREST_SPOT + 0.05 * times[0]:
        return
    then, stated = spot * np.exp(gap), f"{{ {chain.name} = {spot * np.exp(gap):.5g} }}"
    cause = f"its forwards point to a spot of {then:.5g} when it was quoted, not {spot:g}"
    fix = f"state chain_spot = {stated if chain.name else f'{then:.5g}'}, or any cash dividends"
    if abs(gap) > _FARTHEST_SPOT * (1 + times[0]) or abs(yields[0]) >= forwards.LARGEST_YIELD:
        raise InputError(f"{cause}; {fix}")
    if chain.spot is None:
        notes.append(Doubt("chain_spot", f"{chain.field}{cause}; {fix}"))
