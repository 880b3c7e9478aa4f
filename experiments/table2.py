"""The paper's Table 2: the geometric put at d = 20, as the number of steps n grows."""

from experiments.paper_tables import Job, backward, compute
from experiments.report import paper


def jobs(quick: bool) -> list[Job]:
    grids = {"european": (2, 5, 10, 20, 50, 100, 150, 200), "bermudan": (10, 20, 50, 100, 150, 200)}
    return [
        job
        for style, steps in grids.items()
        for n in (steps[:2] if quick else steps)
        for job in backward("paper_geometric", payoff="geometric", d=20, style=style, n=n)
    ]


if __name__ == "__main__":
    compute(__doc__, jobs, paper.table2)
