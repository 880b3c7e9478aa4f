"""What a script does on one date. The same arithmetic serves all paths and the known past.

Both sides of an `if` are worked out, each under a mask of 1 and 0. Where its mask is 0, arithmetic
that could fail gets a harmless argument, so a branch that is not taken spoils no path and no Greek.
"""

import ast
import functools
import operator
from collections.abc import Callable, Mapping, Sequence

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core.backend import Tensor
from deepbsde_tf.core.recorded.values import Value, is_literal
from deepbsde_tf.desk.contracts.scripts.language import (
    RIGHTS,
    Event,
    can_fail,
    name_of,
    whole_power,
)
from deepbsde_tf.solvers.stopping.claim import Terms

Observed = Callable[[str, object], Tensor]  # (a name of the market, the asset if any) -> [row]

_ROUNDINGS = 4  # a sum of a few amounts that comes to a level is on it
_PLAIN = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}
_ORDERS = {  # and whether the lower end of a level's rounding decides
    ast.Lt: (operator.lt, True),
    ast.LtE: (operator.le, False),
    ast.Gt: (operator.gt, False),
    ast.GtE: (operator.ge, True),
}
_CANCELLED = 1e-9  # A running sum that falls to this share of its last value is 0 but for rounding.
IN_FLOAT64 = "in float64"  # A date has this term if the kernel is known to run in that precision.


def is_number(x: Tensor, number: float) -> bool:
    """Whether it is known to be this, on all paths and dates."""
    return bool((x if is_literal(x) else getattr(x, "literal", None)) == number)


class Expressions:
    """`model` is [row], in the kind of arithmetic that is wanted."""

    def __init__(
        self, model: Tensor, names: Mapping[str, Tensor], date: Terms, observed: Observed | None
    ) -> None:
        self.model, self.names, self.date, self.observed = model, dict(names), date, observed
        self.fixed: Mapping[ast.expr, str] = {}

    def choose(self, mask: Tensor, one: Tensor, other: Tensor) -> Tensor:
        if is_number(mask, 1) or is_number(mask, 0):
            return one if is_number(mask, 1) else other
        condition = mask if isinstance(mask, Value) else mask > 0
        return ops.where(condition, ops.like(one, self.model), ops.like(other, self.model))

    def truth(self, node: ast.expr, value: Tensor) -> Tensor:
        """1 or 0."""
        return value if _is_condition(node) else 1 - self._number(ops.equal(value, 0.0))

    def _number(self, condition: Tensor) -> Tensor:
        return ops.like(condition, self.model)

    def check(self, node: ast.expr | ast.stmt, value: Tensor) -> Tensor:
        """Return a value that must be finite, though a later comparison or maximum hides it."""
        return value

    def value(self, node: ast.expr, mask: Tensor) -> Tensor:
        """Work out an expression, [row]. Where the `mask` is 0, the result is not used."""
        parts = ast.walk(node) if node in self.fixed else [node]
        value = self._unchecked(node, mask)
        if any(can_fail(part) and whole_power(part) is None for part in parts):
            return self.check(node, self.choose(mask, value, 1.0))
        return value

    def _unchecked(self, node: ast.expr, mask: Tensor) -> Tensor:
        if node in self.fixed:
            return self.date[self.fixed[node]]
        if isinstance(node, ast.Constant):
            return self._rows(float(node.value))  # type: ignore[arg-type]
        if isinstance(node, ast.Name) and node.id in self.names:
            return self.names[node.id]
        if isinstance(node, ast.Name | ast.Subscript):
            assert self.observed is not None
            name = node if isinstance(node, ast.Name) else node.value
            return self.observed(name.id, getattr(getattr(node, "slice", None), "value", None))  # type: ignore[attr-defined]
        if isinstance(node, ast.UnaryOp):
            value = self.value(node.operand, mask)
            if isinstance(node.op, ast.Not):
                return 1 - self.truth(node.operand, value)
            return -value if isinstance(node.op, ast.USub) else value
        if isinstance(node, ast.IfExp):
            holds = self.truth(node.test, self.value(node.test, mask))
            one = self.value(node.body, mask * holds)
            return self.choose(holds, one, self.value(node.orelse, mask * (1 - holds)))
        rules = {
            ast.BinOp: self._arithmetic,
            ast.BoolOp: self._logic,
            ast.Compare: self._comparison,
            ast.Call: self._function,
        }
        return rules[type(node)](node, mask)  # type: ignore[operator]

    def _rows(self, value: Tensor) -> Tensor:
        """Python's own numbers would raise errors where arrays give what is not finite."""
        return ops.filled(0.0, self.model) + value

    def _safe(self, value: Tensor, mask: Tensor) -> Tensor:
        return self._rows(self.choose(mask, value, 1.0))

    def _arithmetic(self, node: ast.BinOp, mask: Tensor) -> Tensor:
        left, kind = self.value(node.left, mask), type(node.op)
        if (power := whole_power(node)) is not None:
            return functools.reduce(operator.mul, [left] * power, self._rows(1.0))
        right = self.value(node.right, mask)
        if kind in _PLAIN:
            return _PLAIN[kind](left, right)
        if kind is ast.Pow:
            return self._power(self._safe(left, mask), self._safe(right, mask))
        quotient = left / self._safe(right, mask)
        if kind is ast.Div:
            return quotient
        whole = ops.floor(quotient + self._rounding(quotient))
        return whole if kind is ast.FloorDiv else left - whole * right

    def _power(self, base: Tensor, exponent: Tensor) -> Tensor:
        """A negative base takes whole exponents alone."""
        is_zero, is_negative = self._number(ops.equal(base, 0.0)), self._number(base < 0)
        size = ops.exp(exponent * ops.log(abs(self.choose(is_zero, 1.0, base))))
        rest = exponent - 2 * ops.floor(0.5 * exponent)
        sign = self._number(ops.equal(rest, 0.0)) - self._number(ops.equal(rest, 1.0))
        of_zero = self._number(exponent <= 0) / self.choose(
            is_zero, self._number(exponent >= 0), 1.0
        )
        return self.choose(
            is_zero, ops.fixed(of_zero), size / ops.fixed(self.choose(is_negative, sign, 1.0))
        )

    def _logic(self, node: ast.BoolOp, mask: Tensor) -> Tensor:
        """As in Python: the first operand that settles it, and no later one is needed."""
        found = self.value(node.values[0], mask)
        for operand in node.values[1:]:
            holds = self.truth(node, found)
            going = holds if isinstance(node.op, ast.And) else 1 - holds
            found = self.choose(going, self.value(operand, mask * going), found)
        return found

    def _rounding(self, level: Tensor) -> Tensor:
        if IN_FLOAT64 in self.date and isinstance(self.model, Value):
            return ops.fixed(_ROUNDINGS * ops.ON_A_LEVEL * abs(level))
        return ops.fixed(_ROUNDINGS * ops.on_a_level(level, self.model))

    def _comparison(self, node: ast.Compare, mask: Tensor) -> Tensor:
        left, holds = self.value(node.left, mask), 1.0
        for sign, operand in zip(node.ops, node.comparators, strict=True):
            right = self.value(operand, mask * holds)
            low, high = right - self._rounding(right), right + self._rounding(right)
            if type(sign) in _ORDERS:
                compare, is_low = _ORDERS[type(sign)]
                found = self._number(compare(left, low if is_low else high))
            else:
                found = self._number(left >= low) * self._number(left <= high)
                found = found if isinstance(sign, ast.Eq) else 1 - found
            left, holds = right, holds * found
        return holds

    def _function(self, node: ast.Call, mask: Tensor) -> Tensor:
        name, given = name_of(node), [self._rows(self.value(each, mask)) for each in node.args]
        if name in ("min", "max"):
            return functools.reduce(ops.minimum if name == "min" else ops.maximum, given)
        if name == "abs":
            return abs(given[0])
        x = self._safe(given[0], mask)
        if name == "sqrt":  # its slope at 0 is infinite, and would meet a factor of 0
            is_zero = self._number(ops.equal(x, 0.0))
            return self.choose(is_zero, 0.0, ops.sqrt(self.choose(is_zero, 1.0, x)))
        return ops.exp(x) if name == "exp" else ops.log(x)


def _is_condition(node: ast.AST) -> bool:
    if isinstance(node, ast.BoolOp):
        return all(map(_is_condition, node.values))
    return isinstance(node, ast.Compare) or isinstance(getattr(node, "op", None), ast.Not)


def runs(event: Event) -> str:
    """The term that is 1 on the event's dates."""
    return f"event {event.number}"


class Day(Expressions):
    """One date. Its `state` is by name, and `alive` is 0 where the trade has ended."""

    def __init__(
        self,
        model: Tensor,
        state: Mapping[str, Tensor],
        date: Terms,
        observed: Observed,
        alive: Tensor = 1.0,
    ) -> None:
        super().__init__(model, state, date, observed)
        self.state, self.alive, self.cash = dict(state), alive, ops.filled(0.0, model)
        self.amounts: list[tuple[Event, ast.Call, Tensor]] = []  # each is 0 off its mask
        self.checked: list[tuple[Event, ast.expr | ast.stmt, Tensor]] = []
        self._offers: list[tuple[Tensor, Tensor]] | None = None
        self._rights: Sequence[str] = RIGHTS

    def check(self, node: ast.expr | ast.stmt, value: Tensor) -> Tensor:
        if hasattr(self, "event"):
            self.checked.append((self.event, node, value))
        return value

    def fault(self) -> Tensor:
        """Return 0 where all values so far are finite, and else what is no number: [row]."""
        return sum((ops.fixed(value - value) for *_, value in self.checked), 0.0)

    def run(self, events: Sequence[Event]) -> "Day":
        """Everything but the rights."""
        for event in events:
            self._event(event, self.date[runs(event)])
        return self

    def offers(
        self, events: Sequence[Event], on_any_date: bool = False, rights: Sequence[str] = RIGHTS
    ) -> list[tuple[Tensor, Tensor]]:
        """Each right's mask and amount, from the state as the date has left it."""
        self._offers, self._rights = [], rights
        for event in (each for each in events if each.names & set(rights)):
            self._event(event, 1.0 if on_any_date else self.date[runs(event)])
        return self._offers

    def _event(self, event: Event, mask: Tensor) -> None:
        self.event, self.fixed, self.names = event, event.fixed, dict(self.state)
        self._block(event.body, mask)
        self.state = {name: self.names[name] for name in self.state}

    def _block(self, body: list[ast.stmt], guard: Tensor) -> None:
        for statement in body:
            if is_number(mask := guard * self.alive, 0):
                return
            if isinstance(statement, ast.If):
                holds = self.truth(statement.test, self.value(statement.test, mask))
                self._block(statement.body, guard * holds)
                self._block(statement.orelse, guard * (1 - holds))
            elif isinstance(statement, ast.Assign | ast.AugAssign):
                self._assign(statement, mask)
            elif isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Call):
                self._act(statement.value, mask)

    def _assign(self, statement: ast.Assign | ast.AugAssign, mask: Tensor) -> None:
        """The checker has given `x += y` the value `x + y`."""
        targets = statement.targets if isinstance(statement, ast.Assign) else [statement.target]
        value = self.value(statement.value, mask)
        for name in (target.id for target in targets if isinstance(target, ast.Name)):
            if self._offers is None or name not in self.state:
                self.names[name] = self._assigned(statement, name, value, mask)

    def _assigned(
        self, statement: ast.Assign | ast.AugAssign, name: str, value: Tensor, mask: Tensor
    ) -> Tensor:
        """Return a variable's next value. A countdown that ends but for rounding ends at 0."""
        before, change = self.names.get(name, value), statement.value
        if name not in self.state or isinstance(change, ast.Constant):
            return self.choose(mask, value, before)
        is_sum = isinstance(change, ast.BinOp) and isinstance(change.op, ast.Add | ast.Sub)
        if is_sum and getattr(getattr(change, "left", None), "id", None) == name:
            cancels = self._number(abs(self._rows(value)) < _CANCELLED * abs(self._rows(before)))
            value = value - ops.fixed(cancels * value)
        return self.check(statement, self.choose(mask, value, before))

    def _act(self, call: ast.Call, mask: Tensor) -> None:
        name = name_of(call)
        if name in RIGHTS if self._offers is None else name not in self._rights:
            return
        if name == "end":
            self.alive = self.alive - mask
            return
        amount = self.choose(mask, self.value(call.args[0], mask), 0.0)
        self.amounts.append((self.event, call, amount))
        if self._offers is None:
            self.cash = self.cash + amount
        else:
            self._offers.append((mask, amount))

    def failed_line(self) -> Tensor:
        """`place_code` of the first value that is not finite, or else 0: [row]."""
        found = ops.filled(0.0, self.model)
        for event, node, value in reversed([*self.checked, *self.amounts]):
            finite = self._number(ops.equal(self._rows(value - value), 0.0))
            found = self.choose(finite, found, float(place_code(event, node.lineno)))
        return found


LINES = 2**16  # more than an event has


def place_code(event: Event, line: int) -> int:
    return event.number * LINES + line
