"""Vectors for Numba's intrinsics. It would vectorise no loop with a lookup, an exp or a log."""

import contextlib
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

Code: TypeAlias = Any  # a value or a type of llvmlite, which ships no type information
I32, I64, F32, F64 = ir.IntType(32), ir.IntType(64), ir.FloatType(), ir.DoubleType()
REALS = {"float32": F32, "float64": F64}
_NAMES = {I32: "i32", I64: "i64", F32: "f32", F64: "f64"}


def _arithmetic(real: str, whole: str, swapped: bool = False) -> Callable[..., "Vector"]:
    def operate(self: "Vector", other: "Vector | float") -> "Vector":
        pair = self.code, self.like(other).code
        first, second = pair[::-1] if swapped else pair
        if isinstance(self.element, ir.IntType):
            return self.of(getattr(self.builder, whole)(first, second))
        return self.of(getattr(self.builder, real)(first, second, flags=["contract"]))

    return operate


def _comparison(sign: str) -> Callable[..., "Vector"]:
    def compare(self: "Vector", other: "Vector | float") -> "Vector":
        whole = isinstance(self.element, ir.IntType)
        method = self.builder.icmp_signed if whole else self.builder.fcmp_ordered
        return self.of(method(sign, self.code, self.like(other).code))

    return compare


class Vector:
    """Lanes of one type, or a lone number, with operators that emit their code."""

    def __init__(self, builder: Code, code: Code) -> None:
        self.builder, self.code = builder, code
        self.lanes = getattr(code.type, "count", 0)
        self.element = code.type.element if self.lanes else code.type

    def of(self, code: Code) -> "Vector":
        return Vector(self.builder, code)

    def _type(self, element: Code) -> Code:
        return ir.VectorType(element, self.lanes) if self.lanes else element

    def like(self, other: "Vector | float") -> "Vector":
        if isinstance(other, Vector):
            return other.repeated(self.lanes) if self.lanes and not other.lanes else other
        return self.of(ir.Constant(self.element, other)).repeated(self.lanes)

    def repeated(self, lanes: int) -> "Vector":
        """A lone number in each of so many lanes."""
        if not lanes:
            return self
        empty = ir.Constant(ir.VectorType(self.element, 1), None)
        return self.of(self.builder.insert_element(empty, self.code, I32(0))).picked([0] * lanes)

    def picked(self, places: Sequence[int], more: "Vector | None" = None) -> "Vector":
        """These of its lanes, after which those of `more` count on."""
        mask = ir.Constant(ir.VectorType(I32, len(places)), list(places))
        return self.of(self.builder.shuffle_vector(self.code, (more or self).code, mask))

    def lane(self, place: int) -> "Vector":
        return self.of(self.builder.extract_element(self.code, I32(place)))

    def cast(self, how: str, element: Code) -> "Vector":
        """By one of LLVM's conversions, such as "bitcast" or "sitofp"."""
        return self.of(getattr(self.builder, how)(self.code, self._type(element)))

    def call(self, name: str) -> "Vector":
        """One of LLVM's own functions, such as "sqrt"."""
        name, kind = f"llvm.{name}.v{self.lanes}{_NAMES[self.element]}", self.code.type
        module = self.builder.module
        function = cgutils.get_or_insert_function(module, ir.FunctionType(kind, [kind]), name)
        return self.of(self.builder.call(function, [self.code]))

    def choose(self, one: "Vector | float", other: "Vector | float") -> "Vector":
        """Of a condition: `one` where it holds."""
        model = one if isinstance(one, Vector) else other
        assert isinstance(model, Vector)
        return self.of(self.builder.select(self.code, model.like(one).code, model.like(other).code))

    def is_nan(self) -> "Vector":
        return self.of(self.builder.fcmp_unordered("uno", self.code, self.code))

    def polynomial(self, coefficients: Sequence[float]) -> "Vector":
        """Lowest power first."""
        total = self.like(float(coefficients[-1]))
        for coefficient in coefficients[-2::-1]:
            total = total * self + float(coefficient)
        return total

    def load(self, element: Code, lanes: int = 0) -> "Vector":
        """From this address."""
        kind = ir.VectorType(element, lanes) if lanes else element
        pointer = self.builder.inttoptr(self.code, kind.as_pointer())
        return self.of(self.builder.load(pointer, align=4))

    def store(self, address: "Vector") -> None:
        pointer = self.builder.inttoptr(address.code, self.code.type.as_pointer())
        self.builder.store(self.code, pointer, align=4)

    @contextlib.contextmanager
    def counted(self, step: int = 1) -> Iterator["Vector"]:
        """A loop from 0 up to this number."""
        with cgutils.for_range_slice(self.builder, I64(0), self.code, I64(step)) as (index, _):
            yield self.of(index)

    def summed(self, step: int, term: Callable[["Vector"], "Vector"], zero: "Vector") -> "Vector":
        """Of term(index) over such a loop."""
        total = cgutils.alloca_once_value(self.builder, zero.code)
        with self.counted(step) as index:
            self.builder.store((self.of(self.builder.load(total)) + term(index)).code, total)
        return self.of(self.builder.load(total))

    __add__, __radd__ = _arithmetic("fadd", "add"), _arithmetic("fadd", "add", True)
    __sub__, __rsub__ = _arithmetic("fsub", "sub"), _arithmetic("fsub", "sub", True)
    __mul__, __rmul__ = _arithmetic("fmul", "mul"), _arithmetic("fmul", "mul", True)
    __truediv__ = _arithmetic("fdiv", "sdiv")
    __and__, __or__, __xor__ = (_arithmetic("", name) for name in ("and_", "or_", "xor"))
    __lshift__, __rshift__ = _arithmetic("", "shl"), _arithmetic("", "ashr")
    __lt__, __le__, __gt__, __ge__ = (_comparison(sign) for sign in ("<", "<=", ">", ">="))
    equals = _comparison("==")


def size_of(element: Code) -> int:
    return 4 if element in (I32, F32) else 8


def emitted(emit: Callable[..., Vector | None]) -> Callable[..., int]:
    """A function of whole numbers for Numba to call. `emit` writes its code, from lone numbers."""
    count = len(inspect.signature(emit).parameters)

    def typed(context: Code, numbers: Code) -> Code:
        def generate(context: Code, builder: Code, signature: Code, given: Code) -> Code:
            found = emit(*(Vector(builder, x) for x in cgutils.unpack_tuple(builder, given[0])))
            return I64(0) if found is None else found.code

        return types.int64(types.UniTuple(types.int64, count)), generate

    return intrinsic(typed)
