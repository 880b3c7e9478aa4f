"""The kernel as the solvers use it: a source of paths, and a measure of the steps' bias."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import RunError
from deepbsde_tf.core.problem import Paths, halved
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.kernel.noise import random_noise, sobol_noise
from deepbsde_tf.desk.kernel.paths import KernelPaths
from deepbsde_tf.desk.kernel.payouts import Payouts, task_paths
from deepbsde_tf.desk.kernel.rows import KernelRows
from deepbsde_tf.desk.pricing.moments import Moments
from deepbsde_tf.solvers.stopping.bias_probes import PILOT_CHUNKS, Probe
from deepbsde_tf.solvers.stopping.path_sources import (
    Wanted,
    kernel_for,
)
from deepbsde_tf.solvers.stopping.problem import Policy
from deepbsde_tf.solvers.stopping.reading import Reader
from deepbsde_tf.solvers.stopping.traced import TracedStopping
from deepbsde_tf.solvers.stopping.walk import Start
from deepbsde_tf.training.evaluation import Estimate
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.streams import Stream
from deepbsde_tf.training.threads import side_by_side

_MOST_WORK = 1.5e10  # see `path_cost`


@kernel_for.register(ResolvedTrade)
class TradeKernel:
    """The `Kernel` of a trade whose market and contract are built in."""

    def __init__(self, trade: ResolvedTrade) -> None:
        self.trade = trade

    def paths(
        self, times: Array, fine: Array, dtype: str, wanted: Wanted, start: Start, joined: bool
    ) -> Callable[..., Paths]:
        trade = self.trade
        noise = random_noise(trade, halved(fine)).joined() if joined else random_noise(trade, fine)
        return KernelPaths(trade, times, fine, dtype, noise, wanted, start)

    def sobol_paths(
        self, times: Array, fine: Array, dtype: str, wanted: Wanted, most: float
    ) -> tuple[Callable[..., Paths], int]:
        source = KernelPaths(self.trade, times, fine, dtype, sobol_noise(self.trade, fine), wanted)
        return source, task_paths(self.trade.path_cost(len(fine) - 1), most)

    def reader(self, template: TracedStopping, dtype: str) -> Reader:
        return KernelRows(template, dtype)

    def bias_probe(self, times: Array, substeps: Array, run: Run, policy: Policy | None) -> Probe:
        return payout_probe(self.trade, times, substeps, run, policy)


def payout_probe(
    problem: ResolvedTrade, times: Array, substeps: Array, run: Run, policy: Policy | None
) -> Probe:
    """By the kernel, on ramps, which change the bias little and take most of its noise away."""
    dtype, halves = run.plan.settings.dtype, halved(substeps)
    noise = sobol_noise(problem, halves)
    fine = Payouts(problem, halves, dtype, noise, policy, smoothing_width=1.0)
    coarse = dataclasses.replace(fine, fine=substeps, noise=noise.joined())
    cost = coarse.cost + fine.cost
    paths = task_paths(PILOT_CHUNKS / 4 * cost)  # so that the pilot is the work of four tasks

    def differences(scramble: int) -> Moments:
        draw = noise.draw(run.numbers(Stream.STEP_BIAS, scramble))
        return Moments.of(scramble, 2 * (coarse.values(draw, paths) - fine.values(draw, paths)))

    def sample(chunks: int, first: int, deadline: float) -> Estimate:
        goes_on, moments = run.until(deadline, "step_bias", chunks), Moments.empty()
        for part in side_by_side(differences, range(first, first + chunks)):
            moments.add(part)
            if not goes_on(len(moments.sums)):
                break
        if not np.isfinite(moments.products).all():
            raise RunError("the estimate of the steps' bias is not finite; use dtype float64")
        means, variance = moments.controlled_means, moments.variance
        if len(means) >= PILOT_CHUNKS:  # enough to tell what Sobol points gain
            variance = means.var(ddof=1) * paths
        return Estimate(means.mean(), np.array(variance), moments.count, np.zeros(0), means)

    on = functools.partial(payout_probe, problem, times, run=run, policy=policy)
    most = max(_MOST_WORK / (cost * paths), 2 * PILOT_CHUNKS)
    return Probe(problem, times, substeps, sample, on, paths, PILOT_CHUNKS, most)
