"""The price of a trade in which nobody decides anything: a mean over scrambled Sobol points.

Each scramble's mean is an unbiased estimate, independent of the others', and their spread gives
the standard error. No network is needed, so none is trained unless that is the faster way.
"""

import math
from typing import NamedTuple

import numpy as np

from deepbsde_tf._backend import Array
from deepbsde_tf.engine.evaluation import THREADS, Z95
from deepbsde_tf.engine.run import Run
from deepbsde_tf.engine.sobol import Scramble
from deepbsde_tf.engine.streams import Stream
from deepbsde_tf.errors import RunError
from deepbsde_tf.limits import MAX_PATHS
from deepbsde_tf.methods import discretisation
from deepbsde_tf.methods.bias_probes import Probe, swept_probe
from deepbsde_tf.methods.discretisation import StepBias
from deepbsde_tf.methods.method import Start
from deepbsde_tf.methods.policy_pricing import add_statistics, judge_width, reachable, rounding
from deepbsde_tf.methods.result import Result
from deepbsde_tf.methods.sweep.control import Moments
from deepbsde_tf.methods.sweep.sweeps import Sweep, Swept, side_by_side
from deepbsde_tf.simulation.resolved import ResolvedTrade

_SCRAMBLES, _STUDENT = 32, 2.0395  # and the 97.5% quantile of t, with one degree fewer
_ROUND = 32  # chunks whose points are drawn together
_FIRST_CHUNKS, _FIRST_WORK = (4, 32), 5e7
# A default run aims at the first width, as a share of the price, with the first work (see
# `path_cost`), and at the second with the second, which is about that of training.
_FINE_WIDTH, _USUAL_WIDTH = 1e-4, 4.5e-4
_LITTLE_WORK, _TRAINING_WORK = 1.5e8, 2.5e9
_GROWTH = 4
# Where training would cut the variance by less than this, the work is so many times the second.
_LEAST_GAIN, _UNHEDGED_EFFORT = 20.0, 16.0
_SUBSTEPS_A_DATE = 4  # with more, a martingale costs a path little and saves many paths
_SAMPLING_SHARE = 0.85  # of a time limit


class Untrained(NamedTuple):
    sweep: Sweep
    result: Result


class _Sample:
    """Sums that grow a chunk at a time. A chunk holds the next points of every scramble."""

    def __init__(self, sweep: Sweep, run: Run) -> None:
        self.sweep, self.run, self.chunks = sweep, run, 0
        seeds = ((run.plan.settings.seed, Stream.PRICE, index) for index in range(_SCRAMBLES))
        self._scrambles = [Scramble(sweep.bridge, seed) for seed in seeds]
        self._moments = Moments(np.zeros((_SCRAMBLES, 2)), np.zeros((2, 2)), 0)
        self._shares = np.zeros(1)
        first = np.clip(_FIRST_WORK / sweep.chunk_cost, *_FIRST_CHUNKS)
        self.grow(min(2 ** int(math.log2(first)), self.stated_chunks))

    @property
    def stated_chunks(self) -> int:
        return math.ceil((self.run.plan.settings.paths or MAX_PATHS) / self.sweep.paths)

    def grow(self, chunks: int) -> None:
        sweep, run = self.sweep, self.run
        goes_on = run.until(run.deadline(_SAMPLING_SHARE), "price", chunks)

        def swept(first: int, points: Array) -> Swept:
            return sweep.sample(
                points.reshape(len(points), sweep.paths, -1), run.key(Stream.PRICE, first)
            )

        most = THREADS * math.ceil(min(_ROUND / THREADS, _FIRST_WORK / sweep.chunk_cost))
        while self.chunks < chunks and (not self.chunks or goes_on(self.chunks)):
            count, each = min(most, chunks - self.chunks), sweep.paths // _SCRAMBLES
            drawn = [
                points.take(count * each).reshape(count, each, -1) for points in self._scrambles
            ]
            size, points = math.ceil(count / THREADS), np.stack(drawn, axis=1)
            tasks = [(self.chunks + at, points[at : at + size]) for at in range(0, count, size)]
            for values, shares in side_by_side(lambda task: swept(*task), tasks):
                by_scramble = values.reshape(len(values), 2, _SCRAMBLES, -1).transpose(2, 1, 0, 3)
                self._moments += Moments.of(by_scramble.reshape(_SCRAMBLES, 2, -1))
                self._shares = self._shares + shares
            self.chunks += count
        if not np.isfinite(self._moments.products).all():
            raise RunError(
                "the estimate of the price is not finite. Use more steps or dtype float64, and "
                "check that the payoff is finite on every path"
            )

    @property
    def means(self) -> Array:
        return self._moments.controlled_means

    @property
    def price(self) -> float:
        return float(self.means.mean())

    @property
    def error(self) -> float:
        return float(self.means.std(ddof=1)) / _SCRAMBLES**0.5

    def chunks_for(self, width: float) -> float:
        """To bring the sampling's part of the interval to `width`, at Monte Carlo's slower rate."""
        return self.chunks * (2 * _STUDENT * self.error / width) ** 2 if width > 0 else math.inf

    def result(self, times: Array, bias: StepBias | None) -> Result:
        problem, price, error = self.sweep.problem, self.price, self.error
        covered, rounded = bias or StepBias(), rounding(self.sweep.dtype) * abs(price)
        low, high = (
            price + side * float(covered.margin(np.array(error * _STUDENT / Z95), side) + rounded)
            for side in (-1, 1)
        )
        low = max(low, 0.0) if problem.never_negative else low
        result = Result(
            price=price, std_error=error, lower=price, upper=price, interval=(low, high)
        )
        result.lower_std_error = result.upper_std_error = error
        result.variance = self._moments.variance
        result.paths, result.chunk_means = self.chunks * self.sweep.paths, self.means
        if bias is not None:
            result.step_bias, result.step_bias_std_error = bias.mean, bias.error
        add_statistics(
            result, problem, times, self.sweep.statistics(self._shares / self.chunks, times)
        )
        return result


def price(problem: ResolvedTrade, times: Array, run: Run, start: Start | None) -> Untrained | None:
    """None where training pays, as it does if a few paths make up the price."""
    planned, covers_bias = run.plan, discretisation.is_covered(problem, run)
    sample, bias = _Sample(Sweep.planned(problem, times, run), run), None
    may_train, effort = not (start and start.untrained and start.is_scenario), 1.0
    if may_train and covers_bias and _training_would_fail(sample, times):
        may_train, effort = False, _UNHEDGED_EFFORT
    if covers_bias and not (may_train and _training_pays(sample, None)):
        steps, size = run.plan.model_steps, abs(sample.price)

        def probe() -> Probe:
            return swept_probe(Sweep.planned(problem, times, run), times, run, max(effort / 2, 1))

        bias = discretisation.refine(probe, run, size, _USUAL_WIDTH * size, start)
        if run.plan.model_steps != steps:
            sample = _Sample(Sweep.planned(problem, times, run), run)
    while True:
        if may_train and _training_pays(sample, bias):
            run.plan = planned
            return None
        wanted = _wanted_chunks(sample, bias, effort)
        if wanted <= sample.chunks or run.cut_short:
            break
        more = _ROUND * math.ceil(wanted / _ROUND) if wanted > 4 * _ROUND else math.ceil(wanted)
        sample.grow(min(more, _GROWTH * sample.chunks, sample.stated_chunks))
    result = sample.result(times, bias)
    if not (covers_bias or problem.is_stepped_exactly):
        discretisation.report(swept_probe(sample.sweep, times, run), run, result)
    judge_width(result, run)
    return Untrained(sample.sweep, result)


def _goal(sample: _Sample, bias: StepBias | None) -> float:
    """The width that sampling may have. Under a tolerance it is what the bias leaves."""
    settings, size = sample.run.plan.settings, abs(sample.price)
    if not (settings.tolerance and reachable(settings.tolerance, settings.dtype)):
        return _USUAL_WIDTH * size
    bias = bias or StepBias()
    room = 0.995 * (settings.tolerance - 2 * rounding(settings.dtype)) * size - abs(bias.mean)
    left = max(room, 0.0) ** 2 - (2 * Z95 * bias.error) ** 2
    return math.sqrt(max(left, (0.3 * settings.tolerance * size) ** 2))


def _wanted_chunks(sample: _Sample, bias: StepBias | None, effort: float) -> float:
    settings, cost = sample.run.plan.settings, sample.sweep.chunk_cost
    if settings.paths:
        return sample.stated_chunks
    needed = sample.chunks_for(_goal(sample, bias))
    if reachable(settings.tolerance, settings.dtype):
        return min(needed, sample.stated_chunks)
    fine = min(sample.chunks_for(_FINE_WIDTH * abs(sample.price)), _LITTLE_WORK / cost)
    return max(fine, min(needed, effort * _TRAINING_WORK / cost))


def _training_would_fail(sample: _Sample, times: Array) -> bool:
    """Whether training is called for, and would take little of the variance away.

    What halving the steps changes on one Brownian path, a period's martingale cannot see.
    """
    if not (sample.sweep.problem.market.grids_drift_apart() and _training_pays(sample, None)):
        return False
    probe = swept_probe(sample.sweep, times, sample.run)
    unseen = float(probe.sample(probe.fewest, 0, math.inf).variance) / 4
    return sample.error**2 * sample.chunks * sample.sweep.paths < _LEAST_GAIN * unseen


def _training_pays(sample: _Sample, bias: StepBias | None) -> bool:
    """A martingale hedges a smooth payoff well, but hardly beats Sobol points across jumps."""
    sweep, problem = sample.sweep, sample.sweep.problem
    if sample.price == 0 or sample.run.cut_short:
        return sample.price == 0
    if problem.contract.jumps and sweep.steps <= _SUBSTEPS_A_DATE * len(problem.key_dates):
        return False
    goal = _goal(sample, bias)
    if bias is not None and Z95 * bias.error > max(goal, _USUAL_WIDTH * abs(sample.price)):
        return True
    # The error usually falls faster than is foreseen, so a small sample gets the benefit of doubt.
    allowance = _GROWTH if sample.chunks * sweep.chunk_cost < _FIRST_WORK else 1.5
    return sample.chunks_for(goal) * sweep.chunk_cost > allowance * _TRAINING_WORK
