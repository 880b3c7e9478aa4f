"""The state of one solver run: its plan, clock, history and checkpoint."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import TypeVar

from deepbsde_tf.core.backend import Array, Tensor
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.core.reuse.pool import Cache
from deepbsde_tf.core.terminal import Progress
from deepbsde_tf.training.checkpoint import Checkpoint
from deepbsde_tf.training.cluster import Cluster
from deepbsde_tf.training.plan import Plan
from deepbsde_tf.training.scheme import Scheme
from deepbsde_tf.training.streams import Key, Stream, key_numbers, random_key

SomeScheme = TypeVar("SomeScheme", bound=Scheme)

# The shares of a time limit by which each must end. Greeks have the rest.
TRAINING_ENDS, PILOTS_END, SAMPLING_ENDS = 0.65, 0.75, 0.85


@dataclass
class Run:
    """What the training and evaluation loops share."""

    plan: Plan
    cluster: Cluster
    checkpoint: Checkpoint
    progress: Progress
    cache: Cache = field(default_factory=Cache)
    trace_risk: Callable[[Scheme], None] = lambda scheme: None  # what will follow the price
    uncompiled: list[Callable[[], object]] = field(default_factory=list)
    leg: int = 0  # which of the grids or schedules of an extrapolation this is
    effort: int = 0  # how often the work has been raised to meet a tolerance
    cut_short: bool = False  # the time limit has cut something short
    started: float = field(default_factory=time.perf_counter)
    history: dict[str, list[float]] = field(default_factory=dict)

    def scheme(
        self, kind: type[SomeScheme], problem: Problem, times: Array, plan: Plan | None = None
    ) -> SomeScheme:
        """A scheme for the problem on `times`, with compiled code from an earlier run if any."""
        plan = plan or self.plan
        grid = problem.on_grid(
            times, plan.model_steps, plan.settings.dtype, plan.architecture.uses_kernel_paths
        )
        with self.cluster.scope():
            return kind.of(grid, plan, None if self.cluster.distributed else self.cache)

    def compile_ahead(self) -> None:
        """Compile the later stages on another thread, while this one trains.

        All tracing must be over by now. TensorFlow names functions by a count of its tensors,
        and the compile cache finds those that it keeps no trace of only by the same names.
        """
        calls, self.uncompiled = self.uncompiled, []
        if calls:
            compiler = ThreadPoolExecutor(1)
            for call in calls:  # an error is met again, and reported, when the stage really runs
                compiler.submit(call)
            compiler.shutdown(wait=False)

    def key(self, stream: Stream, index: int = 0) -> Tensor:
        return random_key(self.plan.settings.seed, stream, index, self.leg)

    def numbers(self, stream: Stream, index: int = 0) -> Key:
        """The same key, for the kernel."""
        return key_numbers(self.plan.settings.seed, stream, index, self.leg)

    def elapsed(self) -> float:
        """Seconds since the start; the same on every worker if there is a limit to meet."""
        seconds = time.perf_counter() - self.started
        return self.cluster.agree(seconds) if self.plan.time_limit < float("inf") else seconds

    def until(self, deadline: float, activity: str, total: int) -> Callable[[int], bool]:
        """done -> whether there is time for more, with the progress shown."""

        def goes_on(done: int) -> bool:
            self.progress(activity, done, total)
            late = self.elapsed() > deadline
            self.cut_short |= late
            return not late

        return goes_on

    def deadline(self, share: float) -> float:
        """The elapsed time at which `share` of the time limit is gone."""
        return share * self.plan.time_limit
