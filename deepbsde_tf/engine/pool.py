"""Schemes with their compiled code, kept between the runs of one process."""

import threading
from collections.abc import Hashable
from typing import Any

from deepbsde_tf.engine.plan import Plan
from deepbsde_tf.engine.scheme import Scheme
from deepbsde_tf.problem import Problem

_KEPT_SHAPES = 8
_idle: dict[Hashable, Scheme] = {}
_lock = threading.Lock()


class Loans:
    """The schemes that one run holds. No other run can use them until they are given back."""

    def __init__(self) -> None:
        self._held: dict[Hashable, Scheme] = {}

    def borrow(self, kind: type[Scheme], problem: Problem, plan: Plan) -> Any:
        """A scheme for the problem. Its weights are stale: the caller sets all of them."""
        shape = kind.shape(problem, plan)
        with _lock:
            scheme = _idle.pop(shape, None)
        if scheme is None:
            scheme = kind(problem, plan)
            scheme.serves = shape
        else:
            scheme.turn_to(problem, plan)
        if shape is not None:
            self._held[shape] = scheme
        return scheme

    def give_back(self) -> None:
        with _lock:
            _idle.update(self._held)
            while len(_idle) > _KEPT_SHAPES:
                del _idle[next(iter(_idle))]
        self._held.clear()


def forget() -> None:
    """Drop every idle scheme."""
    with _lock:
        _idle.clear()
