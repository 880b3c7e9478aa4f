"""The stages through which a trade or an equation goes. Each is immutable, and whole when made.

stated     a `Market` and a `TermSheet`, or an `Equation`   what a file holds and a run stores
resolved   a `Problem`: as of one day, in years             what a method plans for
on a grid  an `OnGrid`: times, a shape and its numbers      what decides the compiled code
traced     a `Traced`: the same with tensors                all that compiled code can reach
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from deepbsde_tf.core.backend import Array, Tensor, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.reuse.shapes import Shape, take_apart


class Detail(NamedTuple):
    """More about each period; [time, path] unless noted, and None if the contract has no such."""

    innovation: Tensor = None  # [time, path, market state]: the sum of the unexpected moves
    barrier_hedge: Tensor = None  # the gain from hedging the chance of a knock-in or out; mean zero
    tail_hedge: Tensor = None  # the same for a runaway price, whose moves `innovation` omits
    arrivals: Tensor = None  # [time, path, 2]: the counts of a market's jumps, less their means
    survival: Tensor = None  # 1 unless the contract ended by itself
    lived: Tensor = None  # years until it did, or the whole period
    touched: Tensor = None  # 1 if the barrier was touched while it lived
    due: Tensor = None  # the cash of the period's last date, in the money of that date
    discount: Tensor = None  # the period's discount factor, whether or not the contract ended


class Paths(NamedTuple):
    """Simulated periods t_i to t_{i+1}. A member that the problem does not have is None."""

    x: Tensor  # [time + 1, path, state]
    shocks: Tensor  # [time, path, noise]: dW_i / sqrt(h_i), standard normal
    discounts: Tensor = None  # [time, path]: D_i, the value at t_i of a unit that lasts the period
    cash: Tensor = None  # [time, path]: c_i, what the period pays, valued at t_i
    detail: Detail = Detail()  # empty unless it was asked for
    alive: Tensor = None  # [time, path]: 0 once a path has surely left through a boundary
    marks: Tensor = None  # [time, path, extra noise]: the normal numbers of jumps


@dataclass(frozen=True, kw_only=True, eq=False)
class Traced(ABC):
    """Any problem's grid and terminal value. `t` and `h` are scalars, and `x` is [path, state]."""

    x0: Tensor  # [state]
    starts: Tensor  # [time]: t_i
    lengths: Tensor  # [time]: h_i
    exercisable: Array  # [time + 1]: whether Y may be exchanged for `exercise_values`
    draws: int  # how many normal vectors drive one path
    state_dim: int
    noise_dim: int
    extra_noise: int = 0  # the normal numbers of a step beyond those of W
    value_dim: int = 1
    linear: bool = False  # f = 0, so that E[Y_0] does not depend on Z
    never_negative: bool = False  # Y is known to be 0 or more
    concave: bool = False  # f is known to be so in (y, z)

    @property
    def steps(self) -> int:
        return len(self.exercisable) - 1

    @property
    def random_dim(self) -> int:
        """How many normal numbers one step of one path takes."""
        return self.noise_dim + self.extra_noise

    def time_at(self, step: Tensor) -> Tensor:
        """t_i, for i from 0 to n."""
        return tf.gather(tf.concat([self.starts, self.starts[-1:] + self.lengths[-1:]], 0), step)

    @abstractmethod
    def terminal(self, x: Tensor) -> Tensor:
        """g(x): [path, value]."""

    def exercise_values(self, x: Tensor, steps: Tensor = None) -> Tensor:
        """What exercise pays, [time, path], on the first grid times or at `steps`."""
        raise NotImplementedError

    def beyond_boundary(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return a learned Y and Z, amended at states where the problem has stopped."""
        return y, z

    def hedge(self, t: Tensor, x: Tensor, z: Tensor) -> Tensor | None:
        """The shares [path, asset] that Z stands for, if there is anything to trade."""
        return None


@dataclass(frozen=True, kw_only=True, eq=False)
class TracedBsde(Traced):
    """Y_i = c_i + D_i Y_{i+1} + f(t_i, X_i, Y, Z_i) h_i - Z_i dW_i, with Y_n = g(X_n).

    No control moves its paths. `y` is [path, value].
    """

    @abstractmethod
    def simulate(self, x0: Tensor, xi: Tensor) -> Paths:
        """Paths from x0 [path or 1, state], driven by xi [draw, path, noise]."""

    @abstractmethod
    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """f(t, x, y, z): [path, value]."""

    def whole_driver(self, t: Tensor, h: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """The same with the discounting of a step of length h in it."""
        return self.driver(t, x, y, z)

    @abstractmethod
    def z_from_gradient(self, t: Tensor, x: Tensor, gradient: Tensor) -> Tensor:
        """Return sigma^T gradient: [path, value, state] -> [path, value, noise]."""

    def jump_terms(self, u: Callable[[Tensor, Tensor], Tensor], x: Tensor, marks: Tensor) -> Any:
        """Return the `JumpTerms` along paths x [time, path, state], given u(t [time], x)."""
        raise NotImplementedError

    def jump_income(self, t: Tensor, x: Tensor, y: Tensor, terms: Any) -> Tensor:
        """Return what the jumps add to f h in one step, given its `JumpTerms`."""
        raise NotImplementedError

    @abstractmethod
    def gradient(self, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        """grad u [path, value, state], the least-squares solution of z = sigma^T grad u."""


class Problem(ABC):
    """A trade or an equation as of one day, before any grid is chosen."""

    @property
    @abstractmethod
    def x0(self) -> Array: ...

    @property
    @abstractmethod
    def maturity(self) -> float: ...

    @property
    def linear(self) -> bool:
        """Whether f = 0."""
        return False

    @property
    def has_linear_driver(self) -> bool:
        """Whether f is known to be no more than discounting."""
        return self.linear

    @property
    def log_linear(self) -> bool:
        """Whether Y depends on the state through a sum of its logarithms."""
        return False

    @property
    def features(self) -> frozenset[str]:
        """What it has that only some methods take, in the words of a message."""
        return frozenset()

    @property
    def is_american(self) -> bool:
        """Whether Y may be exchanged for an exercise value at any time."""
        return False

    @property
    def rights_beyond_one(self) -> str | None:
        """What the problem has in place of a single right of its holder's, in words, or None."""
        return None

    @property
    def is_path_dependent(self) -> bool:
        """Whether the path is watched before maturity, as for a barrier, an average or a coupon."""
        return False

    @property
    def has_clauses(self) -> bool:
        """Whether more than b, sigma, f, g and an obstacle is needed to state the problem."""
        return self.is_path_dependent

    @abstractmethod
    def grid(self, steps: int) -> Array:
        """The times t_0 = 0 < ... < t_n = T, with n at least `steps`."""

    def grid_through(self, times: Array) -> Array:
        """A user's own times, from today whether or not they say so. They must hold every date."""
        fixed, slack = self.grid(1), 1e-6 * self.maturity
        times = np.append(0.0, times[times > slack])
        if times[-1] > self.maturity + slack:
            raise InputError(f"steps: the time {times[-1]:g} is after maturity, {self.maturity:g}")
        nearest = np.abs(times[:, None] - fixed).argmin(axis=0)
        for date in fixed[np.abs(times[nearest] - fixed) > slack]:
            raise InputError(f"steps: the times must include the problem's date {date:.9g}")
        times[nearest] = fixed
        return times

    def check_own_code(self, dtype: str) -> None:
        """Refuse a user's code that no method could solve rightly. This runs it."""
        return

    def exercisable(self, times: Array) -> Array:
        """Whether Y may be exchanged for an exercise value at each of `times`."""
        return times == self.maturity

    def default_model_steps(self) -> int:
        """How many substeps keep the discretisation bias small; 0 if the problem takes none."""
        return 0

    def with_substeps(self, times: Array, model_steps: int) -> Array:
        """`times`, cut into steps of at most T / `model_steps`."""
        return times

    def draws_on(self, times: Array, model_steps: int) -> int:
        return len(self.with_substeps(times, model_steps)) - 1

    @abstractmethod
    def stepped(self, euler: bool) -> Self:
        """The problem under the paper's Euler steps, or under the best that it has."""

    @abstractmethod
    def template(self, times: Array, fine: Array, dtype: str) -> Traced:
        """The traced problem on `times` and the substeps `fine`, with arrays for its tensors."""

    def network_template(self, times: Array, dtype: str) -> Traced:
        """For networks that the kernel feeds with paths: it knows no substeps, and cannot step."""
        raise NotImplementedError

    def on_grid(
        self,
        times: Array,
        model_steps: int = 0,
        dtype: str = "float32",
        uses_kernel_paths: bool = False,
    ) -> "OnGrid[Self]":
        return OnGrid.of(
            self, times, self.with_substeps(times, model_steps), dtype, uses_kernel_paths
        )

    def schedules(self) -> list["Problem"]:
        """Return the Bermudan problems that stand for an American, coarse to fine; else itself."""
        return [self]

    def on_dates(self, dates: Array) -> Self:
        """Return an American problem with exercise on these dates alone."""
        return self

    @property
    def needs_float64(self) -> bool:
        """Whether the rounding of float32 would show in the result."""
        return False

    def caveats(self) -> list[str]:
        """Return notes on how the input was read."""
        return []

    def refuse_doubts(self) -> None:
        """Refuse new input that has two readings."""
        return


P = TypeVar("P", bound=Problem)
T = TypeVar("T", bound=Traced)


@dataclass(frozen=True, eq=False)
class OnGrid(Generic[P]):
    """A problem with its times, taken apart into a shape and one vector of numbers."""

    problem: P
    times: Array  # one subnetwork serves each period between them
    fine: Array  # the same with their substeps
    shape: Shape[Traced]
    numbers: Array

    @classmethod
    def of(
        cls, problem: P, times: Array, fine: Array, dtype: str, uses_kernel_paths: bool = False
    ) -> "OnGrid[P]":
        shape, numbers = take_apart(
            problem.network_template(times, dtype)
            if uses_kernel_paths
            else problem.template(times, fine, dtype)
        )
        return cls(problem, times, fine, shape, numbers.astype(dtype))

    @property
    def draws(self) -> int:
        """Of one path."""
        return len(self.fine) - 1

    @property
    def exercisable(self) -> Array:
        return self.problem.exercisable(self.times)

    def with_substeps(self, fine: Array) -> "OnGrid[P]":
        return OnGrid.of(self.problem, self.times, fine, self.numbers.dtype.name)


def halved(times: Array) -> Array:
    """With the middle of each step."""
    return np.insert(times, np.arange(1, len(times)), 0.5 * (times[1:] + times[:-1]))
