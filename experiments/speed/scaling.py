"""How time grows with a trade's size, and what `revalue` saves. Run it on an idle machine, and
judge by ratios.
"""

import numpy as np

import deepbsde_tf as bsde
from experiments.common.harness import Experiment, Row, estimates
from experiments.common.trades import max_call, paper_trade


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
        experiment.row("speed_revalue", revaluation)
