"""The instructions of the path kernel, as its machine and its assembler both know them.

An instruction is a row of whole numbers: the operation, a width, one more number, and then a
destination and three sources. It is carried out column by column, each on all lanes of a block.
"""

from typing import NamedTuple

GROUP = 64  # lanes; a block has a whole number of groups
SOBOL_BITS = 32

# By their numbers of sources. Each has a code for every choice of the sources that are tables.
ARITHMETIC = {
    **dict.fromkeys(("copy", "abs", "floor", "sqrt", "exp", "log", "log1p"), 1),
    **dict.fromkeys(("add", "subtract", "multiply", "divide", "maximum", "minimum"), 2),
    **dict.fromkeys(("less", "less_equal", "equal"), 2),
    **dict.fromkeys(("clip", "where", "ab + c", "ab - c", "c - ab"), 3),
}
PRODUCT, LOOK_UP, NORMAL, SOBOL, LOAD, STORE, TOTAL, SCATTER, RANK, PICK = range(-10, 0)
_PLACES = {name: place for place, name in enumerate(ARITHMETIC)}

# Where numbers lie. A call's slot moves an address in SLOTS, and its row one in the last two.
SCRATCH, SLOTS, TABLES, TOTALS = range(4)


class Address(NamedTuple):
    """In bytes."""

    space: int = SCRATCH
    offset: int = 0
    column: int = 0  # from one to the next
    stride: int = 0  # from one slot or row to the next

    def moved(self, columns: int) -> "Address":
        return Address(self.space, self.offset + columns * self.column, self.column, self.stride)

    def repeated(self) -> "Address":
        return Address(self.space, self.offset, 0, self.stride)


LENGTH = 3 + 4 * len(Address._fields)  # of an instruction
CALL_LENGTH = 5  # its first instruction, the one after its last, its row, its slot and its index


def code_of(name: str, tables: int) -> int:
    """Bit k of `tables` says that source k is one."""
    return 8 * _PLACES[name] + tables
