"""The one form in which a trade is printed and stored: it needs no other file and has no dates."""

import json
import re
from typing import Any

import numpy as np
import tomli_w

from deepbsde_tf.core.parameters import Keys
from deepbsde_tf.desk.contracts import PAYOFFS, Option
from deepbsde_tf.desk.contracts.note import Note
from deepbsde_tf.desk.contracts.scripts.script import Script
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.markets import MARKETS
from deepbsde_tf.desk.schema.stated import as_plain
from deepbsde_tf.store.formats import CUSTOM

_FOR_EACH_ASSET = ("spot", "volatility", "dividend", "forward")


def describe_trade(problem: ResolvedTrade) -> Keys:
    """The [market], and the [option], the [note] or the [script]."""
    market, terms = _named("model", problem.market, MARKETS), problem.option
    market.pop("repair_correlation", None)  # the matrix is the repaired one
    for name in _FOR_EACH_ASSET:
        values = market.get(name)
        if isinstance(values, list) and values.count(values[0]) == len(values):
            market[name] = values[0]
    if isinstance(market.get("correlation"), list):
        pairs = np.array(market["correlation"])[np.triu_indices(problem.assets, 1)]
        if not len(pairs) or np.ptp(pairs) == 0:
            market["correlation"] = float(pairs[0]) if len(pairs) else 0.0
    if problem.market.lacks_correlation():
        del market["correlation"]
    if isinstance(terms, Note):
        return {"market": market, "note": terms.keys_in_years()}
    if isinstance(terms, Script):
        return {"market": market, "script": terms.keys_in_years()}
    if not isinstance(terms, Option):
        return {"market": market, "contract": CUSTOM}
    unstated = {"lockout": 0, "rights": 1}
    schedule = {
        k: as_plain(v)
        for k, v in terms
        if v is not None and v is not terms.payoff and v != unstated.get(k)
    }
    return {"market": market, "option": _named("payoff", terms.payoff, PAYOFFS) | schedule}


def _named(key: str, part: Any, kinds: Keys) -> Keys:
    name = next((name for name, kind in kinds.items() if type(part) is kind), None)
    return {key: CUSTOM} if name is None else {key: name, **as_plain(part)}


def as_toml(tables: Keys) -> str:
    """The text of a trade file, with each list of numbers on one line."""
    lists: list[str] = []

    def set_aside(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: set_aside(each) for key, each in value.items() if each is not None}
        if not isinstance(value, list | tuple):
            return value
        if not set(map(type, value)) <= {float, int}:
            return [set_aside(each) for each in value]
        lists.append(json.dumps(value))  # far faster than the TOML writer, and valid TOML
        return f"\ud800{len(lists) - 1}"  # no text that was read can hold a lone surrogate

    text = tomli_w.dumps(set_aside(tables))
    return re.sub('"\ud800(\\d+)"', lambda match: lists[int(match[1])], text)
