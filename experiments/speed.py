"""Time to a trustworthy price, beside the peers. Run it on an idle machine, and judge by ratios."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil

import deepbsde_tf as bsde
from deepbsde_tf import reference
from deepbsde_tf._backend import tf
from deepbsde_tf.engine.cluster import Cluster
from deepbsde_tf.engine.settings import Settings
from deepbsde_tf.engine.training import Trainer
from deepbsde_tf.inputs.documents.canonical import as_toml, describe_trade
from deepbsde_tf.methods.registry import METHODS, make_plan
from deepbsde_tf.simulation.resolved import ResolvedTrade
from experiments.baselines.game import Game
from experiments.baselines.regression import sorted_least_squares
from experiments.classic import classic_step
from experiments.harness import Experiment, Row, estimates
from experiments.trades import Trade, max_call, paper_trade


def _median_seconds(function: Callable[[], object], budget: float = 3.0) -> float:
    times = []
    while len(times) < 5 or sum(times) < budget:
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def _command(trade: Trade, cache: str) -> tuple[float, Row]:
    """`deepbsde price` to 0.1% as a whole process: its seconds, and its result."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "trade.toml")
        path.write_text(as_toml(describe_trade(ResolvedTrade(*trade))))
        words = [
            sys.executable,
            "-m",
            "deepbsde_tf",
            "price",
            str(path),
            "--json",
            "--tolerance=0.001",
        ]
        started, environment = time.perf_counter(), os.environ | {"DEEPBSDE_CACHE": cache}
        output = subprocess.run(words, capture_output=True, check=True, env=environment)
    return time.perf_counter() - started, json.loads(output.stdout)


def _baseline() -> tuple[float, float]:
    """Longstaff-Schwartz in NumPy on two million fresh paths: its seconds, and its price."""
    started, game = time.perf_counter(), Game(*max_call(5))
    price, _ = game.price(sorted_least_squares(game), 2_000_000)
    return time.perf_counter() - started, price


def headline(quick: bool) -> Row:
    """The 5-asset max-call in three situations, with the baseline timed before and after each."""
    market, option = max_call(5)
    other = market.replace(spot=95, volatility=0.25, rate=0.03), option.replace(maturity=2.5)
    baselines, row = [_baseline()], {}
    with tempfile.TemporaryDirectory() as cache:
        row["first"], _ = _command(other, cache)
        baselines.append(_baseline())
        row["cached"], result = _command((market, option), cache)
    baselines.append(_baseline())
    bsde.price(*other, tolerance=0.001)
    row["live"] = bsde.price(market, option, tolerance=0.001).seconds
    baselines.append(_baseline())
    row |= {"baseline": float(np.median(baselines, axis=0)[0]), "baseline_price": baselines[0][1]}
    return row | {
        "price": result["price"],
        "low": result["interval"][0],
        "high": result["interval"][1],
    }


def european_basket(pricer: str, quick: bool) -> Row:
    """Seconds to a standard error of 0.01% at d = 50; NumPy's are scaled from a timed sample."""
    market, option = paper_trade("basket", 50, "european")
    if pricer == "bracket":
        return estimates(bsde.price(market, option, tolerance=2 * 1.96e-4))
    started = time.perf_counter()
    if pricer == "sobol":
        price, error = reference.european_basket(market, option, points=2**14)
    else:
        random, payoffs = np.random.default_rng(0), []
        for _ in range(400):  # cache-sized blocks of float32 serve NumPy best
            growth = np.exp(0.2 * random.standard_normal((4096, 50), "float32"))
            payoffs.append(np.exp(-0.02) * np.maximum(100 * growth.mean(axis=1) - 100, 0))
        price, error = float(np.mean(payoffs)), float(np.std(payoffs) / np.sqrt(np.size(payoffs)))
    seconds = (time.perf_counter() - started) * (error / (1e-4 * price)) ** 2
    return {"price": price, "std_error": error, "seconds": seconds}


def our_step(
    trade: Trade, method: str, n: int, batch_size: int, **settings: object
) -> tuple[Callable[[], float], int]:
    problem = ResolvedTrade(*trade)
    plan = make_plan(problem, Settings(method=method, steps=n, **settings))
    grid = problem.stepped(plan.euler).on_grid(problem.grid(n), fed=plan.architecture.fed)
    scheme = METHODS[method].scheme.of(grid, plan)
    scheme.initialise()
    trainer, key = Trainer(scheme, Cluster(), batch_size), tf.constant([0, 0], tf.int64)
    trainer.optimizer.reset()
    weights = sum(int(np.prod(variable.shape)) for layer in scheme.layers() for variable in layer)
    return lambda: float(trainer.step(tf.constant(0.01), *trainer.input(key))["loss"]), weights


def training_step(layout: str, d: int, n: int, batch_size: int, quick: bool) -> Row:
    """The time to the end of the first step, and of each later one, path simulation included."""
    started, weights = time.perf_counter(), None
    if layout == "classic":
        step = classic_step(d, n, batch_size)
    elif layout == "bracket, max-call":
        step, weights = our_step(max_call(d), "bracket", n, batch_size)
    else:
        trade = paper_trade("geometric", d, "bermudan" if layout == "bracket" else "european")
        step, weights = our_step(trade, layout, n, batch_size)
    step()
    setup, matrix = time.perf_counter() - started, tf.ones([2048, 2048])
    seconds = _median_seconds(step, 0.1 if quick else 3.0)
    row = {"setup": setup, "step": seconds, "weights": weights}
    if weights:  # forward and backward through the layers: 6 operations for each weight and path
        row["gflops"] = 6 * weights * batch_size / seconds / 1e9
        row["product_gflops"] = 2 * 2048**3 / _median_seconds(lambda: matrix @ matrix, 0.5) / 1e9
    return row


def memory(quick: bool) -> Row:
    """Resident memory after 5 and after 50 separate small calls, each with other numbers."""
    sizes = []
    for k in range(50):
        market, option = max_call(5, spot=90 + k / 2, strike=100 + k / 5)
        bsde.price(market.replace(volatility=0.15 + k / 400), option, iterations=10, paths=4096)
        sizes.append(psutil.Process().memory_info().rss / 2**30)
    return {"after_5": sizes[4], "after_50": sizes[-1]}


def daily_dates(quick: bool) -> Row:
    """A callable note on ten assets with 1,260 barrier dates, for its memory alone."""
    market = bsde.BlackScholes(assets=10, spot=100, volatility=0.2, rate=0.02, correlation=0.6)
    note = bsde.Note(
        maturity=5,
        coupon=0.07,
        coupon_dates=20,
        issuer_call=True,
        barrier=0.7,
        barrier_dates="daily",
    )
    return estimates(bsde.price(market, note, iterations=10, paths=1024, greeks="rho"))


def revaluation(quick: bool) -> Row:
    """Seconds and widths of `revalue`, and of a fresh price of its width, in a live process."""
    market, option = max_call(5)
    run, row = bsde.price(market, option), {}
    for name, moved in {
        "spot": market.replace(spot=110),
        "volatility": market.replace(volatility=0.25),
    }.items():
        quickly = run.revalue(moved)
        width = float(np.ptp(quickly.interval) / quickly.price)
        fresh = bsde.price(moved, option, tolerance=width)
        row |= {
            f"{name}_width": width,
            f"{name}_seconds": quickly.seconds,
            f"{name}_fresh": fresh.seconds,
        }
    return row | {
        "width": float(np.ptp(run.interval) / run.price),
        "default": bsde.price(moved, option).seconds,
    }


def scaling(d: int, dates: int, paths: int, quick: bool) -> Row:
    """The main job with a fixed amount of work, and with ten times its paths, dates or assets."""
    market, option = paper_trade("geometric", d, "bermudan")
    option = bsde.Option(option.payoff, maturity=1.0, exercise=dates)
    settings = {"iterations": 300, "batch_size": 512, "hidden": [32, 32], "paths": paths}
    return estimates(bsde.price(market, option, **settings))


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    steps = [("backward", d, n, 256) for d, n in ((20, 100), (50, 100), (20, 20), (20, 200))]
    steps += [("backward", 20, 200, 4096), ("classic", 20, 100, 256), ("bracket", 20, 10, 512)]
    steps += [("bracket, max-call", 5, 9, 512)]
    for layout, d, n, size in (
        [("backward", 2, 2, 8), ("classic", 2, 2, 8)] if experiment.quick else steps
    ):
        experiment.row("speed_step", training_step, layout=layout, d=d, n=n, batch_size=size)
    if not experiment.quick:
        experiment.row("speed_headline", headline)
        experiment.row("speed_memory", memory)
        experiment.row("speed_daily", daily_dates)
        experiment.row("speed_revalue", revaluation)
        for pricer in ("bracket", "numpy", "sobol"):
            experiment.row("speed_basket", european_basket, pricer=pricer)
        for d, dates, paths in (
            (20, 10, 2**14),
            (20, 10, 10 * 2**14),
            (20, 100, 2**14),
            (200, 10, 2**14),
        ):
            experiment.row("speed_scaling", scaling, d=d, dates=dates, paths=paths)
