"""What one asset's step under local volatility costs, with its normal number, on an idle machine.

The trade is the note of examples/callable_note.toml without its call: four smiles, and a daily
barrier for three years. Times are of the processor, summed over its threads.
"""

import tempfile
import time
from collections.abc import Callable

import numpy as np

from deepbsde_tf.core.backend import compiled, tf
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.kernel.noise import random_noise
from deepbsde_tf.desk.kernel.paths import KernelPaths
from deepbsde_tf.desk.kernel.payouts import Payouts
from deepbsde_tf.desk.kernel.slopes import Slopes
from deepbsde_tf.desk.readers.documents.trades import read_trade
from deepbsde_tf.training.streams import normals
from experiments.common.harness import Experiment, Row
from experiments.speed import commands

PATHS = 2048


def steps(quick: bool) -> Row:
    stated = read_trade(commands.ROOT / "examples" / "callable_note.toml").problem
    trade = ResolvedTrade(stated.market, stated.option.replace(issuer_call=False, lockout=None))
    grid = trade.on_grid(trade.grid(1))
    noise = random_noise(trade, grid.fine)
    paths = KernelPaths(trade, grid.times, grid.fine, "float32", noise, ())
    payouts = Payouts(trade, grid.fine, "float32", noise, smoothing_width=1.0)
    slopes = Slopes(payouts, trade.bump_shapes())

    @compiled
    def walk(numbers, xi):
        problem = grid.shape.filled(numbers)
        return problem.simulate(problem.x0[None], xi)

    shape, key = [grid.draws, PATHS, trade.noise_dim], tf.constant([0, 0], tf.int64)
    works: dict[str, Callable[[], object]] = {
        "walk": lambda: walk(grid.numbers, normals(key, shape, "float32")).x.numpy(),
        "paths": lambda: paths((0, 0), PATHS),
        "payouts": lambda: payouts.values(noise.draw((0, 0)), PATHS),
        "slopes": lambda: slopes(noise.draw((0, 0)), PATHS),
    }
    seconds = np.zeros((3 if quick else 15, len(works)))
    for heat, place in np.ndindex(seconds.shape):
        started = time.process_time()
        list(works.values())[place]()
        seconds[heat, place] = time.process_time() - started
    nanoseconds = 1e9 * np.median(seconds[1:], axis=0) / np.prod(shape)
    return dict(zip(works, nanoseconds.tolist(), strict=True))


def compiling(quick: bool) -> Row:
    """A note as a command, on an empty cache and again."""
    with tempfile.TemporaryDirectory() as cache:
        words = "price", commands.ROOT / "examples" / "autocall.toml"
        first, second = (commands.deepbsde(*words, cache=cache).seconds for _ in range(2))
    return {"first": first, "second": second}


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    experiment.row("kernel_steps", steps, alone=False)
    experiment.row("kernel_compiling", compiling, alone=False)
