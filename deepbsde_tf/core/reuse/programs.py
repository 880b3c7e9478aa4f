"""Compiled code that serves every problem of one shape."""

import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from deepbsde_tf.core.axes import each, leaves, with_leaves
from deepbsde_tf.core.backend import Function, Nest, Tensor, Variable, compiled, graph, tf
from deepbsde_tf.core.private_calls import call_flat
from deepbsde_tf.core.reuse import compile_cache
from deepbsde_tf.core.reuse.shapes import Shape, Whole

Program = TypeVar("Program")

_tracing = threading.RLock()


class Programs(Generic[Whole]):
    """They read a problem's numbers from a variable, through `traced`.

    Holders of one `key` have the same code. None says that this is not known.
    """

    compiles = True  # XLA compiles its functions.

    def __init__(self, shape: Shape[Whole], dtype: str, key: Hashable) -> None:
        self.shape, self.outline, self.dtype = shape, shape.outline, dtype
        # A strategy's variables have no handles that a kept trace could take.
        self._identity = None if tf.distribute.has_strategy() else key
        self._tables: list[Variable] = []
        # One variable for all: each further input costs time in every call, and in compiling.
        self.numbers = self.table(np.zeros(shape.length))
        self._programs: dict[Hashable, object] = {}

    def traced(self) -> Whole:
        """The problem as compiled code sees it: with tensors for its numbers."""
        return self.shape.filled(self.numbers.read_value())

    def program(self, name: Hashable, build: Callable[[], Program]) -> Program:
        """Compiled code that belongs here, built the first time that it is asked for."""
        if name not in self._programs:
            self._programs[name] = build()
        return cast(Program, self._programs[name])

    def trace(
        self,
        name: Hashable,
        function: Function,
        arguments: Sequence[Tensor],
        others: Sequence[Variable] = (),
    ) -> Function:
        """Trace a `tf.function` of these variables and `others`, or find it in the cache.

        With the key, `name` must settle all that the function does.
        """
        if self._identity is not None and compile_cache.in_use():
            from deepbsde_tf.core.reuse import traces  # Most processes keep no cache.

            variables = [*self._tables, *self.state().values(), *others]
            function = traces.kept(function, arguments, variables, (self._identity, name))
        function.get_concrete_function(*arguments)
        return function

    def function(self, name: Hashable, function: Callable[..., Nest]) -> Callable[..., Nest]:
        """`function` as a graph, for structures of arrays or tensors; `name` is as in `trace`."""
        as_function = compiled if self.compiles else graph
        inner = self.program(("compiled", name), lambda: as_function(function))

        def call(*arguments: Nest) -> Nest:
            if tf.inside_function():
                return inner(*arguments)
            given = [x if isinstance(x, tf.Tensor) else tf.constant(x) for x in leaves(arguments)]
            key = name, *(tuple(tensor.shape) for tensor in given)
            if key not in self._programs:
                structure = each(lambda _: 0, arguments)
                flat = graph(lambda *tensors: inner(*with_leaves(structure, tensors)))
                with _tracing:
                    self.program(
                        key, lambda: self.trace(key, flat, given).get_concrete_function(*given)
                    )
            with tf.device(self.numbers.device):  # A thread does not inherit its parent's device.
                return call_flat(self._programs[key], given)

        return call

    def state(self) -> dict[str, Variable]:
        """Every variable that a saved run stores, by name."""
        return {}

    def table(self, values: ArrayLike) -> Variable:
        """A variable that training leaves alone."""
        self._tables.append(tf.Variable(np.asarray(values, self.dtype), trainable=False))
        return self._tables[-1]

    def constant(self, values: ArrayLike) -> Tensor:
        return tf.constant(np.asarray(values, self.dtype))
