"""Samples of 2 (P_h - P_{h/2}), with one policy and one Brownian path on both grids."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np

from deepbsde_tf.core.backend import Array, Tensor, compiled
from deepbsde_tf.core.problem import Traced, halved
from deepbsde_tf.core.reuse.shapes import Shape
from deepbsde_tf.solvers.method import COARSER, USUAL_CHUNKS
from deepbsde_tf.solvers.stopping.path_sources import (
    MOVES,
    StoppingScheme,
    kernel_for,
    kernel_paths,
)
from deepbsde_tf.solvers.stopping.policy import PolicyScheme
from deepbsde_tf.solvers.stopping.problem import StoppingProblem
from deepbsde_tf.solvers.stopping.reading import seen
from deepbsde_tf.solvers.stopping.walk import Start
from deepbsde_tf.training.evaluation import Estimate, Evaluator
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.scheme import Columns, Scheme
from deepbsde_tf.training.streams import Stream, normals

PILOT_CHUNKS = 16
_LARGEST_SHARE = 0.6  # of the bias of longer steps, for them to be of use


@dataclass(frozen=True)
class Probe:
    """What measures the bias of the substeps `fine`."""

    problem: StoppingProblem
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
        a barrier is monitored continuously: beside one, the bias falls more slowly.
        """
        fewer = max(model_steps, self.problem.default_model_steps()) // COARSER
        coarse = self.problem.with_substeps(self.times, fewer)
        share = float(np.sum(np.diff(self.fine) ** 2) / np.sum(np.diff(coarse) ** 2))
        if share > _LARGEST_SHARE or self.problem.claim.monitors_continuously:
            return None
        probe = self.on(coarse)

        def sample(chunks: int, first: int, deadline: float) -> Estimate:
            found = probe.sample(chunks, first, deadline)
            return dataclasses.replace(
                found, mean=share * found.mean, variance=share**2 * found.variance
            )

        return dataclasses.replace(probe, fine=self.fine, sample=sample)


def probe_of(scheme: StoppingScheme, run: Run) -> Probe:
    """Without a martingale, a path whose decision differs between the grids is mostly noise."""
    problem = scheme.problem
    if scheme.architecture.uses_kernel_paths and (problem.claim.jumps or not problem.has_choice):
        policy = cast(PolicyScheme, scheme).policy()
        return cast(
            Probe, kernel_for(problem).bias_probe(scheme.times, scheme.grid.fine, run, policy)
        )
    return _hedged_probe(scheme, run, scheme.grid.fine)


def _hedged_probe(scheme: StoppingScheme, run: Run, substeps: Array) -> Probe:
    """By the scheme's own estimate, with its martingale."""
    evaluate, numbers = (_on_kernel_paths if scheme.architecture.uses_kernel_paths else _walked)(
        scheme, run, substeps
    )

    def sample(chunks: int, first: int, deadline: float) -> Estimate:
        found = evaluate(run, Stream.STEP_BIAS, chunks, *numbers, first=first, deadline=deadline)
        return found["bias"]

    on = functools.partial(_hedged_probe, scheme, run)
    most = scheme.affordable_chunks(USUAL_CHUNKS) * scheme.grid.draws / (len(substeps) - 1)
    problem, paths = scheme.problem, scheme.chunk_paths
    return Probe(problem, scheme.times, substeps, sample, on, paths, PILOT_CHUNKS, most)


def _on_kernel_paths(
    scheme: StoppingScheme, run: Run, substeps: Array
) -> tuple[Evaluator, list[Array]]:
    learned, grids = cast(PolicyScheme, scheme), [(substeps, True), (halved(substeps), False)]
    sources = [kernel_paths(scheme, MOVES, Start.TODAY, *grid) for grid in grids]
    values = scheme.function("values", lambda read: learned.values_of(scheme.traced(), read)[:, 0])

    def sample(key: Tensor) -> Columns:
        drawn = (learned.reading(seen, source(key, scheme.chunk_paths)) for source in sources)
        coarse, fine = (values(learned.narrowed(each)) for each in drawn)
        return {"bias": 2 * (coarse - fine)}

    return Evaluator(sample, run.cluster, uses_kernel_paths=True), []


def _walked(scheme: StoppingScheme, run: Run, substeps: Array) -> tuple[Evaluator, list[Array]]:
    """With the numbers of both grids, which it takes."""
    coarse, fine = map(scheme.grid.with_substeps, (substeps, halved(substeps)))
    name, numbers = ("step bias", coarse.shape.key, fine.shape.key), [coarse.numbers, fine.numbers]
    shapes = coarse.shape, fine.shape
    evaluate = scheme.program(name, lambda: _evaluator(scheme, run, shapes, fine.draws))
    evaluate.trace(scheme, name, run, *numbers)
    return evaluate, numbers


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
        shape = [draws, scheme.chunk_paths, scheme.outline.random_dim]
        return {"bias": on_noise(normals(key, shape, scheme.dtype), *numbers)}

    return Evaluator(sample, run.cluster)
