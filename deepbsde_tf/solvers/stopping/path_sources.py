"""Where a scheme's paths come from: the kernel, or `Walk` in TensorFlow."""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from deepbsde_tf.core.backend import Array, Tensor, tf
from deepbsde_tf.core.problem import Detail, Paths
from deepbsde_tf.solvers.stopping.problem import Policy, StoppingProblem
from deepbsde_tf.solvers.stopping.reading import Reader
from deepbsde_tf.solvers.stopping.traced import TracedStopping
from deepbsde_tf.solvers.stopping.walk import Start
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.scheme import Scheme

Wanted = tuple[str, ...]  # Members of a path's `Detail`.
StoppingScheme = Scheme[StoppingProblem, TracedStopping]
# (key, paths), and for `Start.GIVEN` the starts [time, path, state] too. Paths from
# `Start.DISPERSED` are for training, and come in antithetic pairs.
Source = Callable[..., Paths]

# The `Detail` that the bracket reads.
MOVES = ("innovation", "barrier_hedge", "tail_hedge", "arrivals", "survival")


class Kernel(Protocol):
    """Compiled code outside TensorFlow, for a problem that `fits_kernel`. The desk has one."""

    def paths(
        self, times: Array, fine: Array, dtype: str, wanted: Wanted, start: Start, joined: bool
    ) -> Callable[..., Paths]:
        """Return (key, count, starts) -> random paths on `times`, by the substeps `fine`.

        With `joined`, they share their Brownian motion with the paths on half those substeps.
        """

    def sobol_paths(
        self, times: Array, fine: Array, dtype: str, wanted: Wanted, most: float
    ) -> tuple[Callable[..., Paths], int]:
        """Return (key, count) -> paths on Sobol points, and a count up to `most` that suits it."""

    def reader(self, template: TracedStopping, dtype: str) -> Reader:
        """Return what does the work of `template.on_rows`, on arrays."""

    def bias_probe(self, times: Array, substeps: Array, run: Run, policy: Policy | None) -> Any:
        """Return the `Probe` of the substeps' bias that needs no martingale."""


@functools.singledispatch
def kernel_for(problem: StoppingProblem) -> Kernel:
    """Return the kernel of a problem that `fits_kernel`."""
    raise NotImplementedError


def kernel_paths(
    scheme: StoppingScheme,
    wanted: Wanted,
    start: Start = Start.TODAY,
    fine: Array | None = None,
    joined: bool = False,
) -> Source:
    """Return the kernel's source on the scheme's substeps, or on `fine`. It runs in Python."""
    fine = scheme.grid.fine if fine is None else fine
    kernel = kernel_for(scheme.problem)
    program = kernel.paths(scheme.times, fine, scheme.dtype, wanted, start, joined)

    def paths(key: Tensor, count: int, starts: Tensor = None) -> Paths:
        seed, index = np.asarray(key).tolist()
        return program((seed, index), count, None if starts is None else np.asarray(starts))

    return paths


def walked_paths(
    scheme: StoppingScheme, wanted: tuple[str, ...], start: Start = Start.TODAY
) -> Source:
    def walk(xi: Tensor, starts: Tensor) -> Paths:
        problem = scheme.traced()
        if start is Start.GIVEN:
            found = problem.redraw(starts, xi)
        elif start is Start.DISPERSED:
            found = problem.simulate(problem.dispersed(xi[0]), xi[1:], detail=True)
        else:
            found = problem.simulate(problem.x0[None], xi, detail=True)
        return found._replace(detail=Detail(**{k: getattr(found.detail, k) for k in wanted}))

    on_noise, trains = scheme.function(("walk", wanted, start.name), walk), start is Start.DISPERSED

    def paths(key: Tensor, count: int, starts: Tensor = None) -> Paths:
        xi = scheme.noise(tf.cast(key, tf.int64), count // (1 + trains), int(trains), trains)
        found: Paths = on_noise(xi, starts)
        return found

    return paths
