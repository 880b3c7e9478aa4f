"""What a script may say. Its text is parsed with `ast` and checked; nothing of it is executed."""

import ast
import functools
import math
import textwrap
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn

from deepbsde_tf.core.errors import InputError, suggestion
from deepbsde_tf.core.limits import MAX_SCRIPT_DEPTH

BY_ASSET, OF_ALL = ("spot", "performance"), ("worst", "best", "basket")
OF_DATE = ("years", "count")
RIGHTS = ("holder_may_end", "issuer_may_end")
ACTIONS = {"pay": 1, "end": 0, **dict.fromkeys(RIGHTS, 1)}  # by their numbers of arguments
FUNCTIONS = ("min", "max", "abs", "exp", "log", "sqrt")
RESERVED = (*BY_ASSET, *OF_ALL, *OF_DATE, *ACTIONS, *FUNCTIONS)

_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.Mod, ast.FloorDiv)
_COMPARISONS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq)
_FIXES = {
    ast.For: "a loop is not allowed; give the event more dates",
    ast.While: "a loop is not allowed; give the event more dates",
    ast.List: "a list is not allowed here; put it into terms, with an entry for each date",
    ast.Tuple: "a comma is not allowed here; write one assignment on a line, and 0.5 with a point",
    ast.Return: "return is not allowed; write end()",
}
_ALLOWED = "a script has assignments, if, arithmetic, comparisons, and the calls " + ", ".join(
    (*ACTIONS, *FUNCTIONS)
)


class Source(NamedTuple):
    """All that a script's code depends on."""

    texts: tuple[str, ...]  # of its events
    terms: tuple[str, ...]
    state: tuple[str, ...]


@dataclass(eq=False)
class Event:
    """One event's statements, and what is known of them without running any."""

    number: int  # from 1
    lines: list[str]
    body: list[ast.stmt] = field(default_factory=list)
    # The largest expressions that are the same on all paths, by the name of their term by date.
    fixed: dict[ast.expr, str] = field(default_factory=dict)
    names: set[str] = field(default_factory=set)  # that it reads or calls
    assets: list[ast.Subscript] = field(default_factory=list)
    jumps: bool = False  # what it does may jump as the prices move
    can_fail: bool = False  # it has arithmetic whose result need not be finite
    loses_digits: bool = False  # Its rounding errors may add up from date to date, or be magnified.

    def place(self, line: int) -> str:
        text = self.lines[line - 1].strip() if 0 < line <= len(self.lines) else ""
        return f"event {self.number}, line {line} ({text!r:.70})"

    def refuse(self, node: ast.expr | ast.stmt, cause: str) -> NoReturn:
        raise InputError(f"{self.place(node.lineno)}: {cause}")


@functools.lru_cache(256)
def parsed(source: Source) -> tuple[Event, ...]:
    return tuple(_event(number, text, source) for number, text in enumerate(source.texts, 1))


def _number(event: Event) -> int:
    return event.number


def _line(node: ast.expr) -> int:
    return node.lineno


def name_of(call: ast.Call) -> str:
    return call.func.id if isinstance(call.func, ast.Name) else ""


def calls(body: list[ast.stmt]) -> Iterator[ast.Call]:
    """Of the actions, however deep they stand."""
    for statement in body:
        if isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Call):
            yield statement.value
        elif isinstance(statement, ast.If):
            yield from calls([*statement.body, *statement.orelse])


def _event(number: int, text: str, source: Source) -> Event:
    text = textwrap.dedent(text.replace("\r\n", "\n").replace("\r", "\n")).strip("\n")
    event = Event(number, text.split("\n"))
    too_deep = InputError(
        f"event {number}: is nested deeper than the limit of {MAX_SCRIPT_DEPTH}; give its parts "
        "names of their own"
    )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(text)
    except SyntaxError as error:
        if "too many" in error.msg:
            raise too_deep from None
        cause = f"cannot be read: {error.msg:.120}; write it as in Python, with 5% as 0.05"
        raise InputError(f"{event.place(error.lineno or 1)}: {cause}") from None
    except (RecursionError, MemoryError):
        raise too_deep from None
    except ValueError as error:
        raise InputError(f"event {number}: cannot be read: {error!s:.100}; remove that") from None
    level: list[ast.AST] = [tree]
    for _ in range(MAX_SCRIPT_DEPTH):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise too_deep
    if not tree.body:
        raise InputError(f"event {number}: do: is empty; say what happens, or remove the event")
    event.body = tree.body
    _Checker(event, source).check()
    return event


Reads = frozenset[tuple[str, int]]  # state variables, each with the moment at which it was read


class _Checker:
    def __init__(self, event: Event, source: Source) -> None:
        self.event, self.source, self.moment = event, source, 0
        self.reads: dict[str, Reads] = {}  # behind each of the event's own variables
        self.written: dict[str, int] = {}  # the last moment, for each state variable
        self.offers: list[tuple[ast.Call, Reads]] = []

    def check(self) -> None:
        self._block(self.event.body, set(), frozenset())
        for call, reads in self.offers:
            for name in sorted(n for n, moment in reads if self.written.get(n, 0) >= moment):
                self.event.refuse(
                    call,
                    f"{name_of(call)} comes after all else on its date, but reads {name} from "
                    "before a later line changes it; keep that value in another state variable",
                )

    def _block(self, body: list[ast.stmt], known: set[str], guards: Reads) -> set[str] | None:
        """The variables that are set after it; None if it always ends the trade."""
        for statement in body:
            self.moment += 1
            if isinstance(statement, ast.If):
                inner = guards | self._whole(statement.test, known, tested=True)
                sides = [
                    self._block(b, set(known), inner) for b in (statement.body, statement.orelse)
                ]
                going = [side for side in sides if side is not None]
                after = set.intersection(*going) if going else None
            else:
                after = self._simple(statement, known, guards)
            if after is None:
                if statement is not body[-1]:
                    dead = body[body.index(statement) + 1]
                    self.event.refuse(dead, "comes after end(), and so never happens; move it up")
                return None
            known = after
        return known

    def _simple(self, statement: ast.stmt, known: set[str], guards: Reads) -> set[str] | None:
        event = self.event
        if isinstance(statement, ast.Pass):
            return known
        if isinstance(statement, ast.Assign):
            reads = guards | self._whole(statement.value, known)
            names = {self._target(target, reads) for target in statement.targets}
            is_flag = isinstance(statement.value, ast.Constant)
            event.loses_digits |= bool(names & set(self.source.state)) and not is_flag
            return known | names
        if isinstance(statement, ast.AugAssign):
            name = self._target(statement.target, frozenset())
            before = ast.copy_location(ast.Name(name, ast.Load()), statement)
            statement.value = ast.copy_location(
                ast.BinOp(before, statement.op, statement.value), statement
            )
            self._target(statement.target, guards | self._whole(statement.value, known))
            event.loses_digits |= name in self.source.state
            return known
        if not isinstance(statement, ast.Expr):
            event.refuse(statement, _FIXES.get(type(statement), f"is not allowed; {_ALLOWED}"))
        call = statement.value
        if not isinstance(call, ast.Call) or name_of(call) not in ACTIONS:
            self._whole(call, known)
            event.refuse(statement, "works something out and drops it; assign it, or pay(...) it")
        name = name_of(call)
        if call.keywords or len(call.args) != ACTIONS[name]:
            event.refuse(call, f"{name} takes {'one amount' if ACTIONS[name] else 'nothing'}")
        event.names.add(name)
        reads = guards.union(*(self._whole(amount, known) for amount in call.args))
        if name in RIGHTS:
            self.offers.append((call, reads))
        return None if name == "end" else known

    def _target(self, target: ast.expr, reads: Reads) -> str:
        if not isinstance(target, ast.Name):
            self.event.refuse(target, _FIXES.get(type(target), "only a plain name can be set"))
        if target.id in RESERVED or target.id in self.source.terms:
            kind = "a term" if target.id in self.source.terms else "a name of the language"
            self.event.refuse(target, f"{target.id} is {kind}, and cannot be set; use another name")
        if target.id in self.source.state:
            self.written[target.id] = self.moment
        else:
            self.reads[target.id] = self.reads.get(target.id, frozenset()) | reads
        return target.id

    def _whole(self, node: ast.expr, known: set[str], tested: bool = False) -> Reads:
        """Check an expression, and return what it reads of the state."""
        if self._is_fixed(node, known):
            self._keep(node)
        else:
            self.event.jumps |= tested
        names = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
        own = ((name, self.moment) for name in names if name in self.source.state)
        return frozenset(own).union(*(self.reads.get(name, ()) for name in names))

    def _keep(self, node: ast.expr) -> None:
        self.event.fixed[node] = f"event {self.event.number}.{len(self.event.fixed)}"

    def _is_fixed(self, node: ast.expr, known: set[str]) -> bool:
        """Whether it is the same on all paths."""
        if isinstance(node, ast.Constant):
            return self._check_number(node)
        if isinstance(node, ast.Name | ast.Subscript):
            return self._check_name(node, known)
        parts = self._parts(node)
        fixed = [self._is_fixed(part, known) for part in parts]
        self.event.can_fail |= can_fail(node)
        if all(fixed):
            return True
        for part in (part for part, same in zip(parts, fixed, strict=True) if same):
            if not (whole_power(node) is not None and part is parts[1]):
                self._keep(part)
        is_exponential = isinstance(node, ast.Call) and name_of(node) == "exp"
        magnifies = isinstance(getattr(node, "op", None), ast.Pow | ast.Mod | ast.FloorDiv)
        self.event.loses_digits |= is_exponential or magnifies
        steps = isinstance(getattr(node, "op", None), ast.Not | ast.Mod | ast.FloorDiv)
        tests = isinstance(node, ast.IfExp) and not fixed[0]
        self.event.jumps |= steps or tests or isinstance(node, ast.Compare | ast.BoolOp)
        return False

    def _check_number(self, node: ast.Constant) -> bool:
        number = node.value
        if not isinstance(number, int | float):
            self.event.refuse(
                node, f'{number!r:.30} is not a number; text names an asset, as in spot["A"]'
            )
        if abs(number) > 1e30 or not math.isfinite(number):
            self.event.refuse(node, "a number is beyond the limit of 1e30")
        return True

    def _check_name(self, node: ast.Name | ast.Subscript, known: set[str]) -> bool:
        event, source = self.event, self.source
        if isinstance(node, ast.Subscript):
            index = (
                getattr(node.slice, "value", None) if isinstance(node.slice, ast.Constant) else None
            )
            if getattr(node.value, "id", "") not in BY_ASSET or type(index) not in (int, str):
                event.refuse(
                    node,
                    'only spot and performance take [...], as in spot[0] or spot["A"]; a list in '
                    "terms gives each date its own entry by itself",
                )
            event.assets.append(node)
            event.names.add(getattr(node.value, "id", ""))
            return False
        name, readable = node.id, (*BY_ASSET, *OF_ALL, *OF_DATE, *source.terms, *source.state)
        if name not in readable and name not in known:
            event.refuse(node, self._unknown(name, [*readable, *known]))
        if name in BY_ASSET:  # it stands for the only asset
            event.assets.append(ast.copy_location(ast.Subscript(node, ast.Constant(None)), node))
        event.names.add(name)
        return name in OF_DATE or name in source.terms

    def _unknown(self, name: str, readable: list[str]) -> str:
        stored = (
            node.id
            for statement in self.event.body
            for node in ast.walk(statement)
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        )
        if name in stored:
            return (
                f"{name} is read before it is set; set it on every way to this line, or for it to "
                "last from date to date, list it in state"
            )
        if name in RESERVED:
            return f"{name} must be called, as {name}(...)"
        return (
            f"{name:.60} is not known; {suggestion(name, readable):.200}. Name a number in terms, "
            "and a variable that lasts beyond its event in state"
        )

    def _parts(self, node: ast.expr) -> list[ast.expr]:
        if isinstance(node, ast.BinOp) and isinstance(node.op, _OPERATORS):
            return [node.left, node.right]
        if isinstance(node, ast.UnaryOp) and not isinstance(node.op, ast.Invert):
            return [node.operand]
        if isinstance(node, ast.Compare) and all(isinstance(op, _COMPARISONS) for op in node.ops):
            return [node.left, *node.comparators]
        if isinstance(node, ast.BoolOp):
            return node.values
        if isinstance(node, ast.IfExp):
            return [node.test, node.body, node.orelse]
        if isinstance(node, ast.Call) and (name := name_of(node)):
            if name in ACTIONS:
                self.event.refuse(node, f"{name}(...) has no value; give it a line of its own")
            if name not in FUNCTIONS:
                fix = suggestion(name, [*ACTIONS, *FUNCTIONS])
                self.event.refuse(node, f"{name:.60} is not a function of the language; {fix}")
            several = name in ("min", "max")
            if node.keywords or (len(node.args) < 2 if several else len(node.args) != 1):
                count = "two numbers or more; over the assets, use worst or best" * several
                self.event.refuse(node, f"{name} takes {count or 'one number'}")
            return node.args
        fix = "; write ** for a power, and the words and, or, not" * isinstance(node, ast.BinOp)
        self.event.refuse(node, _FIXES.get(type(node), f"is not allowed{fix}; {_ALLOWED}"))


def whole_power(node: ast.AST) -> int | None:
    """The exponent of a power that a few products make."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
        exponent = node.right.value if isinstance(node.right, ast.Constant) else None
        if isinstance(exponent, int | float) and exponent in range(9):
            return int(exponent)
    return None


def can_fail(node: ast.AST) -> bool:
    if isinstance(node, ast.BinOp):
        return isinstance(node.op, ast.Div | ast.Mod | ast.FloorDiv | ast.Pow)
    return isinstance(node, ast.Call) and name_of(node) in ("exp", "log", "sqrt")
