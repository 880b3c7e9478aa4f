"""Forward against backward on the seven equations of Han, Jentzen and E, with default settings."""

import math

import deepbsde_tf as bsde
from experiments.harness import QUICK, Experiment, Row, estimates

# The steps and the value of Y_0 that their papers give.
PUBLISHED = {
    "HJBLQ": (20, 4.5901),
    "AllenCahn": (20, 0.052802),
    "PricingDefaultRisk": (40, 57.3),
    "PricingDiffRate": (20, None),
    "BurgersType": (30, 0.5),
    "QuadraticGradient": (30, math.sin(1)),
    "ReactionDiffusion": (30, 1.6),
}


def run(equation: str, method: str, quick: bool) -> Row:
    steps, exact = PUBLISHED[equation]
    settings = {"method": method, "steps": steps} | (QUICK if quick else {})
    try:
        solution = bsde.solve(getattr(bsde.equations, equation)(), **settings)
    except bsde.RunError:
        return {"exact": exact, "outcome": "diverged"}
    warned = any("not converged" in warning for warning in solution.warnings)
    return {"exact": exact, "outcome": "warned" if warned else "converged", **estimates(solution)}


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    for equation in ("BurgersType",) if experiment.quick else PUBLISHED:
        for method in ("forward",) if experiment.quick else ("forward", "backward"):
            experiment.row("nonlinear", run, equation=equation, method=method)
