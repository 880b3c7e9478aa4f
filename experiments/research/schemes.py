"""Every scheme on five equations, with default settings and one grid."""

import deepbsde_tf as bsde
from experiments.common.harness import QUICK, Experiment, Row
from experiments.nonlinear.hard_equations import Bounded

KINDS = bsde.equations
# Each with its Y_0, unless it states its `exact` solution.
EQUATIONS = {
    "HJBLQ, d=100": (KINDS.HJBLQ, None),
    "AllenCahn, d=100": (KINDS.AllenCahn, 0.052782),
    "BurgersType, d=10": (lambda: KINDS.BurgersType(dim=10), None),
    "ReactionDiffusion, d=10": (lambda: KINDS.ReactionDiffusion(dim=10), None),
    "Bounded, d=1": (Bounded, None),
}
METHODS = ["backward", "forward", "guided", "dbdp", "mdbdp", "deep-splitting", "picard"]
NO_Z = "Z = 0"  # The backward scheme, untrained.
STEPS, THEIR_STEPS = 20, 240  # The second is the grid of Hure, Pham and Warin.


def compared(equation: str, method: str, steps: int, quick: bool) -> Row:
    kind, reference = EQUATIONS[equation]
    settings = {"method": "backward", "iterations": 0} if method == NO_Z else {"method": method}
    settings |= QUICK if quick else {}
    bench = bsde.study(kind(), seeds=1, steps=[steps], reference=reference, **settings)
    (row,), (run,) = bench.rows(), bench.solutions[0]
    found = {name: row[name] for name in ("y0", "price", "y_error", "z_error")}
    return found | {"exact": float(bench.reference[0]), "std_error": run and run.std_error}


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    rows = [{"equation": e, "method": m, "steps": STEPS} for e in EQUATIONS for m in METHODS]
    rows.insert(0, rows[0] | {"method": NO_Z})
    rows.append(rows[-1] | {"method": "dbdp", "steps": THEIR_STEPS})
    for row in rows[4:5] if experiment.quick else experiment.chosen(rows):
        experiment.row("schemes", compared, **row)
