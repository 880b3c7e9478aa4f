"""What a trade's programs share: its state as carried values, and a stage for each kind of date."""

import itertools
from collections.abc import Callable

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.recorded.values import Value, joined
from deepbsde_tf.desk.contracts.ramps import NEVER
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.kernel.program.stages import Call, Stage, carried
from deepbsde_tf.solvers.stopping.claim import Terms

_PLAIN = (0.0, 1.0, NEVER, -NEVER)
# A market takes times as arrays, and theta moves them.
_TIMES = ("time", "delay", "t", "h", "drawn h", "left")
_SINGLE_COLUMNS = 64  # of the memory; a date that changes one of them need not copy the others


def by_kind(columns: dict[str, Array], record: Callable[[Terms], Stage]) -> list[Call]:
    """A call for each row of the `columns`, to a stage that is recorded once for all of its kind.

    Rows are of one kind if the same terms are 0, 1 or never reached. The record gets those as
    plain numbers, so that a day on which only a barrier is monitored does nothing about coupons.
    """
    names = [name for name in columns if name not in _TIMES]
    table = np.stack([np.asarray(columns[name], float) for name in names], axis=1)
    codes = sum((table == value) * place for place, value in enumerate(_PLAIN, start=1))
    kinds: dict[bytes, list[int]] = {}
    for row, code in enumerate(np.asarray(codes, np.int8)):
        kinds.setdefault(code.tobytes(), []).append(row)
    calls: dict[int, Call] = {}
    for kind, rows in kinds.items():
        plain = {name: _PLAIN[code - 1] for name, code in zip(names, kind, strict=True) if code}
        stage = record({name: values[rows] for name, values in columns.items()} | plain)
        calls |= {row: Call(stage, place) for place, row in enumerate(rows)}
    return [calls[row] for row in range(len(table))]


class State:
    """The market's state and the contract's memory, from one stage to the next."""

    def __init__(self, trade: ResolvedTrade) -> None:
        whole, single = len(trade.x0), min(len(trade.x0), trade.size + _SINGLE_COLUMNS)
        edges = sorted({0, *range(trade.size, single + 1), whole})
        self._parts = {f"state {a}": slice(a, b) for a, b in itertools.pairwise(edges)}

    def read(self) -> Value:
        return joined([carried(k, part.stop - part.start) for k, part in self._parts.items()])

    def written(self, state: Value) -> dict[str, Value]:
        return {name: state[:, part] for name, part in self._parts.items()}
