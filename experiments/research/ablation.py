"""What each addition to the published method buys."""

import deepbsde_tf as bsde
from deepbsde_tf import reference
from experiments.common.harness import QUICK, Experiment, Row, estimates
from experiments.common.trades import paper_trade

HJB = 4.59016
ADDITIONS = {
    "Bermudan put": (
        *("antithetic", "blending", "coarse-grids", "log-inputs", "scaled-outputs", "schedule"),
        *("stacked-networks", "standardised-inputs", "tuned-adam"),
    ),
    "HJB": ("guided-network", "extrapolation", "hedged-driver"),
}


def ablated(problem: str, without: str | None, quick: bool) -> Row:
    """The paper's put at d = 20 and n = 40; or the Hamilton-Jacobi-Bellman equation at d = 100."""
    settings = {"without": without or (), **(QUICK if quick else {})}
    if problem == "HJB":
        found = bsde.solve(bsde.equations.HJBLQ(), **{"iterations": 900} | settings)
        return {"exact": HJB, **estimates(found)}
    trade = paper_trade("geometric", 20, "bermudan")
    found = bsde.price(
        *trade, **{"method": "backward", "steps": 40, "paths": 2**16, "greeks": "none"} | settings
    )
    return {"exact": reference.geometric(*trade).value, **estimates(found)}


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    for problem, additions in ADDITIONS.items():
        for without in ("all",) if experiment.quick else (None, *additions, "all"):
            experiment.row("ablation", ablated, problem=problem, without=without)
