"""Trade files, and the canonical form in which a trade is printed and stored."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from deepbsde_tf.engine.settings import Settings
from deepbsde_tf.errors import InputError, within
from deepbsde_tf.inputs.matrices import read_correlation
from deepbsde_tf.inputs.tables import AssetRow, CurveRow, read_table
from deepbsde_tf.inputs.text import choose, read_document, section
from deepbsde_tf.markets import MARKETS, BlackScholes, Heston, LiborMarket, Market
from deepbsde_tf.options import PAYOFFS, Option
from deepbsde_tf.options.contract import TermSheet
from deepbsde_tf.options.problem import OptionProblem
from deepbsde_tf.problem import Problem

CUSTOM = "custom"  # stands in a stored trade for a class of the user's own
_SCHEDULE = ("maturity", "exercise", "lockout", "valuation_date")


@dataclass
class Job:
    """A file as understood."""

    problem: Problem
    settings: Settings
    notes: list[str] = field(default_factory=list)
    verbose: bool = True


def read_trade(path: Path) -> Job:
    """Read and validate a trade file with the tables that it names."""
    notes: list[str] = []
    document = read_document(path, notes)
    if "eqn_config" in document:
        raise InputError("is an equation file; run it with `deepbsde solve`")
    document = section(document, ["market", "option", "solver", "valuation_date"])
    tables = {}
    for name in ("market", "option", "solver"):
        with within(f"[{name}] "):
            if name != "solver" and name not in document:
                raise InputError("is required")
            tables[name] = section(document.get(name, {}))
    market, option = tables["market"], tables["option"]
    dates = [t.pop("valuation_date") for t in (document, market, option) if "valuation_date" in t]
    if len(dates) > 1:
        raise InputError("valuation_date: stands twice")
    with within("[market] "):
        weights = _load_tables(market, path.parent, notes)
        built = build_market(market)
    with within("[option] "):
        if weights is not None:
            _add_weights(option, weights, notes)
        problem = OptionProblem(
            built, build_option({**option, "valuation_date": [*dates, None][0]})
        )
    with within("[solver] "):
        return Job(problem, Settings(**tables["solver"]), notes)


def build_market(fields: dict[str, Any]) -> Market:
    fields = dict(fields)
    market: Market = choose("model", fields.pop("model", "black-scholes"), MARKETS)(**fields)
    return market


def build_terms(tables: dict[str, Any], payoff: Any = None) -> TermSheet:
    return build_option(tables["option"], payoff)


def build_option(fields: dict[str, Any], payoff: Any = None) -> Option:
    """The option of an [option] table; `payoff` takes the place of a built-in one."""
    if payoff is None:
        kind = choose("payoff", fields.get("payoff"), PAYOFFS)
        if "weights" in fields and "weights" not in kind.model_fields:
            raise InputError("weights: only basket payoffs take them")
        fields = section(fields, ["payoff", *kind.model_fields, *_SCHEDULE])
        payoff = kind(**{name: fields[name] for name in kind.model_fields if name in fields})
    return Option(payoff, **{name: fields[name] for name in _SCHEDULE if name in fields})


def _beside(folder: Path, name: Any) -> Path:
    if not isinstance(name, str) or "\0" in name:
        raise InputError(f"must be the path of a CSV file (got {name!r:.40})")
    return folder / name.strip().replace("\\", "/")


def _load_tables(market: dict[str, Any], folder: Path, notes: list[str]) -> list[float] | None:
    """Replace the paths in a [market] by their contents; return the table's weights, if any."""
    kind = choose("model", market.get("model", "black-scholes"), MARKETS)
    weights = starts = None
    section(market, ["model", *kind.model_fields, *(() if kind is Heston else ("table",))])
    if "table" in market:
        with within("table: "):
            path = _beside(folder, market.pop("table"))
            columns = read_table(path, CurveRow if kind is LiborMarket else AssetRow, notes)
        rows = len(next(iter(columns.values())))
        weights, starts = columns.pop("weight", None), columns.pop("start", None)
        for name, values in columns.items():
            key = "names" if name == "name" else name
            if market.setdefault(key, values) is not values:
                raise InputError(f"{key}: is given both here and in {path.name}")
        count = "periods" if kind is LiborMarket else "assets"
        if market.setdefault(count, rows) != rows:
            raise InputError(f"{count}: is {market[count]}, but {path.name} has {rows} rows")
    if starts is not None:
        curve = build_market(market)
        assert isinstance(curve, LiborMarket)
        if not np.allclose(starts, curve.resets, atol=5e-3):
            raise InputError(f"table: start must run 0, {curve.period:g}, ... in steps of period")
    if kind is BlackScholes and isinstance(market.get("correlation"), str):
        _load_correlation(market, folder, notes)
    return weights


def _load_correlation(market: dict[str, Any], folder: Path, notes: list[str]) -> None:
    try:
        market["correlation"] = float(market["correlation"])
    except ValueError:
        assets = build_market({**market, "correlation": 0.0}) if "names" in market else None
        with within("correlation: "):
            path = _beside(folder, market["correlation"])
            matrix, labels = read_correlation(path, getattr(assets, "names", None), notes)
        market["correlation"] = matrix
        if labels and assets is None:
            market["names"] = labels
            notes.append(f"The assets have no names, and are taken in the order of {path.name}.")


def _add_weights(option: dict[str, Any], weights: list[float], notes: list[str]) -> None:
    if "weights" in option:
        raise InputError("weights: are given both here and in the asset table")
    if "weights" in choose("payoff", option.get("payoff"), PAYOFFS).model_fields:
        option["weights"] = weights
    else:
        notes.append("The table's weights were ignored: only basket payoffs take them.")


def describe_trade(problem: OptionProblem) -> dict[str, Any]:
    """The [market] and [option] of a trade file that needs no other file and has no dates."""
    option, market = problem.option, _describe("model", problem.market, MARKETS)
    for name in ("spot", "volatility", "dividend", "forward"):
        if name in market and np.ndim(market[name]) == 1 and np.ptp(market[name]) == 0:
            market[name] = market[name][0]
    if isinstance(market.get("correlation"), list):
        pairs = np.array(market["correlation"])[np.triu_indices(problem.assets, 1)]
        if len(np.unique(pairs)) <= 1:
            market["correlation"] = float(pairs[0]) if len(pairs) else 0.0
    if not isinstance(option, Option):
        return {"market": market, "contract": CUSTOM}
    exercise = list(option.exercise) if isinstance(option.exercise, tuple) else option.exercise
    terms = _describe("payoff", option.payoff, PAYOFFS)
    terms |= {"maturity": option.maturity, "exercise": exercise}
    return {
        "market": market,
        "option": terms | ({"lockout": option.lockout} if option.lockout else {}),
    }


def as_toml(tables: dict[str, Any]) -> str:
    """The text of a trade file, with each list of numbers on one line."""
    numbers = r"\[\n((?: +[-+.\de]+,\n)+) *\]"
    return re.sub(numbers, lambda m: f"[{' '.join(m[1].split())[:-1]}]", tomli_w.dumps(tables))


def _describe(key: str, part: Any, kinds: dict[str, Any]) -> dict[str, Any]:
    for name, kind in kinds.items():
        if type(part) is kind:
            return {key: name, **{k: _lists(value) for k, value in part if value is not None}}
    return {key: CUSTOM}


def _lists(value: Any) -> Any:
    return [_lists(each) for each in value] if isinstance(value, tuple) else value
