"""The paper's two theorems on equations with known solutions, and what happens as K_y grows."""

import numpy as np

import deepbsde_tf as bsde
from experiments.common.harness import Experiment, Row
from experiments.research.known_solutions import DiscountedSquare, Wave, true_errors

EQUATIONS = {"wave": Wave, "square": DiscountedSquare}


def trained(equation: str, n: int, iterations: int, quick: bool) -> Row:
    """A constant learning rate makes each run the beginning of every longer one."""
    known, schedule = (
        EQUATIONS[equation](),
        {"learning_rate": 0.003, "learning_rate_boundaries": []},
    )
    solution = bsde.solve(
        known, steps=n, iterations=iterations, paths=100, method="backward", **schedule
    )
    return true_errors(known, n, solution.z)


def exact_z(equation: str, n: int, shift: float, quick: bool) -> Row:
    """The exact Z, moved by a vector of length `shift`."""
    known = EQUATIONS[equation]()
    error = shift * np.eye(len(known.x0))[0]
    return true_errors(known, n, lambda t, x: known.exact_z(t, x).numpy() + error)


def lipschitz(a: float, quick: bool) -> Row:
    """K_y = a^2; the paper assumes 6 T^2 K_y < 1, which is a < 0.41."""
    known = Wave(a=a, c=0.0)
    solution = bsde.solve(known, steps=16, method="backward", iterations=60 if quick else 800)
    error = solution.price - float(known.exact_y(0.0, np.zeros((1, 4), "float32"))[0, 0])
    warned = any("not converged" in warning for warning in solution.warnings)
    return true_errors(known, 16, solution.z) | {"price_error": error, "warned": int(warned)}


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    quick = experiment.quick
    for equation in ("wave",) if quick else EQUATIONS:
        runs = [(32, count) for count in (0, 20, 50, 150)] + [(n, 800) for n in (2, 8, 32, 64)]
        for n, iterations in [(4, 20)] if quick else runs:
            experiment.row("posterior", trained, equation=equation, n=n, iterations=iterations)
        runs = [(n, 0) for n in (4, 8, 16, 32, 64, 128)] + [(64, e) for e in (0.1, 0.2, 0.3, 0.4)]
        for n, shift in runs[:1] if quick else runs:
            experiment.row("loss_bound", exact_z, equation=equation, n=n, shift=shift)
    for a in (1,) if quick else (0.1, 0.4, 1, 2, 4, 8):
        experiment.row("lipschitz", lipschitz, a=a)
