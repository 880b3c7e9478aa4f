"""The paper's Table 3: the basket call, backward against forward, and Bermudan."""

import deepbsde_tf as bsde
from experiments.harness import Experiment, Row, estimates
from experiments.trades import paper_bracket, paper_method, paper_trade


def with_defaults(payoff: str, method: str, quick: bool) -> Row:
    return estimates(bsde.price(*paper_trade(payoff, 20, "european"), method=method))


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    quick = experiment.quick
    for d in (5,) if quick else (5, 10, 20, 50):
        european = {"payoff": "basket", "d": d, "style": "european"}
        for method in ("backward", "forward"):
            for seed in range(1 if quick else 3):
                run = {"n": 10 if quick else 50, "method": method, "seed": seed}
                experiment.row("paper_basket", paper_method, **european, **run)
        bermudan = european | {"style": "bermudan"}
        experiment.row("paper_basket", paper_method, **bermudan, n=10 if quick else 100)
        for trade in (european, bermudan):
            experiment.row("paper_bracket", paper_bracket, **trade)
    for payoff in () if quick else ("geometric", "basket"):
        for method in ("backward", "forward"):
            experiment.row("paper_defaults", with_defaults, payoff=payoff, method=method)
