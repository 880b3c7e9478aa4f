"""Time to a trustworthy price, beside the peers. Run it on an idle machine, and judge by ratios."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import deepbsde_tf as bsde
from deepbsde_tf import reference
from deepbsde_tf._backend import tf
from deepbsde_tf.engine.cluster import Cluster
from deepbsde_tf.engine.settings import Settings
from deepbsde_tf.engine.training import Trainer
from deepbsde_tf.inputs.canonical import as_toml, describe_trade
from deepbsde_tf.methods.table import METHODS, make_plan
from deepbsde_tf.simulation.problem import OptionProblem
from experiments import oracles
from experiments.classic import classic_step
from experiments.harness import Experiment, Row, estimates
from experiments.trades import Trade, max_call, paper_trade

# QuantLib's (polynomial order, calibration pairs, pricing pairs), up to about five minutes a run.
QUANTLIB_SETTINGS = {
    5: [(2, 20_000, 200_000), (3, 30_000, 400_000), (4, 42_000, 720_000)],
    10: [(2, 30_000, 400_000), (2, 80_000, 640_000)],
}


def _median_seconds(function: Callable[[], object], budget: float = 3.0) -> float:
    times = []
    while len(times) < 5 or sum(times) < budget:
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def command(trade: str, d: int, flags: str | None, quick: bool) -> Row:
    """`deepbsde price` as a whole process, start-up included."""
    parts = max_call(d) if trade == "max-call" else paper_trade("geometric", d, "bermudan")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "trade.toml")
        path.write_text(as_toml(describe_trade(OptionProblem(*parts))))
        words = [sys.executable, "-m", "deepbsde_tf", "price", str(path), "--json"]
        started = time.perf_counter()
        output = subprocess.run(words + (flags or "").split(), capture_output=True, check=True)
    seconds, result = time.perf_counter() - started, json.loads(output.stdout)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
    row = {name: result[name] for name in ("price", "std_error")}
    return row | dict(
        zip(("low", "high"), result["interval"], strict=True), seconds=seconds, peak_gb=peak
    )


def quantlib(d: int, order: int, calibration: int, samples: int, quick: bool) -> Row:
    price, error = oracles.max_call(*max_call(d), order, calibration, samples)
    return {"price": price, "std_error": error, "seed": 1}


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


def _our_step(
    trade: Trade, method: str, n: int, batch_size: int
) -> tuple[Callable[[], float], int]:
    problem = OptionProblem(*trade)
    plan = make_plan(problem, Settings(method=method, steps=n))
    scheme = METHODS[method].scheme(problem.stepped(plan.euler).on_grid(problem.grid(n)), plan)
    scheme.initialise()
    trainer, key = Trainer(scheme, Cluster(), batch_size), tf.constant([0, 0], tf.int64)
    trainer.optimizer.reset()
    weights = sum(int(np.prod(variable.shape)) for layer in scheme.layers() for variable in layer)
    return lambda: float(trainer.step(key, tf.constant(0.01))["loss"]), weights


def training_step(layout: str, d: int, n: int, batch_size: int, quick: bool) -> Row:
    """The time to the end of the first step, and of each later one, path simulation included."""
    started, weights = time.perf_counter(), None
    if layout == "classic":
        step = classic_step(d, n, batch_size)
    else:
        trade = paper_trade("geometric", d, "bermudan" if layout == "bracket" else "european")
        step, weights = _our_step(trade, layout, n, batch_size)
    step()
    setup, matrix = time.perf_counter() - started, tf.ones([2048, 2048])
    seconds = _median_seconds(step, 0.1 if quick else 3.0)
    row = {"setup": setup, "step": seconds, "weights": weights}
    if layout == "backward":
        # Forward and backward through three layers: 6 operations for each weight and path.
        row["gflops"] = 6 * (2 * d + d + 10) * (d + 10) * n * batch_size / seconds / 1e9
        row["product_gflops"] = 2 * 2048**3 / _median_seconds(lambda: matrix @ matrix, 0.5) / 1e9
    return row


def book(calls: str, quick: bool) -> Row:
    """Ten max-calls on five assets to a width of 0.1%, in "one" call or in "ten"."""
    trades = [max_call(5, spot=95 + k, strike=90 + 2 * (3 * k % 10)) for k in range(10)]
    if calls == "one":
        solutions = bsde.price_many(trades, tolerance=0.001)
    else:
        solutions = [bsde.price(*trade, tolerance=0.001) for trade in trades]
    widths = [np.ptp(solution.interval) / solution.price for solution in solutions]
    return {"mean_width": float(np.mean(widths)), "worst_width": float(max(widths))}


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
    for layout, d, n, size in (
        [("backward", 2, 2, 8), ("classic", 2, 2, 8)] if experiment.quick else steps
    ):
        experiment.row("speed_step", training_step, layout=layout, d=d, n=n, batch_size=size)
    if not experiment.quick:
        for flags in (None, "--time-limit 1"):
            experiment.row("speed_command", command, trade="geometric", d=20, flags=flags)
        for d, tried in QUANTLIB_SETTINGS.items():
            for flags in ("--tolerance 0.001", "--method lsm"):
                experiment.row("speed_command", command, trade="max-call", d=d, flags=flags)
            for order, calibration, samples in tried:
                settings = {"order": order, "calibration": calibration, "samples": samples}
                experiment.row("speed_quantlib", quantlib, d=d, **settings)
        for pricer in ("bracket", "numpy", "sobol"):
            experiment.row("speed_basket", european_basket, pricer=pricer)
        for calls in ("one", "ten"):
            experiment.row("speed_book", book, calls=calls)
        for d, dates, paths in (
            (20, 10, 2**14),
            (20, 10, 10 * 2**14),
            (20, 100, 2**14),
            (200, 10, 2**14),
        ):
            experiment.row("speed_scaling", scaling, d=d, dates=dates, paths=paths)
