"""The paper's Table 3: the basket call, backward against forward, and Bermudan."""

import deepbsde_tf as bsde
from experiments.common.harness import Row, on_grid
from experiments.paper_tables import compute, training
from experiments.report import paper

COLUMNS = [("european", "backward", 50), ("european", "forward", 50), ("bermudan", "backward", 100)]


def basket_call(d: int, style: str, method: str, n: int, quick: bool) -> Row:
    call = bsde.equations.BasketCallOption(dim=d, exercise=style)
    return on_grid(bsde.solve(call, method=method, steps=n, **training(style, quick)))


def rows(quick: bool) -> list[Row]:
    return [
        {"d": d, "style": style, "method": method, "n": 10 if quick else n}
        for d in ([5] if quick else [5, 10, 20, 50])
        for style, method, n in COLUMNS
    ]


if __name__ == "__main__":
    compute(__doc__, "basket", basket_call, rows, paper.table3, paper.head_to_head)
