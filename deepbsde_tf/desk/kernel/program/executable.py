"""A program that the kernel can run, on any range of paths and from any thread."""

import contextlib
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.desk.kernel.native import library
from deepbsde_tf.desk.kernel.native.instructions import GROUP
from deepbsde_tf.desk.kernel.program.assembly import assemble
from deepbsde_tf.desk.kernel.program.stages import Call

MOST_LANES = 4 * GROUP
_LINE = 64  # bytes of the cache. One more in each column keeps columns from sharing its places
_BLOCK_BYTES, _SLOT_BYTES = 2**14, 2**26  # of a block's widest value; and of all its slots
_NARROW = 64  # columns
_NOTICE = "Compiling the path kernel for this machine. That happens once, and takes a few seconds."
_idle_scratch: list[Array] = []


class Points(NamedTuple):
    """One scramble of Sobol's sequence, in whole numbers of 32 bits."""

    directions: Array  # [dimension, bit]
    first: Array  # [dimension, GROUP]: the first points


class Draw(NamedTuple):
    """Which random numbers a run reads. A path's depend on these and its place alone."""

    seed: int = 0
    stream: int = 0
    first: int = 0  # the place of the first path: a whole number of groups
    points: Points | None = None
    mirrored: bool = False


_NO_POINTS = Points(*np.zeros((2, 1, 1), np.uint32))


class Executable:
    def __init__(self, calls: Sequence[Call], dtype: str) -> None:
        stages, size = list(dict.fromkeys(call.stage for call in calls)), np.dtype(dtype).itemsize
        slot_widths = {
            stage: max((start + value.width for start, value in stage.kept.items()), default=0)
            for stage in stages
        }
        slots = max(call.slot + slot_widths[call.stage] for call in calls)
        widest = max(value.width for stage in stages for value in stage.outputs())
        room = min(_BLOCK_BYTES // widest, _SLOT_BYTES // max(slots, 1)) // size
        self.lanes = next((n for n in (MOST_LANES, MOST_LANES // 2) if n <= room), GROUP)
        layout, spans = assemble(stages, size, self.lanes * size + _LINE)
        span_of = dict(zip(stages, spans, strict=True))
        self._calls = np.array([(*span_of[c.stage], c.row, c.slot, c.date) for c in calls], "i8")
        self._instructions = np.array(layout.instructions, "i8")
        with np.errstate(over="ignore"):
            self._tables = np.concatenate(layout.tables).astype(dtype)
        self.dtype, self.widths, self._totals = dtype, layout.buffers, layout.totals
        self._total_length = layout.total_length
        self._slots_start = layout.scratch_columns * layout.column
        self._bytes = self._slots_start + slots * layout.column
        self._run = library.routine("machine", dtype, _NOTICE)

    def empty(self, name: str, indices: int, paths: int) -> Array:
        """Return an array [index, path, width] for what the program stores under this name.

        If it is wide, its paths lie side by side in memory as lanes do, which is faster to fill.
        """
        if (width := self.widths[name]) > _NARROW:
            return np.empty((indices, width, paths), self.dtype).swapaxes(1, 2)
        return np.empty((indices, paths, width), self.dtype)

    def __call__(
        self, paths: int, draw: Draw, arrays: Mapping[str, Array]
    ) -> dict[Hashable, Array]:
        """Fill those `arrays` [index, path, width] that it stores to, and return its totals."""
        assert not (self._totals and paths % self.lanes), "totals are over whole blocks"
        given = [arrays[name] for name in self.widths]
        for array, width in zip(given, self.widths.values(), strict=True):
            assert array.shape[1:] == (paths, width)
            assert array.dtype == self.dtype
        totals, points = np.zeros(self._total_length + 1), draw.points or _NO_POINTS
        buffers = np.array([(x.ctypes.data, *x.strides) for x in given] or [(0,)], "i8")
        with _scratch(self._bytes) as scratch:
            bases = [scratch, scratch + self._slots_start, self._tables.ctypes.data]
            self._run(
                *(self._instructions, self._calls, len(self._calls)),
                *(np.array([*bases, totals.ctypes.data], "i8"), buffers, *points),
                *(self.lanes, draw.first, paths, draw.seed, draw.stream, draw.mirrored),
            )
        return {
            name: totals[start : start + rows * width].reshape(rows, width)
            for name, (start, (rows, width)) in self._totals.items()
        }


@contextlib.contextmanager
def _scratch(size: int) -> Iterator[int]:
    """The address of so many bytes. They are kept, as fresh memory is slow to touch."""
    try:
        memory = _idle_scratch.pop()
    except IndexError:
        memory = np.empty(0, np.uint8)
    if len(memory) < size + _LINE:
        memory = np.empty(size + _LINE, np.uint8)
    yield memory.ctypes.data + -memory.ctypes.data % _LINE
    if size <= 2 * _SLOT_BYTES:
        _idle_scratch.append(memory)
