"""Both bounds under nonlinear drivers, and strong and coupled equations, with default settings."""

import numpy as np

import deepbsde_tf as bsde
from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.backend import tf
from deepbsde_tf.equations.discretised import ResolvedEquation
from experiments.common.harness import QUICK, Experiment, Row, estimates
from experiments.nonlinear import hard_equations as hard

# The exact values in one dimension are by finite differences, good to 1e-4.
BOUNDED = {
    "Bergman's spread": (hard.Spread, 2.95845),
    "The same, floored, 4 dates": (hard.StoppedSpread, 5.6508),
    "Straddle, 20 assets, 10 dates": (hard.straddle, 8.36066),
    "Spread, 5 assets": (lambda: hard.Spread(5), None),
    "The same, 4 dates": (lambda: hard.StoppedSpread(5), None),
    "HJBLQ, d = 100": (bsde.equations.HJBLQ, 4.59016),
    "PricingDiffRate, d = 100": (bsde.equations.PricingDiffRate, None),
    "Counterparty risk, d = 6": (hard.Counterparty, 0.48843),
}
STRONG = {
    "Bounded, d = 1": hard.Bounded,
    "Unbounded, d = 8": hard.Unbounded,
    "Coupled in Y, d = 100": hard.CoupledInY,
    "Coupled in Z, d = 3": hard.CoupledInZ,
}


def bounded(problem: str, quick: bool) -> Row:
    build, exact = BOUNDED[problem]
    stated, settings = build(), QUICK | {"steps": 4} if quick else {}
    if isinstance(stated, tuple):
        return {"exact": exact, **estimates(bsde.price(*stated, **settings))}
    solution = bsde.solve(stated, method="bracket", **settings)
    z0 = float(solution.z(0.0, [stated.x0])[0, 0])
    return {"exact": exact, "z0": z0, **estimates(solution)}


def errors_along_paths(equation: bsde.Equation, solution: bsde.Solution) -> tuple[float, float]:
    """Relative root mean squares on paths of the exact solution: of u half-way, and of all Z."""
    times, random = solution.times, np.random.default_rng(1)
    stepper = ResolvedEquation(equation).template(times, times, "float32")
    x, misses, sizes = tf.constant(np.tile(equation.x0, (1000, 1)), "float32"), 0.0, 0.0
    for step, (t, h) in enumerate(zip(times[:-1], np.diff(times), strict=True)):
        y, z = equation.exact(like(t, x), x), equation.exact_z(like(t, x), x)
        misses, sizes = misses + np.sum((solution.z(t, x) - z) ** 2), sizes + np.sum(z**2)
        if step == len(times) // 2:
            half_way = np.linalg.norm(solution.value(t, x) - y[:, 0]) / np.linalg.norm(y)
        noise = like(random.normal(size=z.shape), x)
        x = stepper.step(like(t, x), like(h, x), x, noise, y, z[:, None])
    return float(half_way), float(np.sqrt(misses / sizes))


def strong(problem: str, quick: bool) -> Row:
    equation = STRONG[problem]()
    solution = bsde.solve(equation)
    exact = float(equation.exact(0.0, tf.constant([equation.x0], "float64"))[0, 0])
    u_error, z_error = errors_along_paths(equation, solution)
    row = {"exact": exact, "method": solution.method, "u_error": u_error, "z_error": z_error}
    return row | estimates(solution)


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    for problem in list(BOUNDED)[:1] if experiment.quick else BOUNDED:
        experiment.row("driver_bounds", bounded, problem=problem)
    for problem in () if experiment.quick else STRONG:
        experiment.row("strong_drivers", strong, problem=problem)
