"""The seconds of each feature through Python and through the command, on two sizes of input.

Python's run in one live process, and the commands share one cache. Either way, a new shape is
compiled within its time. No setting was tuned on these inputs. Run it on an idle machine.
"""

import functools
import json
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

import deepbsde_tf as bsde
from experiments.common.harness import Experiment, Row
from experiments.common.trades import Trade, max_call
from experiments.speed import commands

SIZES = {"small": 2, "large": 12}  # Assets; or else it sets the number of dates.
DIMENSIONS = {"small": 3, "large": 60}
METHODS = ("guided", "backward", "forward", "residual", "dbdp", "mdbdp", "deep-splitting", "picard")
RANGE_NOTE = {
    "state": {"inside": 0},
    "event": [
        {"dates": 378, "do": "if 0.75 < worst < 1.3: inside += 1"},
        {"dates": 6, "do": "pay(2.2 * inside / 63)\ninside = 0"},
        {"dates": [0.5, 0.75, 1, 1.25], "do": "issuer_may_end(100)"},
        {"do": "pay(100)"},
    ],
}
_scratch = tempfile.TemporaryDirectory()
FOLDER = Path(_scratch.name)


def shares(size: int, **more: object) -> bsde.Market:
    """Return a market of unlike assets."""
    spots, levels = np.linspace(104, 92, size), np.linspace(0.19, 0.31, size)
    terms = {"spot": spots, "volatility": levels, "rate": 0.028, "dividend": 0.015}
    return bsde.BlackScholes(**terms, correlation=0.55, **more)


def smiles(size: int) -> bsde.Market:
    """Return a market whose assets have one skew."""
    quotes = [
        (years, strike, 0.24 - 0.12 * np.log(strike / 100) / years**0.3)
        for years in (0.25, 1, 2, 3)
        for strike in range(60, 141, 10)
    ]
    return bsde.LocalVolatility(assets=size, spot=100, surface=quotes, rate=0.028, correlation=0.55)


def heston_put(size: int) -> Trade:
    """Return a put with twice so many exercise dates."""
    variance = {"variance": 0.05, "long_variance": 0.07, "mean_reversion": 1.8}
    noise = {"vol_of_variance": 0.45, "spot_variance_correlation": -0.6}
    market = bsde.Heston(spot=100, rate=0.028, **variance, **noise)
    return market, bsde.Option(bsde.Put(strike=103), maturity=1.25, exercise=2 * size)


def swaption(size: int) -> Trade:
    """Return a Bermudan swaption with yearly dates, on quarterly rates for one year more."""
    forwards = np.linspace(0.03, 0.038, 4 * size + 4)
    market = bsde.LiborMarket(
        forward=forwards, volatility=0.22, period=0.25, factors=2, correlation_decay=0.08
    )
    return market, bsde.Option(bsde.PayerSwaption(strike=0.035), maturity=size, exercise=size)


def put(exercise: object = 11) -> bsde.Option:
    """Return a put on the basket."""
    return bsde.Option(bsde.BasketPut(strike=101), maturity=1.4, exercise=exercise)


def note(**call: object) -> bsde.Note:
    """Return a note on the worst asset."""
    return bsde.Note(maturity=2, coupon=0.095, coupon_dates=8, barrier=0.66, **call)


def autocall(size: int) -> Trade:
    return shares(size), note(autocall=1.0)


def callable_note(size: int) -> Trade:
    return shares(size), note(issuer_call=True)


class Feature(NamedTuple):
    """One piece of work on a trade of some size, and the two ways to ask for it."""

    trade: Callable[[int], Trade]
    in_python: Callable[[int], object] | None
    words: str  # Of the command, in which {trade}, {moved}, {run} and {new} stand for paths.


def priced(trade: Callable[[int], Trade], **settings: str) -> Feature:
    """Return the feature of pricing a trade."""
    flags = "".join(f" --{key}={value}" for key, value in settings.items())
    return Feature(trade, lambda n: bsde.price(*trade(n), **settings), "price {trade}" + flags)


@functools.cache
def trained(size: int) -> bsde.Solution:
    """Return the callable note's run, from which the later features start."""
    return bsde.price(*callable_note(size), greeks="none", out=FOLDER / f"run{size}")


def _moved(size: int) -> bsde.Market:
    return shares(size).replace(rate=0.033)


def _queried(size: int) -> object:
    return bsde.load(FOLDER / f"run{size}").value(0.0, [[*shares(size).spot, 0]])


def _from_run(in_python: Callable[[int], object], words: str) -> Feature:
    return Feature(callable_note, in_python, words)


JUMPS = [bsde.Jumps(rate=0.4, mean=-0.1, deviation=0.15)]
CELLS = [-0.1, 0, 0.1], [0, 0.04]
FEATURES = {
    "check": Feature(autocall, None, "check {trade}"),
    "European put": priced(lambda n: (shares(n), put("european"))),
    "Autocall": priced(autocall),
    "Autocall, all Greeks": priced(autocall, greeks="all"),
    "Autocall, smiles": priced(lambda n: (smiles(n), note(autocall=1.0))),
    "quote": Feature(
        autocall,
        lambda n: bsde.quote(*autocall(n), solve="barrier", price=98),
        "quote {trade} --solve=barrier --price=98",
    ),
    "Put by finite differences": priced(
        lambda n: (smiles(1), heston_put(n)[1]), method="finite-differences"
    ),
    "Heston put": priced(heston_put),
    "Bermudan swaption": priced(swaption),
    "Bermudan put": priced(lambda n: (shares(n), put())),
    "Bermudan put with jumps": priced(lambda n: (shares(n, jumps=JUMPS), put())),
    "Bermudan put by lsm": priced(lambda n: (shares(n), put()), method="lsm"),
    "American put": priced(lambda n: (shares(n), put("american"))),
    "Callable range note, as a script": priced(
        lambda n: (shares(n), bsde.Script(maturity=1.5, **RANGE_NOTE))
    ),
    "Callable note, no Greeks": _from_run(trained, "price {trade} --greeks=none"),
    "revalue": _from_run(lambda n: trained(n).revalue(_moved(n)), "revalue {run} {moved}"),
    "scenarios, 6 cells": _from_run(
        lambda n: trained(n).scenarios(*CELLS),
        "scenarios {run} --spot=-0.1,0,0.1 --volatility=0,0.04",
    ),
    "exposure": _from_run(lambda n: trained(n).exposure(), "exposure {run}"),
    "load and query": _from_run(_queried, ""),
    "export": _from_run(lambda n: trained(n).export(FOLDER / f"model{n}"), "export {run} {new}"),
}


def _seconds_of(*words: object) -> float:
    """Time a command, whatever it prints."""
    return commands.python("-m", "deepbsde_tf", *words, cache=_cache()).seconds


@functools.cache
def _cache() -> Path:
    return commands.warmed_cache(FOLDER)


def timed(feature: str, size: str, quick: bool) -> Row:
    """Time one feature. Those that read a trained run do not pay for its training."""
    (trade, in_python, words), count, row = FEATURES[feature], SIZES[size], {}
    if trade is callable_note and in_python is not trained:
        trained(count)
    if in_python:
        started = time.perf_counter()
        in_python(count)
        row["python"] = time.perf_counter() - started
    paths = {"run": FOLDER / f"run{count}", "new": FOLDER / f"new{count}"}
    paths["trade"] = commands.trade_file(FOLDER / "trade.toml", trade(count))
    paths["moved"] = commands.trade_file(
        FOLDER / "moved.toml", (_moved(count), note(issuer_call=True))
    )
    return row | ({"command": _seconds_of(*words.format(**paths).split())} if words else {})


def solved(method: str, size: str, quick: bool) -> Row:
    """Time a method's command on an equation, or a study of the default one over three seeds."""
    file, equation = FOLDER / "equation.json", {"eqn_name": "PricingDefaultRisk"}
    file.write_text(json.dumps({"eqn_config": equation | {"dim": DIMENSIONS[size]}}))
    if method == "study":
        return {"command": _seconds_of("study", file, "--methods=guided")}
    run = commands.deepbsde("solve", file, f"--method={method}", cache=_cache())
    return {"command": run.seconds} | {k: run.lines[0][k] for k in ("price", "std_error")}


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    bsde.price(*max_call(2), iterations=10, paths=1024)  # This loads TensorFlow.
    for feature in FEATURES:
        for size in SIZES:
            experiment.row("speed_features", timed, alone=False, feature=feature, size=size)
    for method in (*METHODS, "study"):
        for size in DIMENSIONS:
            experiment.row("speed_methods", solved, alone=False, method=method, size=size)
