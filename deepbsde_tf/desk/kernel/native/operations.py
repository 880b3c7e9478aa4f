"""What each instruction does to the lanes of a block. Every argument is a whole number."""

import functools
import itertools
import operator
import platform
from collections.abc import Callable

from llvmlite import ir
from numba.core import cgutils

from deepbsde_tf.desk.kernel.native import functions
from deepbsde_tf.desk.kernel.native.instructions import ARITHMETIC, GROUP, code_of
from deepbsde_tf.desk.kernel.native.vectors import F64, I32, I64, Code, Vector, size_of

_LANES = 32  # of a vector: two or more registers, whose work overlaps
_QUARTER = GROUP // 4
FLUSH_TINY = 0x8040  # of x86's control word: numbers too small to be normal take 100 times as long


def _maximum(a: Vector, b: Vector) -> Vector:
    """NaN if either is, so that a path that has failed is seen."""
    return ((a < b) | b.is_nan()).choose(b, a)


def _minimum(a: Vector, b: Vector) -> Vector:
    return ((b < a) | b.is_nan()).choose(b, a)


_FORMULAS: dict[str, Callable[..., Vector]] = {
    "copy": lambda a: a,
    "abs": lambda a: a.call("fabs"),
    "floor": lambda a: a.call("floor"),
    "sqrt": lambda a: a.call("sqrt"),
    "exp": functions.exp,
    "log": functions.log,
    "log1p": functions.log1p,
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "maximum": _maximum,
    "minimum": _minimum,
    "less": lambda a, b: (a < b).choose(a.like(1.0), 0.0),
    "less_equal": lambda a, b: (a <= b).choose(a.like(1.0), 0.0),
    "equal": lambda a, b: a.equals(b).choose(a.like(1.0), 0.0),
    "clip": lambda a, low, high: (a < low).choose(low, (a > high).choose(high, a)),
    "where": lambda condition, a, b: condition.equals(0.0).choose(b, a),
    "ab + c": lambda a, b, c: a * b + c,
    "ab - c": lambda a, b, c: a * b - c,
    "c - ab": lambda a, b, c: c - a * b,
}


class Operations:
    """For one type of real numbers. `span` is the size of a column's lanes, in bytes."""

    def __init__(self, real: Code) -> None:
        self.real, self.size = real, size_of(real)

    def arithmetic(
        self,
        code: Vector,
        width: Vector,
        span: Vector,
        out: Vector,
        out_step: Vector,
        a: Vector,
        a_step: Vector,
        b: Vector,
        b_step: Vector,
        c: Vector,
        c_step: Vector,
    ) -> None:
        builder, sources = code.builder, [(a, a_step), (b, b_step), (c, c_step)]
        done = builder.append_basic_block("done")
        switch = builder.switch(code.code, done)
        for name, count in ARITHMETIC.items():
            # Arithmetic on tables alone is done while a program is recorded.
            for tables in range(2**count - (name != "copy")):
                builder.position_at_end(case := builder.append_basic_block(name))
                switch.add_case(I64(code_of(name, tables)), case)
                with width.counted() as column:
                    starts = [start + column * step for start, step in sources[:count]]
                    self._column(name, tables, span, out + column * out_step, starts)
                builder.branch(done)
        builder.position_at_end(done)

    def _column(
        self, name: str, tables: int, span: Vector, out: Vector, starts: list[Vector]
    ) -> None:
        numbers = [start.load(self.real).repeated(_LANES) for start in starts]
        with span.counted(_LANES * self.size) as at:
            given = (
                numbers[k] if tables >> k & 1 else (start + at).load(self.real, _LANES)
                for k, start in enumerate(starts)
            )
            _FORMULAS[name](*given).store(out + at)

    def _zero(self, model: Vector, lanes: int) -> Vector:
        return model.of(self.real(0.0)).repeated(lanes)

    def product(
        self,
        span: Vector,
        out: Vector,
        x: Vector,
        x_step: Vector,
        factors: Vector,
        factor_step: Vector,
        count: Vector,
    ) -> None:
        """One column of a product: the sum of `count` columns of x, each times its factor."""
        with span.counted(GROUP * self.size) as at:

            def term(index: Vector) -> Vector:
                column = (x + index * x_step + at).load(self.real, GROUP)
                return column * (factors + index * factor_step).load(self.real)

            count.summed(1, term, self._zero(at, GROUP)).store(out + at)

    def total(self, span: Vector, out: Vector, a: Vector, b: Vector) -> None:
        """Adds the sum of a b over the lanes to a float64."""

        def term(at: Vector) -> Vector:
            return (a + at).load(self.real, _LANES) * (b + at).load(self.real, _LANES)

        total = span.summed(_LANES * self.size, term, self._zero(span, _LANES))
        while total.lanes > 1:
            half = total.lanes // 2
            total = total.picked(range(half)) + total.picked(range(half, 2 * half))
        (out.load(F64) + total.lane(0).cast("fpext", F64)).store(out)

    def _places(self, index: Vector, count: Vector) -> list[Vector]:
        """A failed path's index may be anything, and then stands for the first entry."""
        given = index.load(self.real, _QUARTER)
        inside = (given >= 0.0) & (given < count.cast("sitofp", self.real))
        places = inside.choose(given, 0.0).cast("fptosi", I32)
        return [places.lane(lane).cast("zext", I64) for lane in range(_QUARTER)]

    def look_up(
        self,
        span: Vector,
        out: Vector,
        plane: Vector,
        index: Vector,
        entries: Vector,
        count: Vector,
    ) -> None:
        """An entry's four numbers are read together and then sorted: faster than four gathers."""
        with span.counted(_QUARTER * self.size) as at:
            places = self._places(index + at, count)
            found = _joined([(entries + p * (4 * self.size)).load(self.real, 4) for p in places])
            for k in range(4):
                found.picked(range(k, GROUP, 4)).store(out + plane * k + at)

    def scatter(
        self,
        span: Vector,
        totals: Vector,
        given: Vector,
        plane: Vector,
        index: Vector,
        count: Vector,
    ) -> None:
        """The reverse of `look_up`, into float64."""
        with span.counted(_QUARTER * self.size) as at:
            planes = _joined([(given + plane * k + at).load(self.real, _QUARTER) for k in range(4)])
            for lane, place in enumerate(self._places(index + at, count)):
                entry, numbers = totals + place * 32, planes.picked(range(lane, GROUP, _QUARTER))
                (entry.load(F64, 4) + numbers.cast("fpext", F64)).store(entry)

    def rank(
        self,
        span: Vector,
        out: Vector,
        step: Vector,
        leaders: Vector,
        scores: Vector,
        score_step: Vector,
        count: Vector,
        mask: Vector,
    ) -> None:
        """Find the columns of the highest of `count` scores, by insertion.

        Each score becomes an integer of the same order, whose bits in `mask` hold its column.
        """
        whole, top = (I32, 2**31 - 1) if self.size == 4 else (I64, 2**63 - 1)
        mask = mask.cast("trunc", whole)
        with span.counted(_LANES * self.size) as at:
            lowest = at.of(whole(-top - 1)).repeated(_LANES)
            with leaders.counted() as place:
                lowest.store(out + place * step + at)
            entering = cgutils.alloca_once(at.builder, lowest.code.type)
            with count.counted() as column:
                bits = (scores + column * score_step + at).load(whole, _LANES)
                key = ((bits < 0).choose(bits ^ top, bits) | mask) - column.cast("trunc", whole)
                at.builder.store(key.code, entering)
                with leaders.counted() as place:
                    cell, key = out + place * step + at, at.of(at.builder.load(entering))
                    held = cell.load(whole, _LANES)
                    (key > held).choose(key, held).store(cell)
                    at.builder.store((key < held).choose(key, held).code, entering)
            with leaders.counted() as place:
                cell = out + place * step + at
                columns = (cell.load(whole, _LANES) & mask) ^ mask
                columns.cast("sitofp", self.real).store(cell)

    def pick(
        self,
        span: Vector,
        out: Vector,
        index: Vector,
        x: Vector,
        x_step: Vector,
        in_lanes: Vector,
        count: Vector,
    ) -> None:
        """Take the column `index` of x in each lane. `in_lanes` is 0 if x is a table, or else 1."""
        with span.counted(_QUARTER * self.size) as at:
            for lane, place in enumerate(self._places(index + at, count)):
                here = at + lane * self.size
                (x + place * x_step + here * in_lanes).load(self.real).store(out + here)

    def copy(self, span: Vector, out: Vector, x: Vector) -> None:
        self._column("copy", 0, span, out, [x])

    def normal(
        self,
        out: Vector,
        group: Vector,
        draw: Vector,
        index: Vector,
        seed: Vector,
        mirrored: Vector,
    ) -> None:
        """One group's random normal numbers. If `mirrored`, every other 16 are the negatives."""
        lanes = group.of(ir.Constant(ir.VectorType(I64, _QUARTER), list(range(_QUARTER))))
        counter = [lanes + group * _QUARTER, *map(lanes.like, (draw, index, index >> 32))]
        words = functions.philox(counter, [lanes.like(seed), lanes.like(seed >> 32)])
        for first in (0, 2):
            other = (mirrored > 0).choose(words[first] ^ -1, words[first + 1])
            found = functions.normal(_joined([words[first], other]), self.real)
            found.store(out + first * _QUARTER * self.size)

    def sobol(self, out: Vector, first_points: Vector, shift: Vector) -> None:
        """One group's normal numbers, from the first group's points and its own digital shift."""
        for lane in range(0, GROUP, _LANES):
            bits = (first_points + 4 * lane).load(I32, _LANES) ^ shift.cast("trunc", I32)
            functions.normal(bits, self.real).store(out + lane * self.size)

    def read(self, address: Vector) -> Vector:
        """The bits of a real number."""
        return address.load(I32 if self.size == 4 else I64).cast("zext", I64)

    def write(self, address: Vector, bits: Vector) -> None:
        bits.cast("trunc", I32 if self.size == 4 else I64).store(address)


def _joined(parts: list[Vector]) -> Vector:
    """End to end; their number is a power of two."""
    while len(parts) > 1:
        pairs = itertools.islice(itertools.pairwise(parts), 0, None, 2)
        parts = [one.picked(range(2 * one.lanes), other) for one, other in pairs]
    return parts[0]


def control_word(kept: Vector, added: Vector) -> Vector:
    """Keeps these bits of the processor's control word, adds those, and returns what it was."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return added
    builder = kept.builder
    word = cgutils.alloca_once(builder, I32)
    kind = ir.FunctionType(ir.VoidType(), [word.type])
    declared = functools.partial(cgutils.get_or_insert_function, builder.module, kind)
    builder.call(declared("llvm.x86.sse.stmxcsr"), [word])
    before = kept.of(builder.load(word)).cast("zext", I64)
    builder.store(((before & kept) | added).cast("trunc", I32).code, word)
    builder.call(declared("llvm.x86.sse.ldmxcsr"), [word])
    return before
