"""What each addition to the published method buys, and what a user's own networks cost."""

import time
from collections.abc import Callable

import numpy as np

import deepbsde_tf as bsde
from deepbsde_tf import reference
from deepbsde_tf.core.backend import keras, tf
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.solvers.registry import METHODS, make_plan
from deepbsde_tf.training.cluster import Cluster
from deepbsde_tf.training.settings import Settings
from deepbsde_tf.training.trainer import Trainer
from experiments.common.harness import QUICK, Experiment, Row, estimates
from experiments.common.trades import Trade, paper_trade

HJB = 4.59016
ADDITIONS = {
    "Bermudan put": (
        *("antithetic", "blending", "coarse-grids", "log-inputs", "scaled-outputs", "schedule"),
        *("stacked-networks", "standardised-inputs", "tuned-adam"),
    ),
    "HJB": ("guided-network", "extrapolation", "hedged-driver"),
}


def ablated(problem: str, without: str | None, quick: bool) -> Row:
    """The paper's put at d = 20 and n = 40; or the Hamilton-Jacobi-Bellman equation at d = 100."""
    settings = {"method": "backward", "without": without or (), **(QUICK if quick else {})}
    if problem == "HJB":
        found = bsde.solve(bsde.equations.HJBLQ(), **{"iterations": 900} | settings)
        return {"exact": HJB, **estimates(found)}
    trade = paper_trade("geometric", 20, "bermudan")
    found = bsde.price(*trade, **{"steps": 40, "paths": 2**16, "greeks": "none"} | settings)
    return {"exact": reference.geometric(*trade).value, **estimates(found)}


def _training_step(
    trade: Trade, method: str, n: int, batch_size: int, **settings: object
) -> Callable[[], float]:
    problem = ResolvedTrade(*trade)
    plan = make_plan(problem, Settings(method=method, steps=n, **settings))
    grid = problem.stepped(plan.euler).on_grid(problem.grid(n), fed=plan.architecture.fed)
    scheme = METHODS[method].scheme.of(grid, plan)
    scheme.initialise()
    trainer, key = Trainer(scheme, Cluster(), batch_size), tf.constant([0, 0], tf.int64)
    trainer.optimizer.reset()
    return lambda: float(trainer.step(tf.constant(0.01), *trainer.input(key))["loss"])


def own_step(quick: bool) -> Row:
    """The paper's networks, as ours and as a user's, taking turns."""

    def network(inputs, outputs):
        hidden = [keras.layers.Dense(inputs + 10, "relu") for _ in range(2)]
        return keras.Sequential([keras.Input([inputs]), *hidden, keras.layers.Dense(outputs)])

    trade, steps, row = paper_trade("geometric", 20, "european"), {}, {}
    for name, settings in {"default": {}, "own": {"network": network}}.items():
        started = time.perf_counter()
        steps[name] = _training_step(trade, "backward", 4 if quick else 100, 256, **settings)
        steps[name]()
        row[f"{name}_setup"] = time.perf_counter() - started
    seconds = {name: [] for name in steps}
    for _ in range(100):
        for name, step in steps.items():
            started = time.perf_counter()
            step()
            seconds[name].append(time.perf_counter() - started)
    return row | {name: float(np.median(each)) for name, each in seconds.items()}


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    experiment.row("own_step", own_step)
    for problem, additions in ADDITIONS.items():
        for without in ("all",) if experiment.quick else (None, *additions, "all"):
            experiment.row("ablation", ablated, problem=problem, without=without)
