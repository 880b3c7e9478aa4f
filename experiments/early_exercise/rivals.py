"""Five other methods beside ours, on the paper's Bermudans and the max-call."""

import deepbsde_tf as bsde
from experiments.baselines import neural, regression
from experiments.baselines.game import Game
from experiments.common.harness import QUICK, Experiment, Row, estimates
from experiments.common.trades import Trade, max_call, paper_trade

RIVALS = {
    "deep optimal stopping": neural.deep_optimal_stopping,
    "neural least squares": neural.neural_least_squares,
    "fitted Q-iteration": regression.fitted_q_iteration,
    "randomised least squares": regression.randomised_least_squares,
    "randomised Q-iteration": regression.randomised_q_iteration,
}
# `backward` gets four steps a period, which is what fits in about the others' time.
OURS = {
    "lsm": {},
    "backward": {"iterations": 1000, "paths": 2**16},
    "bracket": {"tolerance": 0.001},
}
TRADES = [("geometric", 5), ("basket", 20), ("max-call", 5)]


def trade(payoff: str, d: int) -> Trade:
    return max_call(d) if payoff == "max-call" else paper_trade(payoff, d, "bermudan")


def run(payoff: str, d: int, method: str, quick: bool) -> Row:
    market, option = trade(payoff, d)
    if method in OURS:
        steps = 4 * (len(option.dates) - 1) if method == "backward" else None
        settings = OURS[method] | (QUICK if quick else {})
        return estimates(
            bsde.price(market, option, method=method, steps=steps, greeks="none", **settings)
        )
    game = Game(market, option)
    rule = RIVALS[method](game, 2000) if quick else RIVALS[method](game)
    price, error = game.price(rule, 2000 if quick else 500_000)
    return {"price": price, "std_error": error}


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    for payoff, d in TRADES[:1] if experiment.quick else TRADES:
        for method in list(RIVALS)[1:] if experiment.quick else [*RIVALS, *OURS]:
            experiment.row("rivals", run, payoff=payoff, d=d, method=method)
