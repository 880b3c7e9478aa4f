"""The seconds of each feature in a live process, on a small input and on a large one.

The sample sizes of Greeks and of scenarios were tuned after a first run on these inputs, so a new
survey needs other ones. Run it on an idle machine.
"""

import functools
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import deepbsde_tf as bsde
from experiments.common.harness import Experiment, Row

ASSETS = {"small": 1, "large": 8}
RANGE_NOTE = {
    "state": {"inside": 0},
    "event": [
        {"dates": 504, "do": "if 0.8 < worst < 1.25: inside += 1"},
        {"dates": 8, "do": "pay(2.5 * inside / 63)\ninside = 0"},
        {"dates": [0.5, 0.75, 1, 1.25, 1.5, 1.75], "do": "issuer_may_end(100)"},
        {"do": "pay(100)"},
    ],
}


def market(size: str, jumps: bool = False) -> bsde.Market:
    """Return a market of unlike assets."""
    d = ASSETS[size]
    spots, levels = np.linspace(90, 110, d), np.linspace(0.22, 0.34, d)
    shared = {"spot": spots, "rate": 0.035, "dividend": 0.01, "correlation": 0.45}
    if jumps:
        shared["jumps"] = [bsde.Jumps(rate=0.6, mean=-0.08, deviation=0.12)]
    return bsde.BlackScholes(**shared, volatility=levels)


def put(size: str, exercise: object = 14, **clauses: object) -> bsde.Option:
    """Return a put on the asset, or on the basket."""
    payoff = (bsde.Put if size == "small" else bsde.BasketPut)(strike=97)
    return bsde.Option(payoff, maturity=1.75, exercise=exercise, **clauses)


def note(**call: object) -> bsde.Note:
    """Return a note on the worst asset."""
    return bsde.Note(maturity=2.5, coupon=0.08, coupon_dates=10, barrier=0.62, **call)


@functools.cache
def trained(size: str) -> bsde.Solution:
    """Return the callable note's run, from which the later features start."""
    return bsde.price(market(size), note(issuer_call=True), greeks="none")


def _saved_and_loaded(size: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        trained(size).save(Path(folder, "run"))
        bsde.load(Path(folder, "run")).value(0.0, [[*market(size).spot, 0]])


def _exported(size: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        trained(size).export(Path(folder, "model"))


FEATURES: dict[str, Callable[[str], object]] = {
    "European put": lambda size: bsde.price(market(size), put(size, "european")),
    "Autocall": lambda size: bsde.price(market(size), note(autocall=1.0)),
    "Autocall, all Greeks": lambda size: bsde.price(market(size), note(autocall=1.0), greeks="all"),
    "quote": lambda size: bsde.quote(market(size), note(autocall=1.0), solve="coupon", price=98),
    "Bermudan put": lambda size: bsde.price(market(size), put(size)),
    "Bermudan put with jumps": lambda size: bsde.price(market(size, jumps=True), put(size)),
    "Bermudan put by lsm": lambda size: bsde.price(market(size), put(size), method="lsm"),
    "American put": lambda size: bsde.price(market(size), put(size, "american")),
    "Callable range note, as a script": lambda size: bsde.price(
        market(size), bsde.Script(maturity=2, **RANGE_NOTE)
    ),
    "Callable note, no Greeks": trained,
    "revalue": lambda size: trained(size).revalue(market(size).replace(rate=0.04)),
    "scenarios, 9 cells": lambda size: trained(size).scenarios([-0.1, 0, 0.1], [-0.03, 0, 0.03]),
    "exposure": lambda size: trained(size).exposure(),
    "save, load and query": _saved_and_loaded,
    "export": _exported,
}


def timed(feature: str, size: str, quick: bool) -> Row:
    """Time one feature. Those that read a trained run do not pay for its training."""
    if list(FEATURES).index(feature) > list(FEATURES.values()).index(trained):
        trained(size)
    started = time.perf_counter()
    FEATURES[feature](size)
    return {"seconds": time.perf_counter() - started}


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    for feature in FEATURES:
        for size in ASSETS:
            experiment.row("speed_features", timed, alone=False, feature=feature, size=size)
