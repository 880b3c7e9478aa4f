"""The paper's Table 1: the geometric put for d = 1 to 50, European and Bermudan."""

from experiments.harness import Experiment
from experiments.trades import paper_bracket, paper_method

if __name__ == "__main__":
    experiment = Experiment(__doc__)
    for d in (5,) if experiment.quick else (1, 5, 10, 20, 50):
        for style, n in {"european": 100, "bermudan": 200}.items():
            trade = {"payoff": "geometric", "d": d, "style": style}
            experiment.row(
                "paper_geometric", paper_method, **trade, n=10 if experiment.quick else n
            )
            experiment.row("paper_bracket", paper_bracket, **trade)
