"""How a kind of problem stands in a saved run."""

import functools
from abc import ABC, abstractmethod
from typing import Generic

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import Plain
from deepbsde_tf.core.problem import P, Problem

Weights = dict[str, Array]
CUSTOM = "custom"  # This word stands for a class of the user's own.


class ProblemFormat(ABC, Generic[P]):
    """The equations have one, and the desk registers another for trades."""

    @abstractmethod
    def describe(self, problem: P) -> Plain:
        """Return all that decides the problem's value, as plain values."""

    @abstractmethod
    def build(self, stored: Plain, own: Plain) -> P:
        """Return the problem of a stored run. `own` holds the user's code, as `load` takes it."""

    def extras(self, problem: P) -> tuple[Plain, Weights]:
        """Return the further keys and arrays that a finished run stores."""
        return {}, {}

    def restore(self, problem: P, stored: Plain, arrays: Weights) -> tuple[P, Weights]:
        """Return the problem with the arrays of its `extras`, and the arrays that remain."""
        return problem, arrays

    def renamed(self, problem: P, stored: Plain) -> Plain:
        """Return a stored result with each number under today's name for it."""
        return dict(stored["result"])

    def stated_start(self, problem: P) -> int:
        """Return how many leading components of x0 the user states."""
        return len(problem.x0)


@functools.singledispatch
def format_of(problem: Problem) -> ProblemFormat:
    """Return the format of a kind of problem."""
    raise NotImplementedError


def check_own_parts(stored_kinds: dict[str, object], own: Plain) -> None:
    """Refuse to load unless `own` holds just those parts that the run stores as `CUSTOM`."""
    for name in ("equation", "market", "payoff", "contract"):
        if stored_kinds.get(name) == CUSTOM and own.get(name) is None:
            raise InputError(f"{name}: this run used your own; in Python, load(folder, {name}=...)")
        if stored_kinds.get(name) != CUSTOM and own.get(name) is not None:
            raise InputError(f"{name}: this run did not use one of your own")
