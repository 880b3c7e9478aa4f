"""Reverse-mode differentiation of recorded arithmetic, which is recorded in its turn."""

import functools
import itertools
import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import cast

import numpy as np

from deepbsde_tf.core.recorded.values import (
    Value,
    ancestry,
    columns,
    elementwise,
    joined,
    literal,
    marked,
    product,
    reduced,
    spread,
)


def _where(condition: Value, one: Value | float, other: Value | float) -> Value:
    return elementwise("where", condition, one, other)


# For each operand: (the result's adjoint g, the result y, *operands) -> its share, if it has one.
# Ties go where TensorFlow sends them.
_RULES: dict[str, tuple[Callable[..., Value] | None, ...]] = {
    "add": (lambda g, *_: g, lambda g, *_: g),
    "subtract": (lambda g, *_: g, lambda g, *_: -g),
    "multiply": (lambda g, y, a, b: g * b, lambda g, y, a, b: g * a),
    "divide": (lambda g, y, a, b: g / b, lambda g, y, a, b: -(g / b * y)),
    "maximum": (lambda g, y, a, b: _where(a < b, 0, g), lambda g, y, a, b: _where(a < b, g, 0)),
    "minimum": (lambda g, y, a, b: _where(b < a, 0, g), lambda g, y, a, b: _where(b < a, g, 0)),
    "abs": (lambda g, y, a: g * ((a > 0) - (a < 0)),),
    "sqrt": (lambda g, y, a: 0.5 * g / y,),
    "exp": (lambda g, y, a: g * y,),
    "log": (lambda g, y, a: g / a,),
    "log1p": (lambda g, y, a: g / (1 + a),),
    "clip": (lambda g, y, a, *_: _where(elementwise("equal", y, a), g, 0), None, None),
    "where": (None, lambda g, y, c, *_: _where(c, g, 0), lambda g, y, c, *_: _where(c, 0, g)),
}
_FLAT = ("less", "less_equal", "equal", "floor", "fixed")


def adjoints(
    seeds: Sequence[tuple[Value, Value]],
    sources: Sequence[Value],
    is_leaf: Callable[[Value], bool] = lambda value: False,
) -> dict[Value, Value]:
    """The derivatives of sum(output * seed) in the `sources`, and in all between the two.

    Whatever does not move the outputs is left out. So is the array of a product or of a lookup,
    whose derivative follows from that of the result.
    """
    moving = set(sources)
    order = ancestry([y for y, _ in seeds], lambda value: value in moving or is_leaf(value))
    leaves = {value for value in order if value in moving or is_leaf(value)}
    for value in order:
        passes_on = value not in leaves and value.operation not in _FLAT
        if passes_on and not moving.isdisjoint(value.operands):
            moving.add(value)
    shares: dict[Value, list[tuple[int, Value]]] = defaultdict(list)  # with their first columns
    for output, seed in seeds:
        shares[output].append((0, spread(seed, output.width, output.rank)))
    found = {}
    for value in reversed(order):
        if value in moving and shares[value]:
            found[value] = adjoint = _gathered(shares[value], value)
            if value not in leaves and adjoint.literal != 0:
                for operand, start, share in _passed_back(value, adjoint, moving):
                    shares[operand].append((start, share))
    return found


def _gathered(shares: list[tuple[int, Value]], value: Value) -> Value:
    """The sum of shares that may each cover only some of the value's columns."""
    edges = {0, value.width} | {edge for at, part in shares for edge in (at, at + part.width)}
    pieces = []
    for low, high in itertools.pairwise(sorted(edges)):
        parts = [columns(p, low - at, high - low) for at, p in shares if at <= low < at + p.width]
        pieces.append(functools.reduce(operator.add, parts, literal(0, high - low, 2)))
    return columns(joined(pieces), 0, value.width, value.rank)


def _passed_back(
    value: Value, adjoint: Value, moving: set[Value]
) -> Iterator[tuple[Value, int, Value]]:
    """Operands, each with a first column and a share of its adjoint."""
    operation, operands = value.operation, value.operands
    first = operands[0]
    if operation in _RULES:
        for operand, rule in zip(operands, _RULES[operation], strict=True):
            if rule is not None and operand in moving:
                share = spread(rule(adjoint, value, *operands), value.width, value.rank)
                yield operand, 0, share if operand.width == value.width else reduced("add", share)
    elif operation in ("columns", "variable"):
        yield first, cast(int, value.detail or 0), adjoint
    elif operation == "spread":
        yield first, 0, reduced("add", adjoint)
    elif operation == "joined":
        starts = itertools.accumulate((part.width for part in operands), initial=0)
        for part, start in zip(operands, starts, strict=False):
            yield part, 0, columns(adjoint, start, part.width)
    elif operation == "reduced" and value.detail == "add":
        yield first, 0, spread(adjoint, first.width)
    elif operation == "reduced":
        leads = elementwise("equal", first, value[:, None])  # columns that tie share it
        yield first, 0, leads * (adjoint / reduced("add", leads))[:, None]
    elif operation == "product" and first in moving:
        matrix = np.reshape(operands[1].numpy(), (first.width, value.width))
        yield first, 0, product(adjoint, matrix.T)


def with_gradient(
    function: Callable[[Value], Value | None], x: Value
) -> tuple[Value, Value] | None:
    """y = function(x), and the gradient of each row's y in its x."""
    variable = marked(x, "variable")
    y = function(variable)
    if y is None:
        return None
    found = adjoints([(y, literal(1))], [variable], lambda value: value.serial < variable.serial)
    return y, found.get(variable, literal(0, x.width, x.rank))
