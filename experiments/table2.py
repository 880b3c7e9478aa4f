"""The paper's Table 2: the geometric put at d = 20, as the number of steps n grows."""

from experiments.common.harness import Row
from experiments.paper_tables import compute
from experiments.report import paper
from experiments.table1 import geometric_put

STEPS = {"european": [2, 5, 10, 20, 50, 100, 150, 200], "bermudan": [10, 20, 50, 100, 150, 200]}


def rows(quick: bool) -> list[Row]:
    return [
        {"d": 20, "style": style, "n": n}
        for style, steps in STEPS.items()
        for n in (steps[:2] if quick else steps)
    ]


if __name__ == "__main__":
    compute(__doc__, "geometric", geometric_put, rows, paper.table2)
