"""The state of one solver run: its plan, clock, history and checkpoint."""

import enum
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from deepbsde_tf._backend import Tensor, tf
from deepbsde_tf.engine.checkpoint import Checkpoint
from deepbsde_tf.engine.cluster import Cluster
from deepbsde_tf.engine.plan import Plan

Progress = Callable[[str, int, int], None]  # (activity, done, total)


def no_progress(activity: str, done: int, total: int) -> None:
    """The `Progress` that shows nothing."""


class Stream(enum.IntEnum):
    """Independent random streams: a price never shares paths with a decision that led to it."""

    CALIBRATION = 0
    TRAINING = 1
    PILOT = 2
    PRICE = 3
    GREEKS = 4
    GAMMA = 5
    DIAGNOSIS = 6


def random_key(seed: int, stream: Stream, index: int = 0, leg: int = 0) -> Tensor:
    """The key [2] of the `index`th draw from a stream."""
    return tf.constant([(seed * 16 + stream) * 4 + leg, index], tf.int64)


def substream(key: Tensor, index: Tensor) -> Tensor:
    """A key for more numbers that belong to the same draw; index 0 is the key itself."""
    return key + tf.cast(index, tf.int64) * [2**50, 0]


def normals(key: Tensor, shape: list[int], dtype: str) -> Tensor:
    """Standard normal numbers. Call it outside XLA, whose generator is slower and differs."""
    return tf.random.stateless_normal(shape, key, dtype=dtype, alg="philox")


@dataclass
class Run:
    """What the training and evaluation loops share."""

    plan: Plan
    cluster: Cluster
    checkpoint: Checkpoint
    progress: Progress
    leg: int = 0  # which of an American option's two schedules this is
    hurried: bool = False  # the time limit has cut something short
    started: float = field(default_factory=time.perf_counter)
    history: dict[str, list[float]] = field(default_factory=dict)

    def key(self, stream: Stream, index: int = 0) -> Tensor:
        return random_key(self.plan.settings.seed, stream, index, self.leg)

    def elapsed(self) -> float:
        """Seconds since the start; the same on every worker if there is a limit to meet."""
        seconds = time.perf_counter() - self.started
        return self.cluster.agree(seconds) if self.plan.time_limit < float("inf") else seconds

    def deadline(self, share: float) -> float:
        """The elapsed time at which `share` of the time limit is gone."""
        return share * self.plan.time_limit
