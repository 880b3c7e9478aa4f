"""The discretisation bias: what a model's time steps add to a price, and how to keep it small."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from deepbsde_tf._backend import Array, Tensor, compiled
from deepbsde_tf.engine.evaluation import Z95, Estimate, Evaluator
from deepbsde_tf.engine.run import Run
from deepbsde_tf.engine.scheme import Columns, Scheme
from deepbsde_tf.engine.settings import Settings
from deepbsde_tf.engine.streams import Stream, normals
from deepbsde_tf.limits import MAX_PATHS, MAX_SUBSTEPS
from deepbsde_tf.methods.policy import SomeTradeScheme, TradeScheme
from deepbsde_tf.methods.result import Result
from deepbsde_tf.reuse.shapes import Shape
from deepbsde_tf.simulation.resolved import ResolvedTrade
from deepbsde_tf.stages import Traced

_PILOT_CHUNKS, _REPORT_CHUNKS = 16, 64
_MOST_CHUNKS = 1500  # of a default run
_SHARE = 0.8  # of a time limit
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

    def margin(self, sampling_error: Array, side: int) -> Array:
        """How far an end of the interval lies from its bound: `side` is -1 below, and 1 above."""
        return Z95 * np.hypot(sampling_error, self.error) + max(-side * self.mean, 0.0)


def is_stated(settings: Settings) -> bool:
    """A stated grid means that grid's price."""
    return bool(settings.steps or settings.substeps or settings.stepping == "euler")


def is_covered(problem: ResolvedTrade, run: Run) -> bool:
    """Whether the substeps leave a bias for the interval to cover."""
    return not (problem.is_stepped_exactly or is_stated(run.plan.settings) or run.leg)


def refined(
    scheme: SomeTradeScheme, run: Run, price: float, width: float
) -> tuple[SomeTradeScheme, StepBias]:
    """The trained scheme on enough substeps for the bias to add little to `width`; and its bias."""
    allowed = max(_BIAS_OF_WIDTH * width, _BIAS_OF_PRICE * price)
    error = max(_ERROR_OF_WIDTH * width, _ERROR_OF_PRICE * price)
    if tolerance := run.plan.settings.tolerance:
        allowed = TOLERANCE_SHARE * tolerance * price / 3
        error = 0.6 * allowed
    for attempt in range(_REFINEMENTS + 1):
        draws, last = scheme.outline.draws, attempt == _REFINEMENTS
        last |= 4 * draws > MAX_SUBSTEPS or run.elapsed() > run.deadline(_SHARE)
        bias = _estimate(scheme, run, error, math.inf if last else allowed)
        if last or abs(bias.mean) - Z95 * bias.error <= allowed:
            break
        factor = np.clip(math.ceil(math.sqrt(abs(bias.mean) / allowed)), 2, _LARGEST_FACTOR)
        model_steps = min(int(factor) * draws, MAX_SUBSTEPS // 2)
        run.plan, weights = dataclasses.replace(run.plan, model_steps=model_steps), scheme.weights()
        scheme = run.scheme(type(scheme), scheme.problem, scheme.times)
        scheme.restore(weights)
    return scheme, bias


def _estimate(scheme: TradeScheme, run: Run, error: float, allowed: float) -> StepBias:
    """Sample until the standard error is `error`, or the bias is plainly above `allowed`."""
    settings, sample = run.plan.settings, _sampler(scheme, run)
    most = scheme.affordable_chunks(_MOST_CHUNKS) * (10 if settings.tolerance else 1)
    most = min(most, (settings.paths or MAX_PATHS) / scheme.chunk_paths)
    chunks, mean, variance, count = 0, 0.0, 0.0, 0
    wanted = math.ceil(min(_PILOT_CHUNKS, most))
    while wanted > chunks:
        found = sample(wanted - chunks, chunks, run.deadline(_SHARE))
        count += found.count
        mean += (float(found.mean) - mean) * found.count / count
        variance += (float(found.variance) - variance) * found.count / count
        bias, chunks = StepBias(mean, math.sqrt(variance / count)), wanted
        if bias.error <= error or abs(mean) - Z95 * bias.error > allowed or run.cut_short:
            break
        needed = 1.1 * chunks * (bias.error / max(error, 1e-300)) ** 2
        wanted = math.ceil(min(needed, 4 * chunks, most))
    return bias


def warn_of_step_bias(scheme: TradeScheme, run: Run, result: Result) -> None:
    """Report the bias beside a result whose interval does not cover it."""
    if (
        scheme.problem.is_stepped_exactly
        or result.expected_life == 0
        or result.step_bias is not None
    ):
        return
    steps = f"The {scheme.outline.draws} time steps add a bias"
    if not (scheme.outline.linear or scheme.linearises):
        result.warnings.append(f"{steps} that the standard error does not cover; raise steps.")
        return
    affordable = math.ceil((run.plan.settings.paths or MAX_PATHS) / scheme.chunk_paths)
    found = _sampler(scheme, run)(min(_REPORT_CHUNKS, affordable), 0, run.deadline(1.0))
    result.step_bias, result.step_bias_std_error = float(found.mean), float(found.error)
    result.warnings.append(
        f"{steps} of about {found.mean:+.2g} (+/- {found.error:.1g}) to the price, which the "
        "standard error and the interval do not cover; raise substeps to shrink it."
    )


def trace(scheme: TradeScheme, run: Run) -> None:
    _sampler(scheme, run)


def _sampler(scheme: TradeScheme, run: Run) -> Callable[[int, int, float], Estimate]:
    """(chunks, the first one's index, deadline) -> the estimate of the bias."""
    halved = scheme.grid.with_halved_substeps()
    name = "step bias", halved.shape.key
    evaluate = scheme.program(name, lambda: _evaluator(scheme, run, halved.shape))
    evaluate.trace(scheme, name, run, halved.numbers)
    return lambda chunks, first, deadline: evaluate(
        run, Stream.STEP_BIAS, chunks, halved.numbers, first=first, deadline=deadline
    )["bias"]


def _evaluator(scheme: Scheme, run: Run, halved: Shape[Traced]) -> Evaluator:
    def bias(xi: Tensor, numbers: Tensor) -> Tensor:
        coarse, fine = scheme.traced(), halved.filled(numbers)
        joined = (xi[::2] + xi[1::2]) * 0.5**0.5
        x0 = coarse.x0[None]
        return 2 * (scheme.estimates(coarse, x0, joined) - scheme.estimates(fine, x0, xi))[:, 0]

    on_noise = compiled(bias)

    def sample(key: Tensor, numbers: Tensor) -> Columns:
        shape = [2 * scheme.outline.draws, scheme.chunk_paths, scheme.outline.noise_dim]
        return {"bias": on_noise(normals(key, shape, scheme.dtype), numbers)}

    return Evaluator(sample, run.cluster)
