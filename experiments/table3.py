"""The paper's Table 3: the basket call, backward against forward, and Bermudan."""

from experiments.paper_tables import Job, backward, compute
from experiments.report import paper
from experiments.research import head_to_head


def jobs(quick: bool) -> list[Job]:
    trade = {"payoff": "basket", "style": "bermudan", "n": 10 if quick else 100}
    sizes = (5,) if quick else (5, 10, 20, 50)
    bermudan = [job for d in sizes for job in backward("paper_basket", **trade, d=d)]
    return head_to_head.jobs(quick) + bermudan


if __name__ == "__main__":
    compute(__doc__, jobs, paper.table3, paper.head_to_head)
