"""Nonlinear equations with default settings, and with Han's own."""

import math

import deepbsde_tf as bsde
from deepbsde_tf.core.backend import tf
from experiments.common.harness import QUICK, Experiment, Row, estimates
from experiments.nonlinear.equations import Linear, Ridges, Stiff, diff_rate_bounds, z_error

KINDS = bsde.equations
# The values of Han, Jentzen and E. Theirs for PricingDiffRate and AllenCahn are too high.
EQUATIONS = {
    "HJBLQ": (KINDS.HJBLQ, 4.59016),
    "HJBLQ, strength 10": (lambda: KINDS.HJBLQ(strength=10), 4.49293),
    "AllenCahn": (KINDS.AllenCahn, 0.052782),
    "PricingDefaultRisk": (KINDS.PricingDefaultRisk, 57.3),
    "PricingDiffRate": (KINDS.PricingDiffRate, None),
    "BurgersType": (KINDS.BurgersType, 0.5),
    "QuadraticGradient": (KINDS.QuadraticGradient, math.sin(1)),
    "ReactionDiffusion": (KINDS.ReactionDiffusion, 1.6),
    "Ridges": (Ridges, None),
    "Linear": (Linear, 2.5 * math.e - 1),
    "Stiff": (Stiff, -0.700104),
}
# From the files of Han's DeepBSDE code: steps, iterations, learning rates and their boundaries.
HAN = {
    "HJBLQ": (20, 2000, [1e-2, 1e-2], [1000]),
    "AllenCahn": (20, 4000, [5e-4, 5e-4], [2000]),
}


def bounds(quick: bool) -> Row:
    lower, upper = diff_rate_bounds(KINDS.PricingDiffRate(), 400_000)
    return {"lower": lower, "upper": upper}


def _computed_value(equation: bsde.Equation) -> float:
    if isinstance(equation, KINDS.PricingDiffRate):
        found = bounds(quick=False)
        return (found["lower"] + found["upper"]) / 2
    return float(equation.exact(0.0, tf.constant(equation.x0[None]))[0, 0])


def _solved(name: str, settings: Row) -> Row:
    kind, exact = EQUATIONS[name]
    equation = kind()
    exact = exact or _computed_value(equation)
    try:
        solution = bsde.solve(equation, **settings)
    except bsde.RunError:
        return {"exact": exact, "outcome": "diverged"}
    warned = any("not converged" in warning for warning in solution.warnings)
    row = {"exact": exact, "outcome": "warned" if warned else "converged"}
    return row | {"z_error": z_error(equation, solution), **estimates(solution)}


def by_default(equation: str, method: str, quick: bool) -> Row:
    return _solved(equation, {"method": method} | (QUICK | {"steps": 4} if quick else {}))


def as_han_does(equation: str, quick: bool) -> Row:
    names = ("steps", "iterations", "learning_rate", "learning_rate_boundaries")
    hidden = [EQUATIONS[equation][0]().dim + 10] * 2
    settings = {"method": "forward", "hidden": hidden, "batch_size": 64, "dtype": "float64"}
    return _solved(equation, settings | dict(zip(names, HAN[equation], strict=True)))


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    for equation in ("BurgersType",) if experiment.quick else EQUATIONS:
        experiment.row("nonlinear", by_default, equation=equation, method="guided")
    if not experiment.quick:
        experiment.row("nonlinear_bounds", bounds)
        for equation in HAN:
            experiment.row("nonlinear_han", as_han_does, equation=equation)
