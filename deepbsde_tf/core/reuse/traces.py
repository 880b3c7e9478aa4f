"""Traced graphs, kept in the compile cache: tracing takes longer than a small trade's training."""

import functools
import hashlib
import importlib.metadata
import json
import pickle
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from deepbsde_tf._version import source_digest
from deepbsde_tf.core.axes import each, leaves, with_leaves
from deepbsde_tf.core.backend import Function, Tensor, Variable, graph, tf
from deepbsde_tf.core.private_calls import define_function
from deepbsde_tf.core.reuse import compile_cache


def kept(
    function: Function,
    arguments: Sequence[Tensor],
    variables: Sequence[Variable],
    identity: Hashable,
) -> Function:
    """Return the `tf.function` as the cache holds it, traced by this process or an earlier one.

    Functions of one `identity` must differ in nothing but the values of their `variables`.
    """
    handles = [variable.handle for variable in variables]
    specs = [(tuple(x.shape), str(x.dtype)) for x in (*arguments, *variables)]
    key = f"trace_{_digest(repr((_tracer(), identity, specs)).encode())}"
    entry = compile_cache.read(key)
    if entry is None and (entry := _as_entry(function, arguments, handles)):
        compile_cache.write(key, entry)
    # The first run calls it too, since XLA finds its code again only by the same names.
    return _from_entry(entry, handles) if entry else function


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


@functools.cache
def _tracer() -> tuple[str, ...]:
    """The code that does the tracing."""
    return source_digest(), tf.__version__, importlib.metadata.version("keras"), np.__version__


def _as_entry(
    function: Function, arguments: Sequence[Tensor], handles: list[Tensor]
) -> bytes | None:
    """A line of JSON that says how to call the function, and then a GraphDef that defines it.

    None if it reads anything but its arguments and the variables behind `handles`.
    """
    concrete = function.get_concrete_function(*arguments)
    places = {id(handle): place for place, handle in enumerate(handles)}
    captured = [places.get(id(handle)) for handle in concrete.captured_inputs]
    if None in captured:
        return None
    definitions = tf.compat.v1.GraphDef()
    functions = definitions.library.function
    functions.extend([concrete.function_def, *concrete.graph.as_graph_def().library.function])
    _rename(functions, f"kept_{_digest(definitions.SerializeToString())}")
    dtypes = each(lambda x: x.dtype.name, concrete.structured_outputs)
    header = json.dumps({"variables": captured, "dtypes": pickle.dumps(dtypes).hex()})
    return b"\n".join([header.encode(), definitions.SerializeToString()])


def _rename(functions: Sequence[Any], prefix: str) -> None:
    """TensorFlow's own names come from a count, so another process may use them for other code."""
    names = {each.signature.name: f"{prefix}_{place}" for place, each in enumerate(functions)}
    for function in functions:
        function.signature.name = names[function.signature.name]
        for node in function.node_def:
            for value in node.attr.values():
                for called in [value.func] if value.HasField("func") else value.list.func:
                    called.name = names[called.name]


def _from_entry(entry: bytes, handles: list[Tensor]) -> Function:
    line, _, definitions = entry.partition(b"\n")
    header, functions = json.loads(line), tf.compat.v1.GraphDef.FromString(definitions).library
    for function in functions.function:
        define_function(function)
    name, dtypes = (
        functions.function[0].signature.name,
        pickle.loads(bytes.fromhex(header["dtypes"])),
    )
    captured = [handles[place] for place in header["variables"]]

    def call(*arguments: Tensor) -> Function:
        outputs = tf.raw_ops.StatefulPartitionedCall(
            args=[*arguments, *captured], Tout=leaves(dtypes), f=name
        )
        return with_leaves(dtypes, outputs)

    return graph(call)
