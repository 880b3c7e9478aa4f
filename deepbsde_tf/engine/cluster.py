"""Where the work runs: one device, or the replicas of a `tf.distribute` strategy."""

from collections.abc import Callable
from typing import Any

from deepbsde_tf._backend import Tensor, graph, tf


class Cluster:
    """The few things that the loops need from a strategy."""

    def __init__(self, strategy: Any = None) -> None:
        self.distributed = strategy is not None
        self.strategy = strategy or tf.distribute.get_strategy()
        self.replicas: int = self.strategy.num_replicas_in_sync
        self.is_chief: bool = self.strategy.extended.should_checkpoint
        self._total = self.summed(lambda value: value)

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
