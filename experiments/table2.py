"""The paper's Table 2: the geometric put at d = 20, as the number of steps n grows."""

from experiments.harness import Experiment
from experiments.trades import paper_bracket, paper_method

if __name__ == "__main__":
    experiment = Experiment(__doc__)
    for style, fewest in {"european": 2, "bermudan": 10}.items():
        trade = {"payoff": "geometric", "d": 20, "style": style}
        for n in (fewest,) if experiment.quick else (2, 5, 10, 20, 50, 100, 150, 200):
            if n >= fewest:
                experiment.row("paper_geometric", paper_method, **trade, n=n)
        experiment.row("paper_bracket", paper_bracket, **trade)
