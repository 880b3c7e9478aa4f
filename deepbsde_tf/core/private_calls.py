"""Every call into a private part of TensorFlow or Keras, each with the reason that it must stay.

`tests/core/test_private_calls.py` fails by name if a new release moves any of them.
"""

import contextlib
import importlib
from collections.abc import Callable, Iterator
from typing import Any


def _module(name: str) -> Any:
    return importlib.import_module(f"tensorflow.{name}")


def nested_layers(model: Any) -> list[Any]:
    """Return a model and all layers in it. `Model.layers` does not look inside a plain layer."""
    return list(model._flatten_layers())


def call_in_step(callbacks: Any) -> None:
    """Make a `CallbackList` call its callbacks at once, as ours may read weights or stop the run.

    Keras does so only for callbacks that override no hook of a batch, and has no switch.
    """
    callbacks._async_train = False


def with_constants(function: Any) -> Any:
    """Return a concrete function with constants for its variables. No public call does this."""
    convert = _module("python.framework.convert_to_constants").convert_variables_to_constants_v2
    return convert(function, lower_control_flow=False)


def define_function(definition: Any) -> None:
    """Give the runtime a `FunctionDef`.

    The public loaders rebuild each operation in Python, which is the very cost of tracing.
    """
    _module("python.eager.context").context().add_function_def(definition)


def call_flat(function: Any, tensors: list[Any]) -> Any:
    """Call a concrete function with tensors that are known to fit.

    A public call checks each against the signature, which takes longer than a small network does.
    """
    return function._call_flat(tensors, function.captured_inputs)


def parse_saved_model(content: bytes) -> Any:
    """Parse a `saved_model.pb`. TensorFlow exports the messages within it, but not this one."""
    return _module("core.protobuf.saved_model_pb2").SavedModel.FromString(content)


@contextlib.contextmanager
def rewriting_operations(callback: Callable[..., Any]) -> Iterator[None]:
    """Let `callback` replace operations as they are traced. Gradients offer no other hook.

    Under an outer graph's callback, or a user's debugger, this does nothing.
    """
    callbacks = _module("python.framework.op_callbacks")
    if callbacks.should_invoke_op_callbacks():
        yield
        return
    callbacks.add_op_callback(callback)
    try:
        yield
    finally:
        callbacks.remove_op_callback(callback)
