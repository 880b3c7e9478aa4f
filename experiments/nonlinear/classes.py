"""One or more problems of each further class, against their exact values."""

import time

import numpy as np

import deepbsde_tf as bsde
from experiments.common.harness import QUICK, Experiment, Row
from experiments.nonlinear import class_problems as problems
from experiments.nonlinear.hard_equations import CoupledInY


def _funding(**settings: int) -> bsde.Equation:
    return problems.FundingAdjustment(bsde.solve(problems.CleanForward(), **settings))


# Each problem with its exact Y_0, and a method if that is not the default.
PROBLEMS = {
    "HJB with jumps, d=10": (lambda: problems.JumpingHjb(10), 2.448891, None),
    "HJB with jumps, d=100": (lambda: problems.JumpingHjb(100), 4.895981, None),
    "Exit time, d=10": (lambda: problems.ExitTime(10), 0.1, None),
    "Exit time, d=50": (lambda: problems.ExitTime(50), 0.02, None),
    "Control until the exit, d=10": (lambda: problems.ControlUntilExit(10), 0.929503, None),
    "Price impact, T=0.25": (lambda: problems.PriceImpact(0.25), 1.11848, None),
    "Price impact, T=1.5": (lambda: problems.PriceImpact(1.5), 2.51904, None),
    "Systemic risk, eta(0)": (problems.SystemicRisk, 0.24353, None),
    "Black-Scholes-Barenblatt, d=100": (problems.Barenblatt, 77.1049, None),
    "Uncertain volatility, a spread": (problems.UncertainSpread, 11.2046, None),
    "Monge-Ampere, d=10": (problems.MongeAmpere, 5.50011, None),
    "Coupled in Y, d=100": (lambda: CoupledInY(100), 9.04837, "forward"),
    "Funding adjustment, two solves": (_funding, 0.039209, None),
}


def solved(name: str, quick: bool) -> Row:
    """Of a vector Y, the component that is furthest off is reported."""
    (make, exact, method), started = PROBLEMS[name], time.perf_counter()
    equation = make()
    solution = bsde.solve(equation, method=method, **QUICK | {"steps": 4} if quick else {})
    prices, errors = np.ravel(solution.price), np.ravel(solution.std_error)
    worst = np.abs(prices - exact).argmax()
    row = {"exact": exact, "price": float(prices[worst]), "std_error": float(errors[worst])}
    if isinstance(equation, problems.SystemicRisk):
        low, high = solution.value(0, [-1.0, 1.0])
        row |= {"price": float(high - low) / 2, "std_error": None}
    if isinstance(equation, problems.PriceImpact):
        means = solution.mean(equation.maturity)[len(equation.x0) :]
        row |= {"least_mean": float(means.min()), "greatest_mean": float(means.max())}
    return row | {"method": solution.method, "seconds": time.perf_counter() - started}


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    rows = [{"name": name} for name in PROBLEMS]
    for row in rows[:1] if experiment.quick else experiment.chosen(rows):
        experiment.row("classes", solved, **row)
