"""Where the work runs: one device, or the replicas of a `tf.distribute` strategy."""

import hashlib
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from deepbsde_tf._backend import Function, Strategy, Tensor, graph, tf
from deepbsde_tf.errors import RunError


class Cluster:
    """The few things that the loops need from a strategy."""

    def __init__(self, strategy: Strategy = None) -> None:
        self.distributed = strategy is not None
        self._stated = strategy
        self.replicas: int = 1 if strategy is None else strategy.num_replicas_in_sync
        self.is_chief: bool = strategy is None or strategy.extended.should_checkpoint

    @cached_property
    def strategy(self) -> Strategy:
        """Asking for it loads TensorFlow."""
        return self._stated or tf.distribute.get_strategy()

    @cached_property
    def _total(self) -> Function:
        return self.summed(lambda value: value)

    def scope(self) -> Any:
        """The context in which to create variables."""
        return self.strategy.scope()

    @staticmethod
    def replica() -> Tensor:
        """This replica's index, inside `summed` or `strategy.run`."""
        return tf.cast(tf.distribute.get_replica_context().replica_id_in_sync_group, tf.int64)

    def summed(self, function: Callable[..., Any]) -> Any:
        """A `tf.function` that runs `function` on every replica and adds up the results."""

        def total(*arguments: Any) -> Any:
            results = self.strategy.run(function, arguments)
            return tf.nest.map_structure(lambda x: self.strategy.reduce("SUM", x, None), results)

        return graph(total if self.distributed else function)

    def agree(self, value: float) -> float:
        """The mean over replicas, so that decisions by the clock are the same on all."""
        if self.replicas == 1:
            return value
        return float(self._total(tf.constant(value, tf.float64))) / self.replicas

    def all_say(self, text: str) -> bool:
        """Whether every replica has the same text. All must call this, and get one answer."""
        if self.replicas == 1:
            return True
        digest = np.frombuffer(hashlib.sha256(text.encode()).digest(), np.uint8).astype(float)
        try:
            total, squares = self._total(tf.constant(np.stack([digest, digest**2]))).numpy()
        except tf.errors.OpError as error:
            raise self.failure(error) from None
        return bool(np.all(self.replicas * squares == total**2))  # their variance is zero

    @staticmethod
    def failure(error: Exception) -> RunError:
        cause = type(error).__name__
        return RunError(f"a worker stopped answering ({cause}); restart all and resume")
