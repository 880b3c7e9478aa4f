"""The path kernel: it takes blocks of paths through a list of calls, each a run of instructions.

Every trade is data to it, so it is compiled once. A path's numbers depend on its place alone.
"""

from typing import Any

from numba import cfunc, njit, types

from deepbsde_tf.desk.kernel.native import instructions as code
from deepbsde_tf.desk.kernel.native.instructions import CALL_LENGTH, GROUP, LENGTH, SOBOL_BITS
from deepbsde_tf.desk.kernel.native.operations import FLUSH_TINY, Operations, control_word
from deepbsde_tf.desk.kernel.native.vectors import REALS, emitted

Words = Any  # a pointer to whole numbers
_COLUMNS = 2**14  # random numbers of one call


def build(dtype: str) -> Any:
    operations = Operations(REALS[dtype])
    size, control = operations.size, emitted(control_word)
    arithmetic, product = emitted(operations.arithmetic), emitted(operations.product)
    look_up, scatter = emitted(operations.look_up), emitted(operations.scatter)
    normal, sobol = emitted(operations.normal), emitted(operations.sobol)
    rank, pick, copy = (emitted(f) for f in (operations.rank, operations.pick, operations.copy))
    total, read, write = (emitted(f) for f in (operations.total, operations.read, operations.write))
    word, words = types.int64, types.CPointer(types.int64)

    @njit(inline="always")
    def address(program: Words, at: int, bases: Words, row: int, slot: int) -> int:
        space = program[at]
        steps = slot if space == code.SLOTS else row
        return bases[space] + program[at + 1] + steps * program[at + 3]

    @cfunc(
        types.void(words, words, word, words, words, types.CPointer(types.uint32), *[word] * 7),
        error_model="numpy",
    )
    def run(
        program: Words,
        calls: Words,
        call_count: int,
        bases: Words,
        buffers: Words,
        directions: Words,
        first_points: int,
        lanes: int,
        first: int,
        paths: int,
        seed: int,
        stream: int,
        mirrored: int,
    ) -> None:
        """`buffers` holds the address and the three strides of each array [index, path, width]."""
        before, span = control((-1, FLUSH_TINY)), lanes * size
        for block in range((paths + lanes - 1) // lanes):
            done = block * lanes
            group, live = (first + done) // GROUP, min(lanes, paths - done)
            for call in range(0, call_count * CALL_LENGTH, CALL_LENGTH):
                row, slot, index = calls[call + 2], calls[call + 3], calls[call + 4]
                for at in range(calls[call] * LENGTH, calls[call + 1] * LENGTH, LENGTH):
                    operation, width, more = program[at], program[at + 1], program[at + 2]
                    out, out_step = address(program, at + 3, bases, row, slot), program[at + 5]
                    a, a_step = address(program, at + 7, bases, row, slot), program[at + 9]
                    b, b_step = address(program, at + 11, bases, row, slot), program[at + 13]
                    if operation >= 0:
                        c, c_step = address(program, at + 15, bases, row, slot), program[at + 17]
                        arithmetic(
                            (operation, width, span, out, out_step, a, a_step, b, b_step, c, c_step)
                        )
                        continue
                    if operation == code.RANK:
                        mask = 0
                        while mask < more - 1:
                            mask = 2 * mask + 1
                        rank((span, out, out_step, width, a, a_step, more, mask))
                        continue
                    for column in range(width):
                        to, x = out + column * out_step, a + column * a_step
                        if operation == code.NORMAL:
                            for k in range(lanes // GROUP):
                                draw, place = index * _COLUMNS + column, to + k * GROUP * size
                                normal((place, group + k, draw, stream, seed, mirrored))
                        elif operation == code.PRODUCT:
                            product((span, to, a, a_step, b + column * size, width * size, more))
                        elif operation == code.LOOK_UP:
                            look_up((span, to, width * out_step, x, b, more))
                        elif operation == code.SCATTER:
                            scatter((span, out, x, width * a_step, b + column * b_step, more))
                        elif operation == code.PICK:
                            in_lanes = int(program[at + 11] != code.TABLES)
                            pick((span, to, x, b, b_step, in_lanes, more))
                        elif operation == code.TOTAL:
                            total((span, to, x, b + column * b_step))
                        elif operation == code.SOBOL:
                            points = first_points + 4 * GROUP * (more + column)
                            for k in range(lanes // GROUP):
                                shift, bit, rest = 0, (more + column) * SOBOL_BITS + 6, group + k
                                while rest:
                                    shift ^= directions[bit] * (rest & 1)
                                    bit, rest = bit + 1, rest >> 1
                                sobol((to + k * GROUP * size, points, shift))
                        else:
                            start, step = buffers[4 * more], buffers[4 * more + 2]
                            cell = start + index * buffers[4 * more + 1] + done * step
                            cell += column * buffers[4 * more + 3]
                            stores = operation == code.STORE
                            if step == size and live == lanes:
                                copy((span, cell, x) if stores else (span, to, cell))
                            elif stores:
                                for lane in range(live):
                                    write((cell + lane * step, read((x + lane * size,))))
                            else:
                                for lane in range(lanes):
                                    given = read((cell + min(lane, live - 1) * step,))
                                    write((to + lane * size, given))
        control((0, before))

    return run
