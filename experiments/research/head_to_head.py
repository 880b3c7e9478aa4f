"""Backward against forward on the paper's European basket call, over several seeds."""

from experiments.paper_tables import Job, backward, compute
from experiments.report import paper


def jobs(quick: bool) -> list[Job]:
    trade = {"payoff": "basket", "style": "european", "n": 10 if quick else 50}
    return [
        job
        for d in ((5,) if quick else (5, 10, 20, 50))
        for method in ("backward", "forward")
        for seed in range(2 if quick else 3)
        for job in backward("paper_basket", **trade, d=d, method=method, seed=seed)
    ]


if __name__ == "__main__":
    compute(__doc__, jobs, paper.head_to_head)
