"""Time to a trustworthy price, beside the peers. Run it on an idle machine, and judge by ratios."""

import tempfile
import time
from pathlib import Path

import numpy as np

import deepbsde_tf as bsde
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.readers.documents.canonical import as_toml, describe_trade
from experiments.baselines.game import Game
from experiments.baselines.regression import sorted_least_squares
from experiments.common.harness import Experiment, Row, estimates
from experiments.common.trades import Trade, max_call, paper_trade
from experiments.speed.commands import deepbsde


def _command(trade: Trade, cache: str) -> tuple[float, Row]:
    """`deepbsde price` to 0.1% as a whole process: its seconds, and its result."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "trade.toml")
        path.write_text(as_toml(describe_trade(ResolvedTrade(*trade))))
        run = deepbsde("price", path, "--tolerance=0.001", cache=Path(cache))
    return run.seconds, run.lines[0]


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
    sizes = [(20, 10, 2**14), (20, 10, 10 * 2**14), (20, 100, 2**14), (200, 10, 2**14)]
    for d, dates, paths in [(2, 2, 2**10)] if experiment.quick else sizes:
        experiment.row("speed_scaling", scaling, d=d, dates=dates, paths=paths)
    if not experiment.quick:
        experiment.row("speed_headline", headline)
        experiment.row("speed_revalue", revaluation)
