"""The one evaluation loop: means and standard errors over fresh paths, in flat memory."""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from deepbsde_tf.core.backend import Array, Tensor, graph, tf
from deepbsde_tf.core.errors import RunError
from deepbsde_tf.training.cluster import Cluster
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.scheme import Columns, Scheme
from deepbsde_tf.training.streams import Stream
from deepbsde_tf.training.threads import cores, side_by_side

Z95 = 1.959964
_FEWEST_TAIL_PATHS = 4  # With fewer paths making up the variance, most of it is unseen.
_THREADS = 2  # XLA keeps a second core busy less well than a second chunk does
_KEPT_SIZE, _KEPT_CALLS = 100, 10_000  # of `chunk_means`
_WAVE = 4  # calls between looks at the clock


@dataclass(frozen=True)
class Estimate:
    """A sample mean with the sample's variance and size."""

    mean: Array
    variance: Array
    count: int
    effective_tail_count: Array  # about how many draws make up the variance: n / kurtosis
    chunk_means: Array  # [call, ...], of the first calls; empty for a wide column
    widening: float = 1.0  # of a normal interval, if the error is known from few groups of paths

    @property
    def error(self) -> Array:
        return np.sqrt(self.variance / self.count)

    def joined(self, other: "Estimate") -> "Estimate":
        """Return the estimate from both of two independent samples."""
        sums = (a + b for a, b in zip(self._sums(), other._sums(), strict=True))
        return _estimate("the sample", [*self.chunk_means, *other.chunk_means], *sums)

    def _sums(self) -> tuple[Array, ...]:
        """Return the `_powers` of the sample."""
        count, tails = np.array(self.count), self.effective_tail_count
        squares = (count - 1) * self.variance + count * self.mean**2
        fourth = np.square(count * self.variance) / np.where(tails > 0, tails, np.inf)
        return count, count * self.mean, squares, fourth


class Evaluator:
    """Averages `sample(key, *arguments)`, whose columns have one independent draw in each row.

    A sampler that `uses_kernel_paths` runs in Python, and sees to its own compiling.
    """

    def __init__(
        self, sample: Callable[..., Columns], cluster: Cluster, uses_kernel_paths: bool = False
    ) -> None:
        self.cluster, self._in_python, self._traced = cluster, uses_kernel_paths, False
        if uses_kernel_paths:
            powers = graph(_powers)
            self._sums = lambda *given: powers(sample(*given))
        else:
            self._sums = cluster.summed(
                lambda key, *given: _powers(sample(key + cluster.replica() * [0, 1], *given))
            )

    def trace(self, scheme: Scheme, name: Hashable, run: Run, *arguments: Any) -> None:
        """Trace now, as `scheme.trace` does, so that `run.compile_ahead` can compile."""
        if not self._traced and not self.cluster.distributed:
            tensors = [run.key(Stream.DIAGNOSIS), *map(tf.constant, arguments)]
            self._sums = self._sums if self._in_python else scheme.trace(name, self._sums, tensors)
            run.uncompiled.append(lambda: self._sums(*tensors))
        self._traced = True

    def __call__(
        self,
        run: Run,
        stream: Stream,
        chunks: int,
        *arguments: Any,
        first: int = 0,
        deadline: float = math.inf,
    ) -> dict[str, Estimate]:
        """Estimates from `chunks` calls of the sampler, or from those done by `deadline`."""
        replicas = self.cluster.replicas
        keys = range(first, first + chunks, replicas)
        tensors = [tf.constant(argument) for argument in arguments]
        totals: dict[str, list[Array]] = {}
        means: dict[str, list[Array]] = {}
        for done, sums in enumerate(self._calls(run, stream, keys, tensors, deadline), start=1):
            for name, parts in sums.items():
                parts, previous = [part.numpy() for part in parts], totals.get(name, [0.0] * 4)
                totals[name] = [a + b for a, b in zip(previous, parts, strict=True)]
                if parts[1].size <= _KEPT_SIZE and done <= _KEPT_CALLS:
                    means.setdefault(name, []).append(parts[1] / parts[0])
            run.progress(stream.name.lower(), done, len(keys))
        return {
            name: _estimate(name, means.get(name, []), *parts) for name, parts in totals.items()
        }

    def _calls(
        self, run: Run, stream: Stream, keys: range, arguments: list[Tensor], deadline: float
    ) -> Iterator[Any]:
        def call(index: int) -> Any:
            return self._sums(run.key(stream, index), *arguments)

        yield call(keys[0])  # traces and compiles, before threads could each do so
        # Collectives must be issued in one order on every worker.
        alone, rest = self.cluster.distributed, keys[1:]
        threads = cores() if self._in_python else _THREADS
        for done, sums in enumerate(
            map(call, rest) if alone else side_by_side(call, rest, threads)
        ):
            yield sums
            if (done + 1) % _WAVE == 0 and done + 1 < len(rest) and run.elapsed() > deadline:
                run.cut_short = True
                return


def _powers(columns: Columns) -> dict[str, tuple[Tensor, ...]]:
    """Each column's count, and the sums of its first, second and centred fourth powers."""
    totals = {}
    for name, column in columns.items():
        rows = tf.cast(column, tf.float64)
        count = tf.cast(tf.shape(rows)[0], tf.float64)
        fourth = tf.square(tf.square(rows - tf.reduce_mean(rows, 0)))
        totals[name] = (count, *(tf.reduce_sum(power, 0) for power in (rows, rows * rows, fourth)))
    return totals


def _estimate(
    name: str, means: list[Array], count: Array, total: Array, squares: Array, fourth: Array
) -> Estimate:
    if not np.isfinite(squares).all():
        raise RunError(
            f"the estimate of '{name}' is not finite. Lower learning_rate, use more steps or dtype "
            "float64, and check that the payoff or equation is finite on every path"
        )
    variance = np.maximum(squares - total * total / count, 0) / max(int(count) - 1, 1)
    carriers = np.square(count * variance) / np.where(fourth > 0, fourth, np.inf)
    return Estimate(total / count, variance, int(count), carriers, np.array(means))


def sampling_warnings(estimate: Estimate, index: int) -> list[str]:
    """Warn of a sample in which nothing was paid, or whose variance is mostly unseen."""
    mean, error = estimate.mean[index], estimate.error[index]
    if mean == 0 and error == 0:
        return [
            f"None of the {estimate.count:,} paths paid anything. A payoff too rare for them is "
            "not in the price or its error; raise paths if one could be large."
        ]
    if estimate.effective_tail_count[index] < _FEWEST_TAIL_PATHS and error > 1e-4 * abs(mean):
        return [
            "The sample is heavy-tailed: a few paths make up its variance, so the standard error "
            "and the interval may be too small. Raise paths, and compare seeds."
        ]
    return []
