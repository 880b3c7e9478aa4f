"""The paper's Table 1: the geometric put for d = 1 to 50, European and Bermudan."""

import deepbsde_tf as bsde
from experiments.common.harness import Row, on_grid
from experiments.paper_tables import compute, training
from experiments.report import paper


def geometric_put(d: int, style: str, n: int, quick: bool) -> Row:
    put = bsde.equations.GeometricPutOption(dim=d, exercise=style)
    return on_grid(bsde.solve(put, method="backward", steps=n, **training(style, quick)))


def rows(quick: bool) -> list[Row]:
    return [
        {"d": d, "style": style, "n": 20 if quick else n}
        for d in ([5] if quick else [1, 5, 10, 20, 50])
        for style, n in {"european": 100, "bermudan": 200}.items()
    ]


if __name__ == "__main__":
    compute(__doc__, "geometric", geometric_put, rows, paper.table1)
