"""TensorFlow and Keras, loaded on first use, with no trace left in the program around us."""

import contextlib
import functools
import gc
import importlib
import inspect
import os
import platform
import re
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any, TypeAlias

from numpy.typing import NDArray

from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.private_calls import rewriting_operations

# TensorFlow and Keras ship no type information, so these names tell the reader alone.
Tensor: TypeAlias = Any
Nest: TypeAlias = Any  # tensors in tuples, lists and dictionaries
Variable: TypeAlias = Any
Function: TypeAlias = Any  # a `tf.function`
Model: TypeAlias = Any
Strategy: TypeAlias = Any
Array: TypeAlias = NDArray[Any]

xla_flags: list[str] = []  # TensorFlow reads them once, as it loads
unwanted_imports: list[str] = []  # optional ones of Keras, in a process that is all ours
_DEFAULTS = {
    "TF_CPP_MIN_LOG_LEVEL": "3",
    # Pool the buffers: malloc returns large ones to the system, and each step faults them in anew.
    "TF_CPU_ALLOCATOR_USE_BFC": "1",
    # Without this, TensorFlow takes all of a GPU's memory from the other processes on it.
    "TF_FORCE_GPU_ALLOW_GROWTH": "true",
}
_START_UP_NOISE = re.compile(
    rb"^(?:[IWE]\d{4} |WARNING: All log|To enable the following).*\n", re.M
)
_lock = threading.RLock()
_modules: dict[str, ModuleType] = {}
_REGROUPING = "arithmetic_optimization"  # it joins a chain of additions into one AddN
_users_settings: list[tuple[bool, bool]] = []  # from before each block of `working`


@contextlib.contextmanager
def _quiet_stderr() -> Iterator[None]:
    """Filter the file descriptor: TensorFlow's C++ side logs before it reads its log level."""
    with contextlib.ExitStack() as stack:
        try:
            original = stack.enter_context(open(os.dup(2), "wb"))
            sink = stack.enter_context(tempfile.TemporaryFile())
        except OSError:  # there is no standard error, or nowhere to divert it
            yield
            return
        os.dup2(sink.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(original.fileno(), 2)
            sink.seek(0)
            original.write(_START_UP_NOISE.sub(b"", sink.read()))


@contextlib.contextmanager
def _start_up_environment() -> Iterator[None]:
    """Set the variables that TensorFlow reads as it starts, and then undo ours and its own."""
    before = dict(os.environ)
    os.environ.update(_DEFAULTS | before | {"KERAS_BACKEND": "tensorflow"})
    if xla_flags:
        os.environ["TF_XLA_FLAGS"] = " ".join([*xla_flags, before.get("TF_XLA_FLAGS", "")])
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


@contextlib.contextmanager
def _without_imports(names: list[str]) -> Iterator[None]:
    hidden = [name for name in names if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        yield
    finally:
        for name in hidden:
            del sys.modules[name]
        if unwanted_imports:
            gc.freeze()  # tracing makes much garbage, and need not search the libraries for it


def is_loaded() -> bool:
    return "tensorflow" in sys.modules


def _load(name: str) -> ModuleType:
    if name in _modules:
        return _modules[name]
    with _lock:
        if name not in _modules:
            _modules[name] = _import(name)
    return _modules[name]


def _import(name: str) -> ModuleType:
    backend = sys.modules["keras"].backend.backend() if "keras" in sys.modules else "tensorflow"
    if backend != "tensorflow":
        raise InputError(
            f"keras: is already loaded on its {backend} backend, and this package needs "
            "tensorflow; set KERAS_BACKEND=tensorflow, or price in a process of its own"
        )
    hidden = unwanted_imports
    if name == "keras":
        _load("tensorflow")
    else:  # TensorFlow would load Keras for this, and a price on Sobol points never needs it
        hidden = [*hidden, "keras.src.optimizers"]
    collecting = gc.isenabled()
    gc.disable()  # the import makes no garbage, and looking for some takes a second
    try:
        with _start_up_environment(), _quiet_stderr(), _without_imports(hidden):
            module = importlib.import_module(name)
            sys.modules["tensorflow"].config.list_physical_devices()
    finally:
        if collecting:
            gc.enable()
    return module


class _LazyModule:
    def __init__(self, name: str, load: Callable[[str], ModuleType]) -> None:
        self._name, self._load = name, load

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_") and attribute != "__version__":
            raise AttributeError(attribute)  # introspection must not trigger the load
        return getattr(self._load(self._name), attribute)


def lazy(name: str) -> Any:
    """A library that is slow to import, and so is imported when it is first used."""
    return _LazyModule(name, importlib.import_module)


tf: Any = _LazyModule("tensorflow", _load)
keras: Any = _LazyModule("keras", _load)


@functools.cache
def _start_runtime() -> None:
    """The first tensor picks the allocator. It cannot be made on loading: strategies come first."""
    _load("tensorflow")
    with _start_up_environment():
        tf.zeros([2]).numpy()


@contextlib.contextmanager
def working() -> Iterator[None]:
    """The context of our own arithmetic: no product rounded to 10 bits, and no sum regrouped."""
    with _lock:
        _start_runtime()
        _users_settings.append(_allow(rounding=False, regrouping=False))
    try:
        yield
    finally:
        with _lock:
            _allow(*_users_settings.pop())


def _allow(rounding: bool, regrouping: bool) -> tuple[bool, bool]:
    """Set these two of TensorFlow's options, and return what they were."""
    precision, optimizer = tf.config.experimental, tf.config.optimizer
    before = (
        precision.tensor_float_32_execution_enabled(),
        optimizer.get_experimental_options().get(_REGROUPING, True),
    )
    precision.enable_tensor_float_32_execution(rounding)
    optimizer.set_experimental_options({_REGROUPING: regrouping})
    return before


def _add_in_order(
    kind: str, inputs: Sequence[Tensor], _: object, outputs: Nest, *__: object, **___: object
) -> Nest:
    """Put ((a + b) + c) + ... in the place of an AddN, which is how gradients are summed.

    Outside XLA, AddN begins with the first term whose buffer is free. That depends on the timing
    of threads, so one seed would not always give the same digits.
    """
    if kind == "AddN" and len(inputs) > 2 and tf.inside_function() and inputs[0].dtype.is_floating:
        return [functools.reduce(tf.add, inputs)]
    return outputs


def _traced(function: Callable[..., Nest], /, *arguments: Nest, **keywords: Nest) -> Nest:
    with rewriting_operations(_add_in_order):
        return function(*arguments, **keywords)


def graph(function: Callable[..., Nest], **options: object) -> Function:
    """`function` as a `tf.function`, whose sums keep one order when it is called in `working`."""
    # TensorFlow counts a plain function's traces by code object, and would take one per solver
    # for retracing.
    traced = functools.partial(_traced, function)
    vars(traced)["__signature__"] = inspect.signature(function)
    return tf.function(traced, autograph=False, **options)


def compiled(function: Callable[..., Nest]) -> Function:
    """`function` as a `tf.function` that XLA compiles, except on Apple's GPUs, where it cannot."""
    on_apple_gpu = platform.system() == "Darwin" and tf.config.list_physical_devices("GPU")
    return graph(function, jit_compile=not on_apple_gpu)
