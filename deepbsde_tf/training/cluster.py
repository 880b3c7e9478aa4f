"""Where the work runs: one device, or the replicas of a `tf.distribute` strategy."""

import contextlib
import hashlib
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from deepbsde_tf.core.backend import Function, Strategy, Tensor, graph, is_loaded, tf
from deepbsde_tf.core.errors import InputError, RunError


def _in_one_process() -> Any:
    """Return the kinds of strategy whose replicas are all in this process."""
    kinds = tf.distribute
    return (
        kinds.MirroredStrategy,
        kinds.OneDeviceStrategy,
        kinds.experimental.CentralStorageStrategy,
    )


def strategy_in_force(stated: Strategy) -> Strategy:
    """Return the stated strategy, or else the one in whose scope we were called, or else None."""
    if not (is_loaded() and tf.distribute.has_strategy()):
        return stated
    current = tf.distribute.get_strategy()
    is_central = isinstance(current, tf.distribute.experimental.CentralStorageStrategy)
    if is_central or stated not in (None, current):
        raise InputError("strategy: make this call outside the scope, and pass strategy= to it")
    return current


class Cluster:
    """The few things that the loops need from a strategy."""

    def __init__(self, strategy: Strategy = None) -> None:
        self.distributed = strategy is not None
        self._stated = strategy
        self.replicas: int = 1 if strategy is None else strategy.num_replicas_in_sync
        self.is_chief: bool = strategy is None or strategy.extended.should_checkpoint

    @cached_property
    def strategy(self) -> Strategy:
        """The strategy that does the work. Asking for it loads TensorFlow."""
        if self._stated is None or tf.distribute.has_strategy():
            return tf.distribute.get_strategy()
        if not isinstance(self._stated, _in_one_process()):
            return self._stated
        # XLA reads no variable of another device, so each device needs its own copy. And the usual
        # collective sums of a process's second strategy take the keys of its first, and fail.
        return tf.distribute.MirroredStrategy(
            self._stated.extended.worker_devices, tf.distribute.ReductionToOneDevice()
        )

    def on_first_device(self) -> contextlib.AbstractContextManager[object]:
        """The context of the work that is not shared out."""
        if self._stated is None or not isinstance(self._stated, _in_one_process()):
            return contextlib.nullcontext()
        return tf.device(self._stated.extended.worker_devices[0])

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
            # A strategy cannot sum a tensor that is the very same on every replica.
            def own_results(*given: Any) -> Any:
                return tf.nest.map_structure(tf.identity, function(*given))

            results = self.strategy.run(own_results, arguments)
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

    def failure(self, error: Exception) -> RunError:
        """Say what an error of TensorFlow's means for a shared run."""
        cause = type(error).__name__
        if isinstance(self._stated, _in_one_process()):
            detail = " ".join(str(error).split())[-300:]
            return RunError(f"the strategy failed ({cause}: {detail}); try without it")
        return RunError(f"a worker stopped answering ({cause}); restart all and resume")
