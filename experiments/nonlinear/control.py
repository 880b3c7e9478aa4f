"""Control problems, and equations on a region, against their exact solutions."""

import numpy as np
import tensorflow as tf
from scipy.special import ndtr

import deepbsde_tf as bsde
from experiments.common.harness import QUICK, Experiment, Row, estimates
from experiments.nonlinear.control_problems import PROBLEMS, LogCost
from experiments.nonlinear.equations import Ridges


def _relative(found: np.ndarray, exact: np.ndarray) -> float:
    return float(np.sqrt(np.mean((found - exact) ** 2) / np.mean(exact**2)))


def control(name: str, quick: bool) -> Row:
    problem = PROBLEMS[name]()
    solution = bsde.solve(problem, **(QUICK | {"steps": 10} if quick else {}))
    sample = solution.sample(200)
    best = [problem.best(t, x.astype(float)) for t, x in zip(sample.t, sample.x[:-1], strict=False)]
    error = _relative(sample.control, np.array(best))
    return estimates(solution) | {"exact": float(problem.cost), "control_error": error}


class Basket(bsde.Equation):
    """Ten Black-Scholes prices, and the sum of each one's call."""

    x0, maturity, region = np.full(10, 100.0), 1.0, (80, 120)
    volatilities = np.linspace(0.15, 0.35, 10)

    def drift(self, t, x):
        return 0.03 * x

    def diffusion(self, t, x):
        return self.volatilities * x

    def driver(self, t, x, y, z):
        return -0.03 * y

    def terminal(self, x):
        return tf.reduce_sum(tf.nn.relu(x - 100), axis=1)

    def today(self, x):
        above = (np.log(x / 100) + 0.03) / self.volatilities + self.volatilities / 2
        return np.sum(x * ndtr(above) - 100 * np.exp(-0.03) * ndtr(above - self.volatilities), 1)


def _on_regions() -> dict[str, tuple]:
    """Each equation, with its exact u(0, x)."""
    ridges = Ridges(10)
    ridges.region = ridges.x0 - 1, ridges.x0 + 1
    return {
        "HJBLQ": (bsde.equations.HJBLQ(dim=10, region=(-2, 2)), lambda x: LogCost(10).value(0, x)),
        "Ridges": (ridges, lambda x: ridges.exact(0.0, tf.constant(x, "float32")).numpy()[:, 0]),
        "Ten calls": (Basket(), Basket().today),
    }


def region(name: str, quick: bool) -> Row:
    equation, exact = _on_regions()[name]
    solution = bsde.solve(equation, **(QUICK if quick else {}))
    x = np.random.default_rng(1).uniform(*equation.region, (1000, 10))
    found, wanted = solution.value(0, x), exact(x)
    errors = {"error": _relative(found, wanted), "worst": float(np.abs(found / wanted - 1).max())}
    return estimates(solution) | errors | {"exact": float(exact(np.array([equation.x0]))[0])}


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    for name in list(PROBLEMS)[: 1 if experiment.quick else None]:
        experiment.row("control", control, name=name)
    for name in _on_regions():
        experiment.row("region", region, name=name)
