"""TensorFlow and Keras, loaded on first use and without their start-up noise."""

import contextlib
import functools
import gc
import importlib
import os
import sys
import tempfile
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Tensor: TypeAlias = Any  # TensorFlow ships no type information
Array: TypeAlias = NDArray[Any]


@contextlib.contextmanager
def _muted_stderr() -> Iterator[None]:
    """Mute the file descriptor: TensorFlow's C++ side logs before it reads its log level."""
    sys.stderr.flush()
    original = os.dup(2)
    with tempfile.TemporaryFile() as sink:
        os.dup2(sink.fileno(), 2)
        try:
            yield
        finally:
            sys.stderr.flush()
            os.dup2(original, 2)
            os.close(original)


@functools.cache
def _load(name: str) -> Any:
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # Pool the buffers: malloc returns large ones to the system, and each step faults them in anew.
    os.environ.setdefault("TF_CPU_ALLOCATOR_USE_BFC", "1")
    collecting = gc.isenabled()
    gc.disable()  # the import makes no garbage, and looking for some takes a second
    try:
        with _muted_stderr():
            importlib.import_module("tensorflow").config.list_physical_devices()
            return importlib.import_module(name)
    finally:
        if collecting:
            gc.enable()


class _LazyModule:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_") and attribute != "__version__":
            raise AttributeError(attribute)  # introspection must not trigger the load
        return getattr(_load(self._name), attribute)


tf: Any = _LazyModule("tensorflow")
keras: Any = _LazyModule("keras")


def like(value: Any, reference: Tensor) -> Tensor:
    """`value` as a tensor of `reference`'s dtype; Python floats keep their full precision."""
    if tf.is_tensor(value):
        return tf.cast(value, reference.dtype)
    return tf.constant(np.asarray(value, dtype=np.float64), reference.dtype)


def graph(function: Any, **options: Any) -> Any:
    """`function` as a `tf.function`."""
    # TensorFlow counts traces by code object, and would take one per solver for retracing.
    return tf.function(functools.partial(function), autograph=False, **options)


def compiled(function: Any) -> Any:
    """`function` as an XLA-compiled `tf.function`."""
    return graph(function, jit_compile=True)


def normal_cdf(x: Tensor) -> Tensor:
    """Phi(x), the standard normal distribution function."""
    return 0.5 + 0.5 * tf.math.erf(x * 0.5**0.5)
