"""Samples of 2 (P_h - P_{h/2}), with one policy and one Brownian path on both grids."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np

from deepbsde_tf._backend import Array, Tensor, compiled
from deepbsde_tf.engine.evaluation import Estimate, Evaluator
from deepbsde_tf.engine.run import Run
from deepbsde_tf.engine.scheme import Columns, Scheme
from deepbsde_tf.engine.streams import Stream, normals
from deepbsde_tf.methods.policy import PolicyScheme, TradeScheme
from deepbsde_tf.methods.sweep.control import Moments
from deepbsde_tf.methods.sweep.sweeps import Sweep, side_by_side
from deepbsde_tf.reuse.shapes import Shape
from deepbsde_tf.simulation.resolved import ResolvedTrade
from deepbsde_tf.stages import Traced, halved

_PILOT_CHUNKS = 16
_FIRST_WORK, _MOST_WORK = 1e8, 2e9  # of a sweep; see `path_cost`
_MOST_CHUNKS = 1500  # of a default run
_COARSER, _LARGEST_SHARE = 4, 0.6  # of longer steps; and of their bias, for them to be of use


@dataclass(frozen=True)
class Probe:
    """What measures the bias of the substeps `fine`."""

    problem: ResolvedTrade
    times: Array
    fine: Array
    sample: Callable[[int, int, float], Estimate]  # (chunks, the first one's index, deadline)
    on: Callable[[Array], "Probe"]  # the same measure of other substeps
    chunk_paths: int
    fewest: int  # chunks
    most: float

    @property
    def draws(self) -> int:
        return len(self.fine) - 1

    def from_longer_steps(self, model_steps: int) -> "Probe | None":
        """The bias of steps up to four times as long, scaled down as one of first order is.

        The noise shrinks by the same factor. None if the trade's dates leave no such steps, or if
        a barrier is watched always: beside one, the bias falls more slowly.
        """
        fewer = max(model_steps, self.problem.default_model_steps()) // _COARSER
        coarse = self.problem.with_substeps(self.times, fewer)
        share = float(np.sum(np.diff(self.fine) ** 2) / np.sum(np.diff(coarse) ** 2))
        if share > _LARGEST_SHARE or self.problem.contract.monitors_continuously:
            return None
        probe = self.on(coarse)

        def sample(chunks: int, first: int, deadline: float) -> Estimate:
            found = probe.sample(chunks, first, deadline)
            return dataclasses.replace(
                found, mean=share * found.mean, variance=share**2 * found.variance
            )

        return dataclasses.replace(probe, fine=self.fine, sample=sample)


def swept_probe(coarse: Sweep, times: Array, run: Run, effort: float = 1.0) -> Probe:
    """On ramps, which change the bias little and take most of the noise out of it."""
    fine = coarse.on(halved(coarse.fine), run.cache)

    def differences(scramble: int) -> Moments:
        xi = next(fine.chunks(run.plan.settings.seed, Stream.STEP_BIAS, scramble))
        joined = (xi[::2] + xi[1::2]) * 0.5**0.5
        return Moments.of(2 * (coarse.values(joined, blur=1.0) - fine.values(xi, blur=1.0))[None])

    def sample(chunks: int, first: int, deadline: float) -> Estimate:
        goes_on = run.until(deadline, "step_bias", chunks)
        parts = side_by_side(differences, range(first, first + chunks), goes_on)
        pooled = functools.reduce(operator.add, parts)
        by_chunk = dataclasses.replace(pooled, means=np.concatenate([p.means for p in parts]))
        means, variance = by_chunk.controlled_means, by_chunk.variance
        if len(means) >= _PILOT_CHUNKS:  # enough to tell what Sobol points gain
            variance = means.var(ddof=1) * coarse.paths
        return Estimate(means.mean(), np.array(variance), pooled.count, np.zeros(0), means)

    def on(substeps: Array) -> Probe:
        return swept_probe(coarse.on(substeps, run.cache), times, run, effort)

    cost = 3 * coarse.chunk_cost
    fewest = int(np.clip(_FIRST_WORK / cost, 2, _PILOT_CHUNKS))
    most = max(effort * _MOST_WORK / cost, 2 * fewest)
    return Probe(coarse.problem, times, coarse.fine, sample, on, coarse.paths, fewest, most)


def probe_of(scheme: TradeScheme, run: Run) -> Probe:
    if run.plan.padded:
        sweep = Sweep.following(cast(PolicyScheme, scheme), run.cache)
        return swept_probe(sweep, scheme.times, run)
    return _hedged_probe(scheme, run, scheme.grid.fine)


def _hedged_probe(scheme: TradeScheme, run: Run, substeps: Array) -> Probe:
    """By the scheme's own estimate, with its martingale."""
    coarse, fine = map(scheme.grid.with_substeps, (substeps, halved(substeps)))
    name, numbers = ("step bias", coarse.shape.key, fine.shape.key), (coarse.numbers, fine.numbers)
    shapes = coarse.shape, fine.shape
    evaluate = scheme.program(name, lambda: _evaluator(scheme, run, shapes, fine.draws))
    evaluate.trace(scheme, name, run, *numbers)

    def sample(chunks: int, first: int, deadline: float) -> Estimate:
        found = evaluate(run, Stream.STEP_BIAS, chunks, *numbers, first=first, deadline=deadline)
        return found["bias"]

    on = functools.partial(_hedged_probe, scheme, run)
    most = scheme.affordable_chunks(_MOST_CHUNKS) * scheme.grid.draws / coarse.draws
    problem, paths = scheme.problem, scheme.chunk_paths
    return Probe(problem, scheme.times, substeps, sample, on, paths, _PILOT_CHUNKS, most)


def _evaluator(
    scheme: Scheme, run: Run, shapes: tuple[Shape[Traced], Shape[Traced]], draws: int
) -> Evaluator:
    def bias(xi: Tensor, *numbers: Tensor) -> Tensor:
        coarse, fine = (shape.filled(each) for shape, each in zip(shapes, numbers, strict=True))
        joined = (xi[::2] + xi[1::2]) * 0.5**0.5
        x0 = coarse.x0[None]
        return 2 * (scheme.estimates(coarse, x0, joined) - scheme.estimates(fine, x0, xi))[:, 0]

    on_noise = compiled(bias)

    def sample(key: Tensor, *numbers: Tensor) -> Columns:
        shape = [draws, scheme.chunk_paths, scheme.outline.noise_dim]
        return {"bias": on_noise(normals(key, shape, scheme.dtype), *numbers)}

    return Evaluator(sample, run.cluster)
