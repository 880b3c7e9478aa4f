"""What the backward and forward methods share: their defaults, and Y_0 from fresh paths."""

import math
from typing import Any, ClassVar

import numpy as np

from deepbsde_tf._backend import Tensor, compiled, tf
from deepbsde_tf.engine.evaluation import Z95, Estimate, Evaluator
from deepbsde_tf.engine.run import Run
from deepbsde_tf.engine.scheme import Scheme
from deepbsde_tf.engine.settings import Settings
from deepbsde_tf.engine.streams import Stream
from deepbsde_tf.errors import InputError
from deepbsde_tf.methods.deep_bsde import DeepBsdeScheme, train
from deepbsde_tf.methods.method import Method, Start
from deepbsde_tf.methods.policy_pricing import sampling_warnings
from deepbsde_tf.methods.result import Result
from deepbsde_tf.problem import Problem
from deepbsde_tf.simulation.problem import OptionProblem

_WORK = 4e8  # simulated numbers in a default evaluation
_UNEXPLAINED = 0.15  # Var[Y_0] / Var[g] above which a nonlinear driver sees too poor a Z
_RATE, _NARROW = 0.02, 30  # the learning rate, for layers up to this wide; wider ones are noisier


class DeepBsdeMethod(Method):
    scheme: ClassVar[type[DeepBsdeScheme]]
    euler = True

    def check(self, problem: Problem, settings: Settings) -> None:
        if not problem.linear and settings.greeks != ("all",):
            others = set(settings.greeks or ()) - {"delta"} | (
                {"gamma"} if settings.gamma else set()
            )
            if others:
                raise InputError(
                    f"{min(others)}: needs linear pricing; under a nonlinear driver there is "
                    "only delta, from Z"
                )
        if isinstance(problem, OptionProblem) and not problem.linear and len(problem.observed):
            raise InputError(
                "borrowing_rate: is for options with no barrier, average or coupon; leave it out"
            )

    def default_steps(self, problem: Problem) -> int:
        return 100 if isinstance(problem, OptionProblem) else 40

    def defaults(self, problem: Problem, settings: Settings, steps: int) -> dict[str, Any]:
        hidden = settings.hidden or (len(problem.x0) + 10,) * 2
        return {
            "iterations": 2000,
            "batch_size": 256,
            "hidden": hidden,
            "learning_rate": (_RATE * min(1.0, _NARROW / hidden[0]) ** 1.25,),
            "log_inputs": problem.log_linear,
        }

    def solve(
        self, problem: Problem, run: Run, start: Start | None = None
    ) -> tuple[Scheme, Result]:
        scheme = train(self.scheme, problem, run)
        y0, scalar = estimate_y0(scheme, run), problem.value_dim == 1
        result = Result(
            price=float(y0.mean[0]) if scalar else y0.mean,
            std_error=float(y0.error[0]) if scalar else y0.error,
            variance=float(y0.variance.sum()),
            paths=y0.count,
        )
        if problem.never_negative:
            result.price = max(result.price, 0.0)
        if problem.linear:
            margin, floor = Z95 * result.std_error, 0.0 if problem.never_negative else -np.inf
            result.interval = (max(result.price - margin, floor), result.price + margin)
        else:
            result.delta = _delta(scheme)
            _warn_of_nonlinearity(scheme, y0.variance, result)
        self.qualify(scheme, result)
        result.chunk_means = y0.chunk_means.ravel() if scalar else result.chunk_means
        result.warnings += sampling_warnings(y0, 0) if problem.linear else []
        return scheme, result

    def qualify(self, scheme: DeepBsdeScheme, result: Result) -> None:
        """Say what the estimate is, if it is not the plain value."""


def estimate_y0(scheme: DeepBsdeScheme, run: Run) -> Estimate:
    problem, chunk = scheme.problem, scheme.chunk_paths

    def on_noise(xi: Tensor) -> Tensor:
        traced = scheme.traced()
        return scheme.estimates(traced, traced.x0[None], xi)

    def evaluator() -> Evaluator:
        sample = compiled(on_noise)
        return Evaluator(lambda key: {"price": sample(scheme.noise(key, chunk))}, run.cluster)

    affordable = _WORK / (problem.draws * (len(problem.x0) + 10))
    paths = run.plan.settings.paths or min(affordable, 2**19 if problem.linear else 2**16)
    evaluate = scheme.program("price", evaluator)
    return evaluate(run, Stream.PRICE, math.ceil(paths / chunk), deadline=run.deadline(0.9))[
        "price"
    ]


def _delta(scheme: DeepBsdeScheme) -> np.ndarray:
    """grad u(0, x0) from Z_0: [state], or [value, state] if Y is a vector."""
    problem = scheme.traced()
    z0 = scheme.z(problem, problem.x0[None, None], tf.constant([0]))[0]
    gradient = problem.gradient(problem.starts[0], problem.x0[None], z0).numpy()[0].astype(float)
    return np.asarray(gradient[0] if problem.value_dim == 1 else gradient)


def _warn_of_nonlinearity(scheme: DeepBsdeScheme, variance: np.ndarray, result: Result) -> None:
    result.warnings.append(
        "The standard error covers sampling only: time steps and the error in Z add a bias."
    )
    unexplained = float(np.max(variance / scheme.spread.numpy() ** 2))
    if unexplained > _UNEXPLAINED:
        result.warnings.append(
            f"Z has not converged: Var[Y_0] is still {unexplained:.0%} of the variance of g. The "
            "more nonlinear the driver, the further off the value is. Try more iterations, a "
            "larger batch_size or the other method."
        )
    elif (leverage := _leverage(scheme)) > 1:
        result.warnings.append(
            "Var[Y_0] is small, but the value has perhaps not converged: the driver is so "
            f"sensitive to z (the integral of |df/dz|^2 is {leverage:.3g}) that rare paths decide "
            "it. Compare with the other method and with more steps."
        )


def _leverage(scheme: DeepBsdeScheme) -> float:
    """E of the integral of |df/dz|^2 dt along the solution, from a few of the steps.

    By Girsanov's theorem the value is a mean under a law whose density has a variance of about
    the exponential of this. Far above 1, the paths of training say little about that law.
    """
    problem = scheme.traced()
    paths = problem.simulate(problem.x0[None], scheme.calibration_noise()[:, :256])
    y, z = scheme.values(problem, paths), scheme.z(problem, paths.x[:-1])
    rates = []
    for step in range(0, scheme.steps, math.ceil(scheme.steps / 8)):
        with tf.GradientTape() as tape:
            tape.watch(at := z[step])
            f = problem.driver(problem.starts[step], paths.x[step], y[step], at)
        slope = tape.gradient(f, at, unconnected_gradients="zero").numpy()
        rates.append(np.square(slope).sum() / len(slope))
    return float(np.mean(rates) * scheme.times[-1])
