"""Train the backward or the forward scheme, and price on fresh paths."""

import math

import numpy as np

from deepbsde_tf._backend import Tensor, compiled, tf
from deepbsde_tf.engine.evaluation import Z95, Evaluator
from deepbsde_tf.engine.run import Run, Stream
from deepbsde_tf.engine.scheme import Columns
from deepbsde_tf.equations.problem import Problem
from deepbsde_tf.methods.deep_bsde import DeepBsdeScheme, train
from deepbsde_tf.methods.result import Result
from deepbsde_tf.options.problem import OptionProblem
from deepbsde_tf.risk import greeks

_WORK = 4e8  # simulated numbers in a default evaluation
_UNEXPLAINED = 0.15  # Var[Y_0] / Var[g] above which a nonlinear driver sees too poor a Z


def solve(kind: type[DeepBsdeScheme], problem: Problem, run: Run) -> tuple[DeepBsdeScheme, Result]:
    scheme = train(kind, problem, run)
    initial_values, chunk = compiled(scheme.initial_values), scheme.chunk_paths

    def sample(key: Tensor) -> Columns:
        return {"price": initial_values(scheme.noise(key, chunk))}

    default = min(
        _WORK / (scheme.steps * (len(problem.x0) + 10)), 2**19 if problem.linear else 2**16
    )
    chunks = math.ceil((run.plan.settings.paths or default) / chunk)
    evaluate = Evaluator(sample, run.cluster)
    y0 = evaluate(run, Stream.PRICE, chunks, deadline=run.deadline(0.9))["price"]
    scalar = problem.value_dim == 1
    result = Result(
        price=float(y0.mean[0]) if scalar else y0.mean,
        std_error=float(y0.error[0]) if scalar else y0.error,
        variance=float(y0.variance.sum()),
        paths=y0.count,
    )
    z0 = scheme.z(scheme.x0[None], tf.constant([0]))[0]
    gradient = problem.gradient(scheme.constant(0.0), tf.identity(scheme.x0), z0).numpy()[0]
    result.delta = gradient[0].astype(float) if scalar else gradient.astype(float)
    if isinstance(problem, OptionProblem):
        result.price, result.delta = max(result.price, 0.0), result.delta[: problem.assets]
    if isinstance(problem, OptionProblem) and problem.linear:
        _add_bounds(scheme, result)
        greeks.add_greeks(
            greeks.Pathwise(scheme, _dual_stopping(scheme), run), run, result, chunks // 4
        )
    else:
        _warn_of_nonlinearity(scheme, y0.variance, result)
    return scheme, result


def _add_bounds(scheme: DeepBsdeScheme, result: Result) -> None:
    margin = Z95 * result.std_error
    result.interval = (max(result.price - margin, 0.0), result.price + margin)
    if scheme.exercisable[:-1].any():
        result.upper, result.upper_std_error = result.price, result.std_error
        result.interval = (None, result.interval[1])
        result.warnings.append(
            "With early exercise the backward price is an upper bound, biased high by a term "
            "that shrinks like the square root of the step. The bracket method gives both sides."
        )


def _dual_stopping(scheme: DeepBsdeScheme) -> greeks.StoppingRule:
    """The date at which the recursion's `max` takes the payoff, the first one if several."""

    def stops(x: Tensor, xi: Tensor, payoffs: Tensor) -> Tensor:
        if not scheme.exercisable[:-1].any():
            return tf.zeros_like(payoffs[:-1], tf.bool)
        y = scheme.run_y(scheme.terminal(x), x, xi, backward=True)[..., 0]
        return scheme.exercisable[:-1, None] & (y <= payoffs[:-1] * (1 + 1e-6))

    return stops


def _warn_of_nonlinearity(scheme: DeepBsdeScheme, variance: np.ndarray, result: Result) -> None:
    result.warnings.append(
        "The standard error covers sampling only: time steps and the error in Z add a bias."
    )
    if scheme.exercisable[:-1].any():
        result.warnings.append(
            "Early exercise biases the backward price high, but under a nonlinear driver it is "
            "not a proven bound."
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
    xi = scheme.calibration_noise()[:, :256]
    x = scheme.paths(xi)
    y, z = scheme.run_y(scheme.terminal(x), x, xi, backward=True), scheme.z(x[:-1])
    rates = []
    for step in range(0, scheme.steps, math.ceil(scheme.steps / 8)):
        t, h = map(scheme.constant, (scheme.times[step], np.diff(scheme.times)[step]))
        with tf.GradientTape() as tape:
            tape.watch(at := z[step])
            f = scheme.problem.driver_step(t, h, x[step], y[step], at) / h
        slope = tape.gradient(f, at, unconnected_gradients="zero").numpy()
        rates.append(np.square(slope).sum() / len(slope))
    return float(np.mean(rates) * scheme.times[-1])
