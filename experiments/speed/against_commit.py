"""Whole commands, by this source and by an earlier commit's.

    python -m experiments.speed.against_commit COMMIT [equations] [trades] [note] [book]

It prints each figure of both, and their ratio. Run it on an idle machine.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import deepbsde_tf as bsde
from experiments.common.harness import Row
from experiments.common.trades import max_call
from experiments.desk.term_sheets import reverse_convertible
from experiments.race.__main__ import on_note
from experiments.speed import book, commands

SOLVE = """
import json, deepbsde_tf as bsde

class Regulator(bsde.ControlProblem):
    x0, maturity, controls, bounds = (0.5, -0.3), 1.0, 2, (-1, 1)
    drift = lambda self, t, x, a: a - 0.5 * x
    diffusion = lambda self, t, x, a: 0.3
    running_cost = lambda self, t, x, a: (4 * x**2 + a**2)[:, 0] + (4 * x**2 + a**2)[:, 1]
    terminal_cost = lambda self, x: x[:, 0] ** 2 + x[:, 1] ** 2

print(json.dumps(bsde.solve({}).to_dict()))
"""
PROBLEMS = {
    "HJBLQ": "bsde.equations.HJBLQ(dim=100)",
    "AllenCahn, d=1": "bsde.equations.AllenCahn(dim=1)",
    "Regulator": "Regulator()",
}
TO_A_TENTH = ["--tolerance=0.001", "--greeks=none"]
FAR_CALL = (
    bsde.BlackScholes(spot=50, volatility=0.2, rate=0.02),
    bsde.Option(bsde.Call(strike=120), maturity=1),
)
TRADES = {
    "Max-call, 5": (max_call(5), TO_A_TENTH),
    "Max-call, 100": (max_call(100), TO_A_TENTH),
    "Callable B": (reverse_convertible(5, 0.6), TO_A_TENTH),
    "Far call": (FAR_CALL, []),
}


def equations(quick: bool, source: Path) -> Row:
    """Solve each problem with default settings, in a process of its own."""
    row = {}
    for name, problem in PROBLEMS.items():
        run = commands.python("-c", SOLVE.format(problem), source=source)
        (line,) = run.lines
        row |= {f"{name}: seconds": run.seconds, f"{name}: GB": run.gigabytes}
        row |= {f"{name}: price": line["price"], f"{name}: error": line["std_error"]}
    return row


def trades(quick: bool, source: Path) -> Row:
    """Price each trade, with a cache that only trades of other shapes have warmed."""
    row = {}
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "trade.toml")
        where = {"cache": commands.warmed_cache(Path(folder), source), "source": source}
        for name, (trade, flags) in TRADES.items():
            run = commands.deepbsde("price", commands.trade_file(file, trade), *flags, **where)
            (line,) = run.lines
            row |= {f"{name}: seconds": run.seconds, f"{name}: GB": run.gigabytes}
            row[f"{name}: width"] = float(np.ptp(line["interval"])) / line["price"]
    return row


BENCHMARKS = {"equations": equations, "trades": trades, "note": on_note, "book": book.two_days}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        earlier = commands.checked_out(sys.argv[1], Path(folder, "earlier"))
        for benchmark in (BENCHMARKS[name] for name in sys.argv[2:] or BENCHMARKS):
            now, before = (benchmark(False, source) for source in (commands.ROOT, earlier))
            for name, figure in now.items():
                ratio = figure / before[name]
                print(f"{name:28}{figure:12.5g}{before[name]:12.5g}{ratio:8.2f}", flush=True)
