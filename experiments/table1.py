"""The paper's Table 1: the geometric put for d = 1 to 50, European and Bermudan."""

from experiments.paper_tables import Job, backward, compute
from experiments.report import paper


def jobs(quick: bool) -> list[Job]:
    return [
        job
        for d in ((5,) if quick else (1, 5, 10, 20, 50))
        for style, n in paper.TABLE1_STEPS.items()
        for job in backward(
            "paper_geometric", payoff="geometric", d=d, style=style, n=20 if quick else n
        )
    ]


if __name__ == "__main__":
    compute(__doc__, jobs, paper.table1)
