"""The price of a trade with no early exercise: a mean over scrambled Sobol points.

Each scramble's mean is an unbiased estimate, independent of the others', and their spread gives
the standard error. No network is needed, and nor is TensorFlow.
"""

import dataclasses
import math

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import RunError
from deepbsde_tf.core.limits import MAX_PATHS
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.kernel.native.instructions import GROUP
from deepbsde_tf.desk.kernel.noise import sobol_noise
from deepbsde_tf.desk.kernel.payouts import Payouts, task_paths
from deepbsde_tf.desk.pricing.kernel_sources import payout_probe
from deepbsde_tf.desk.pricing.moments import Moments
from deepbsde_tf.desk.pricing.rare_payoffs import needs_stretching
from deepbsde_tf.solvers.method import Start
from deepbsde_tf.solvers.result import SCRAMBLES, Result
from deepbsde_tf.solvers.stopping import discretisation
from deepbsde_tf.solvers.stopping.bias_probes import Probe
from deepbsde_tf.solvers.stopping.discretisation import StepBias
from deepbsde_tf.solvers.stopping.interval import (
    FINE_WIDTH,
    USUAL_WIDTH,
    judge_width,
    priced,
    reachable,
    rounding,
)
from deepbsde_tf.solvers.stopping.lives import Lives, add_statistics
from deepbsde_tf.training.evaluation import Z95, Estimate
from deepbsde_tf.training.plan import Plan
from deepbsde_tf.training.run import SAMPLING_ENDS, Run
from deepbsde_tf.training.streams import Stream
from deepbsde_tf.training.threads import side_by_side

_STUDENT = 2.0395  # the 97.5% quantile of t, with one degree fewer than the scrambles
_TASK_POINTS = 2**14
# A default run aims at `FINE_WIDTH` with the first work, and at `USUAL_WIDTH` with the second.
_LITTLE_WORK, _MUCH_WORK = 1.5e8, 2e10
_LEAST_SIZE = 0.25  # of one path's standard deviation
_SKEWED = 3.9  # A payout whose deviation is so many times its mean may come from rare paths.
_GROWTH = 4  # the error usually falls faster than is foreseen, so a sample grows in steps


class _Sample:
    """Sums over the first `points` of every scramble."""

    def __init__(self, problem: ResolvedTrade, fine: Array, run: Run, stretched: bool) -> None:
        noise = sobol_noise(problem, fine, stretched)
        self.payouts = Payouts(problem, fine, run.plan.settings.dtype, noise)
        self.run, self.points, self.moments = run, 0, Moments.empty()
        self.cost = SCRAMBLES * self.payouts.cost  # of one more point in each
        self.most = GROUP * math.ceil((run.plan.settings.paths or MAX_PATHS) / SCRAMBLES / GROUP)
        self.grow(task_paths(self.cost))

    def grow(self, points: int) -> None:
        payouts, run, points = self.payouts, self.run, min(points, self.most)
        size = task_paths(payouts.cost, _TASK_POINTS)
        goes_on = run.until(run.deadline(SAMPLING_ENDS), "price", points)

        def summed(task: tuple[int, int]) -> Moments:
            first, scramble = task
            draw = payouts.noise.draw(run.numbers(Stream.PRICE, scramble), first)
            return Moments.of(scramble, payouts.values(draw, min(size, points - first)))

        tasks = ((at, k) for at in range(self.points, points, size) for k in range(SCRAMBLES))
        for done, moments in enumerate(side_by_side(summed, tasks), start=1):
            self.moments.add(moments)
            if done % SCRAMBLES == 0:
                self.points = self.moments.count // SCRAMBLES
                if self.points < points and not goes_on(self.points):
                    break
        if not np.isfinite(self.moments.products).all():
            raise RunError(
                "the estimate of the price is not finite. Use more steps or dtype float64, and "
                "check that the payoff is finite on every path"
            )

    @property
    def size(self) -> float:
        """What a width is a share of: the price, unless gains and losses may cancel in it."""
        settings, price = self.run.plan.settings, abs(float(self.moments.controlled_means.mean()))
        if self.payouts.trade.never_negative or settings.tolerance:
            return price
        return max(price, _LEAST_SIZE * self.moments.variance**0.5)

    def points_for(self, width: float) -> float:
        """To bring the sampling's part of the interval to `width`, at Monte Carlo's slower rate."""
        error = self.moments.controlled_means.std(ddof=1) / SCRAMBLES**0.5
        if width <= 0:  # nothing has been paid so far
            return _LITTLE_WORK / self.cost
        return float(self.points * (2 * _STUDENT * error / width) ** 2)

    def estimate(self) -> Estimate:
        means = self.moments.controlled_means[:, None]
        squares = np.square(means - means.mean())
        carriers = squares.sum(0) ** 2 / np.maximum(np.sum(squares**2, axis=0), 1e-300)
        variance = means.var(axis=0, ddof=1) * self.points
        return Estimate(
            means.mean(0), variance, self.moments.count, carriers, means, _STUDENT / Z95
        )


def _power_below(number: float) -> int:
    return int(2 ** math.floor(math.log2(number)))


def price(
    problem: ResolvedTrade, times: Array, run: Run, start: Start | None
) -> tuple[Result, Plan, Payouts]:
    """With the plan of the substeps that it took in the end, and the payouts on those."""
    plan, bias = run.plan, None

    def probe(model_steps: int) -> Probe:
        fine = problem.with_substeps(times, model_steps)
        return payout_probe(problem, times, fine, run, None)

    fine = problem.with_substeps(times, plan.model_steps)
    sample = _Sample(problem, fine, run, stretched=False)
    is_skewed = sample.moments.variance >= (_SKEWED * sample.size) ** 2
    may_be_rare = is_skewed or problem.contract.may_hide_a_tail
    if stretched := may_be_rare and needs_stretching(problem, fine, run):
        sample = _Sample(problem, fine, run, stretched)
    if discretisation.is_covered(problem, run):
        size = sample.size
        steps, bias = discretisation.refine(probe, run, size, USUAL_WIDTH * size, start)
        if steps != plan.model_steps:
            plan = dataclasses.replace(plan, model_steps=steps)
            sample = _Sample(problem, problem.with_substeps(times, steps), run, stretched)
    while (wanted := _wanted_points(sample, bias)) > sample.points and not run.cut_short:
        unit = max(_power_below(wanted) // 4, GROUP)  # Sobol points are even in such runs
        sample.grow(min(unit * math.ceil(wanted / unit), _GROWTH * sample.points))
    result, _ = priced(problem, plan.settings.dtype, {"policy": sample.estimate()}, bias)
    result.variance = sample.moments.variance
    add_statistics(result, Lives(problem, times, plan))
    if bias is None and not problem.is_stepped_exactly:
        discretisation.report(probe(plan.model_steps), run, result)
    judge_width(result, run)
    return result, plan, sample.payouts


def _goal(sample: _Sample, bias: StepBias | None) -> float:
    """The width that sampling may have. Under a tolerance it is what the bias leaves."""
    settings, size = sample.run.plan.settings, sample.size
    if not (settings.tolerance and reachable(settings.tolerance, settings.dtype)):
        return USUAL_WIDTH * size
    bias = bias or StepBias()
    room = 0.995 * (settings.tolerance - 2 * rounding(settings.dtype)) * size - abs(bias.mean)
    left = max(room, 0.0) ** 2 - (2 * Z95 * bias.error) ** 2
    return math.sqrt(max(left, (0.3 * settings.tolerance * size) ** 2))


def _wanted_points(sample: _Sample, bias: StepBias | None) -> float:
    settings = sample.run.plan.settings
    if settings.paths:
        return sample.most
    needed = sample.points_for(_goal(sample, bias))
    if reachable(settings.tolerance, settings.dtype):
        return min(needed, sample.most)
    fine = min(sample.points_for(FINE_WIDTH * sample.size), _LITTLE_WORK / sample.cost)
    return min(max(fine, min(needed, _MUCH_WORK / sample.cost)), sample.most)
