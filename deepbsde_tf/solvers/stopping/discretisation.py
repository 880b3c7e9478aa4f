"""The discretisation bias: what a model's time steps add to a price, and how to keep it small."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.limits import MAX_PATHS, MAX_SUBSTEPS
from deepbsde_tf.solvers.method import Start
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.solvers.stopping.bias_probes import Probe, probe_of
from deepbsde_tf.solvers.stopping.path_sources import StoppingScheme
from deepbsde_tf.solvers.stopping.policy import SomeStoppingScheme
from deepbsde_tf.solvers.stopping.problem import StoppingProblem
from deepbsde_tf.training.evaluation import Z95
from deepbsde_tf.training.run import PILOTS_END, Run
from deepbsde_tf.training.settings import Settings

# What the bias and its standard error may be: as shares of the interval's width, or of the price.
_BIAS_OF_WIDTH, _BIAS_OF_PRICE = 0.5, 4e-4
_ERROR_OF_WIDTH, _ERROR_OF_PRICE = 0.25, 1.5e-4
TOLERANCE_SHARE = 0.45  # that is set aside for both
_REFINEMENTS, _LARGEST_FACTOR = 2, 4


@dataclass(frozen=True)
class StepBias:
    """2 (P_h - P_{h/2}), with one policy and one Brownian path on both grids.

    That is the bias of P_h if it is of first order in h, and more than it if of a higher order.
    """

    mean: float = 0.0
    error: float = 0.0
    removed: float = 0.0  # a further bias, which is taken out of the price and the interval

    def exceeds(self, size: float) -> bool:
        """By more than its error explains."""
        return abs(self.mean) - Z95 * self.error > size

    def carried_over(self) -> "StepBias":
        """To other steps or other market data, where half of it joins its error."""
        return StepBias(self.mean, math.hypot(self.error, 0.5 * self.mean))

    def margin(self, sampling_error: Array, side: int) -> Array:
        """How far an end of the interval lies from its bound: `side` is -1 below, and 1 above."""
        return Z95 * np.hypot(sampling_error, self.error) + max(-side * self.mean, 0.0)


def is_stated(settings: Settings) -> bool:
    """A stated grid means that grid's price."""
    return bool(settings.steps or settings.substeps or settings.stepping == "euler")


def is_covered(problem: StoppingProblem, run: Run) -> bool:
    """Whether the substeps leave a bias for the interval to cover."""
    return not (problem.is_stepped_exactly or is_stated(run.plan.settings) or run.leg)


def allowed_by(tolerance: float, price: float) -> tuple[float, float]:
    """Return how large the bias and its standard error may be."""
    allowed = TOLERANCE_SHARE * tolerance * price / 3
    return allowed, 0.6 * allowed


def refined(
    scheme: SomeStoppingScheme, run: Run, price: float, width: float, start: Start | None
) -> tuple[SomeStoppingScheme, StepBias]:
    """The trained scheme on enough substeps for the bias to add little to `width`; and its bias."""

    def probe(model_steps: int) -> Probe:
        nonlocal scheme
        if scheme.plan.model_steps != model_steps:
            weights, plan = scheme.weights(), dataclasses.replace(run.plan, model_steps=model_steps)
            scheme = run.scheme(type(scheme), scheme.problem, scheme.times, plan)
            scheme.restore(weights)
        return probe_of(scheme, run)

    _, bias = refine(probe, run, price, width, start)
    return scheme, bias


def refine(
    probe_on: Callable[[int], Probe], run: Run, price: float, width: float, start: Start | None
) -> tuple[int, StepBias]:
    """Enough `model_steps` for the bias to add little to `width`, and that bias.

    It changes little from one day or scenario to the next, so that of a `start` is carried on:
    to a scenario with half its size as a further error, and otherwise if a small sample agrees.
    """
    model_steps, known = (
        run.plan.model_steps,
        StepBias(*start.bias) if start and start.bias else None,
    )
    if known and start and start.is_scenario:
        return model_steps, known.carried_over()
    allowed = max(_BIAS_OF_WIDTH * width, _BIAS_OF_PRICE * price)
    error = max(_ERROR_OF_WIDTH * width, _ERROR_OF_PRICE * price)
    if tolerance := run.plan.settings.tolerance:
        allowed, error = allowed_by(tolerance, price)
    for attempt in range(_REFINEMENTS + 1):
        probe, last = probe_on(model_steps), attempt == _REFINEMENTS
        last |= 4 * probe.draws > MAX_SUBSTEPS or run.elapsed() > run.deadline(PILOTS_END)
        bias = _estimate(probe, run, error, math.inf if last else allowed, known, model_steps)
        if last or not bias.exceeds(allowed):
            break
        factor = np.clip(math.ceil(math.sqrt(abs(bias.mean) / allowed)), 2, _LARGEST_FACTOR)
        model_steps, known = min(int(factor) * probe.draws, MAX_SUBSTEPS // 2), None
    return model_steps, bias


def _estimate(
    probe: Probe,
    run: Run,
    error: float,
    allowed: float,
    known: StepBias | None,
    model_steps: int | None,
) -> StepBias:
    """Sample until the standard error is `error`, or the bias is plainly above `allowed`.

    A `known` bias that is exact enough stands, if the first sample agrees with it. Where the two
    grids drift too far apart for `error` to be reached, steps longer than `model_steps` are asked.
    """
    settings = run.plan.settings
    most = probe.most * (10 if settings.tolerance else 1)
    most = min(most, (settings.paths or MAX_PATHS) / probe.chunk_paths)
    chunks, mean, variance, count = 0, 0.0, 0.0, 0
    wanted = math.ceil(min(probe.fewest, most))
    while wanted > chunks:
        found = probe.sample(wanted - chunks, chunks, run.deadline(PILOTS_END))
        count += found.count
        mean += (float(found.mean) - mean) * found.count / count
        variance += (float(found.variance) - variance) * found.count / count
        bias, chunks = StepBias(mean, math.sqrt(variance / count)), wanted
        if bias.error <= error or bias.exceeds(allowed) or run.cut_short:
            break
        if known and known.error <= 1.1 * error and abs(mean - known.mean) <= Z95 * bias.error:
            return known
        needed = 1.1 * chunks * (bias.error / max(error, 1e-300)) ** 2
        if model_steps is not None and needed > most and probe.problem.dynamics.grids_drift_apart():
            if longer := probe.from_longer_steps(model_steps):
                bias = _estimate(longer, run, error, allowed, known, None)
                # One that is too large is not reported, and its error must not hide its size.
                return bias if bias.exceeds(allowed) else bias.carried_over()
            model_steps = None
        wanted = math.ceil(min(needed, 4 * chunks, most))
    return bias


def warn_of_step_bias(scheme: StoppingScheme, run: Run, result: Result) -> None:
    """Report the bias beside a result whose interval does not cover it."""
    if (
        scheme.problem.is_stepped_exactly
        or result.expected_life == 0
        or result.step_bias is not None
    ):
        return
    if scheme.outline.linear or scheme.linearises:
        report(probe_of(scheme, run), run, result)
    else:
        result.warnings.append(
            f"The {scheme.grid.draws} time steps add a bias that the standard error does not "
            "cover; raise steps."
        )


def report(probe: Probe, run: Run, result: Result) -> None:
    affordable = math.ceil((run.plan.settings.paths or MAX_PATHS) / probe.chunk_paths)
    found = probe.sample(min(4 * probe.fewest, affordable), 0, run.deadline(1.0))
    result.step_bias, result.step_bias_std_error = float(found.mean), float(found.error)
    result.warnings.append(
        f"The {probe.draws} time steps add a bias of about {found.mean:+.2g} (+/- "
        f"{found.error:.1g}) to the price, which the standard error and the interval do not "
        "cover; raise substeps to shrink it."
    )


def trace(scheme: StoppingScheme, run: Run) -> None:
    if not scheme.architecture.uses_kernel_paths:  # the kernel's programs need no compiling
        probe_of(scheme, run)
