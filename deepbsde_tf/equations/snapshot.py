"""A user's equation as it was when it was solved, and what its code computes.

XLA never frees a program that it has compiled. So the numbers among an equation's attributes
become inputs of the compiled code, and equations that compute alike otherwise share that code.
"""

import contextlib
import copy
import hashlib
import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from deepbsde_tf.core.backend import Array, Tensor, graph, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.independence import states_near
from deepbsde_tf.core.limits import MAX_ASSETS
from deepbsde_tf.core.reuse.numeric import is_user_defined
from deepbsde_tf.core.reuse.shapes import KnownCode

Stated = TypeVar("Stated")
# It calls each method of an equation for a scalar t and x [path, state], and returns the answers.
Calls = Callable[[Any, Tensor, Tensor], list[Tensor]]

TRIAL_PATHS = MAX_ASSETS + 7  # No other axis has this size.
_SAME = 1e-5  # Relative: the rounding by which tensors' arithmetic may differ from Python's.


def snapshot(equation: Stated) -> Stated:
    """Copy an equation with its data, so that later changes to the original do not reach it."""
    if not is_user_defined(equation):
        return equation  # The benchmarks cannot be changed.
    twin, copied = copy.copy(equation), {}
    copied[id(equation)] = twin
    for name, value in _data_of(equation).items():
        # What cannot be copied, such as a module, is shared. `fingerprint` notices its changes.
        with contextlib.suppress(Exception):
            vars(twin)[name] = copy.deepcopy(value, copied)
    return twin


def _data_of(equation: object) -> dict[str, Any]:
    """Return the attributes of an object, with the numbers and lists that its classes hold."""
    of_classes = {name: inspect.getattr_static(equation, name, None) for name in dir(equation)}
    data = int | float | list | dict | np.ndarray
    kept = {k: v for k, v in of_classes.items() if isinstance(v, data) and not k.startswith("__")}
    return (kept if is_user_defined(equation) else {}) | vars(equation)


@dataclass(frozen=True, eq=False)
class StatedCode(Generic[Stated]):
    """An equation's methods, and those of its numbers that compiled code reads as tensors."""

    source: KnownCode
    numbers: dict[str, Any]
    reads_time: bool

    @property
    def equation(self) -> Stated:
        """The equation with these numbers. It is a new object, so it keeps no tensor of a trace."""
        twin: Stated = copy.copy(self.source.code)
        vars(twin).update(self.numbers)
        return twin

    @classmethod
    def plain(cls, equation: Stated) -> "StatedCode[Stated]":
        """Wrap an equation whose numbers all stay constants."""
        return cls(KnownCode(None, equation), {}, True)

    @classmethod
    def of(cls, equation: Stated, calls: Calls, x0: Array, dtype: str) -> "StatedCode[Stated]":
        """Trace the methods, and find which numbers they can take as tensors."""
        traced = _trace(equation, calls, len(x0), dtype)
        if traced.digest != _trace(equation, calls, len(x0), dtype).digest:
            raise InputError(
                "equation: its methods hold other constants each time that they are called, as "
                "when they use np.random or random. Such numbers would be drawn once and then "
                "serve every path and step; use tf.random instead"
            )
        numbers = {name: v for name, v in _data_of(equation).items() if _is_real(v)}
        accepts = _acceptance(equation, calls, x0, dtype)
        if not accepts(numbers):
            numbers = {name: value for name, value in numbers.items() if accepts({name: value})}
            numbers = numbers if accepts(numbers) else {}
        if numbers:
            traced = _trace(equation, calls, len(x0), dtype, numbers)
        key = None if traced.has_variables else traced.digest
        return cls(KnownCode(key, equation), numbers, traced.reads_time)


def fingerprint(equation: object, calls: Calls, states: int, dtype: str) -> str:
    """Digest all that the methods compute now, with whatever they read outside their object."""
    return _trace(equation, calls, states, dtype).digest


def _is_real(value: object) -> bool:
    return isinstance(value, float) or (isinstance(value, np.ndarray) and value.dtype.kind == "f")


def _acceptance(
    equation: object, calls: Calls, x0: Array, dtype: str
) -> Callable[[dict[str, Any]], bool]:
    """Return a test of whether the methods answer alike when given numbers are tensors."""
    t, x = tf.constant(0.37, dtype), tf.constant(states_near(x0, TRIAL_PATHS), dtype)

    def accepts(numbers: dict[str, Any]) -> bool:
        if not numbers:
            return True
        try:
            function = _function_of(equation, calls, len(x0), dtype, numbers)
            found = function(t, x, *(tf.constant(np.asarray(v, dtype)) for v in numbers.values()))
            return all(map(_agree, found, calls(equation, t, x)))
        except Exception:  # The code needs a Python number, as math.sqrt or an `if` does.
            return False

    return accepts


def _agree(one: Tensor, other: Tensor) -> bool:
    size = np.abs(np.ma.masked_invalid(other.numpy()).filled(0)).mean()
    return one.shape == other.shape and np.allclose(one, other, _SAME, _SAME * size, equal_nan=True)


def _function_of(
    equation: object, calls: Calls, states: int, dtype: str, numbers: dict[str, Any]
) -> Any:
    """Trace `calls` as a function of t, x and the values of `numbers`."""

    def answers(t: Tensor, x: Tensor, *values: Tensor) -> list[Tensor]:
        code = StatedCode[object](
            KnownCode(None, equation), dict(zip(numbers, values, strict=True)), True
        )
        return calls(code.equation, t, x)

    shapes = [[], [TRIAL_PATHS, states], *map(np.shape, numbers.values())]
    return graph(answers).get_concrete_function(*(tf.TensorSpec(each, dtype) for each in shapes))


class _Traced(NamedTuple):
    digest: str
    reads_time: bool
    has_variables: bool


def _trace(
    equation: object, calls: Calls, states: int, dtype: str, numbers: dict[str, Any] | None = None
) -> _Traced:
    function = _function_of(equation, calls, states, dtype, numbers or {})
    definition = function.graph.as_graph_def()
    library = {each.signature.name: each for each in definition.library.function}
    digest = hashlib.sha256(_outline(definition.node, [], library))
    captured = [each for each in function.captured_inputs if each.dtype != tf.resource]
    for each in [*captured, *(v for v in function.variables if v.dtype.is_floating)]:
        digest.update(each.numpy().tobytes())
    reads_time = bool(function.inputs[0].consumers())
    return _Traced(digest.hexdigest(), reads_time, bool(function.variables))


def _outline(nodes: Sequence[Any], arguments: Iterable[str], library: dict[str, Any]) -> bytes:
    """Write out a graph's operations without their names, which differ from trace to trace."""
    places = {name: k for k, name in enumerate([*arguments, *(node.name for node in nodes)])}
    parts: list[object] = []
    for node in nodes:
        sources = (each.lstrip("^").partition(":") for each in node.input)
        parts += [node.op, [(places[name], output) for name, _, output in sources]]
        for name, value in sorted(node.attr.items()):
            called = [value.func] if value.HasField("func") else value.list.func
            for function in (library[each.name] for each in called):
                inputs = (each.name for each in function.signature.input_arg)
                parts.append(_outline(function.node_def, inputs, library))
            if not called and not name.startswith("_"):
                parts.append(hashlib.sha256(value.SerializeToString(deterministic=True)).digest())
    return repr(parts).encode()
