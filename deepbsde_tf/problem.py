"""A problem in discrete time: all that the engine, `backward` and `forward` see of it."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any, NamedTuple, Self

import numpy as np

from deepbsde_tf._backend import Array, Tensor
from deepbsde_tf.numeric import Numbers, Numeric


class Paths(NamedTuple):
    """Simulated periods t_i to t_{i+1}. A member that the problem does not have is None."""

    x: Tensor  # [time + 1, path, state]
    shocks: Tensor  # [time, path, noise]: dW_i / sqrt(h_i), standard normal
    carry: Tensor = None  # [time, path]: D_i, the value at t_i of one unit that lasts to t_{i+1}
    cash: Tensor = None  # [time, path]: c_i, what the period pays, valued at t_i
    detail: Any = None  # what only the problem's own kind knows how to read


class Problem(Numeric, ABC):
    """Y_i = c_i + D_i Y_{i+1} + f(t_i, X_i, Y, Z_i) h_i - Z_i dW_i, with Y_n = g(X_n).

    `t` and `h` are scalars, `x` is [path, state] and `y` is [path, value].
    """

    x0: Array
    maturity: float
    times: Array  # the grid, once `on_grid` has set it
    dtype = "float32"  # of the tensors that a user's code is tried on
    linear = False  # f = 0, so that E[Y_0] does not depend on Z
    never_negative = False  # Y is known to be 0 or more
    log_linear = False  # Y depends on the state through a sum of its logarithms

    @property
    @abstractmethod
    def noise_dim(self) -> int: ...

    @property
    def value_dim(self) -> int:
        return 1

    @property
    def draws(self) -> int:
        """How many normal vectors drive one path."""
        return len(self.times) - 1

    @abstractmethod
    def grid(self, steps: int) -> Array:
        """The times t_0 = 0 < ... < t_n = T, with n at least `steps`."""

    def on_grid(self, times: Array, model_steps: int = 0, dtype: str = "float32") -> Self:
        """A copy that can be simulated on `times`, by steps of at most T / `model_steps`."""
        twin = copy.copy(self)
        twin.times, twin.dtype = times, dtype
        return twin

    def default_model_steps(self) -> int:
        """How many small steps keep the bias of the model's steps small; 0 if it has none."""
        return 0

    def draws_on(self, times: Array, model_steps: int) -> int:
        """What `draws` would be on that grid."""
        return len(times) - 1

    def stepped(self, euler: bool) -> Self:
        """The problem under the paper's Euler steps, or under the best that it has."""
        return self

    def exercisable(self, times: Array) -> Array:
        """Whether Y may be exchanged for `exercise_values` at each of `times`."""
        return times == self.maturity

    def numbers(self) -> Numbers:
        return {"x0": self.x0, "starts": self.times[:-1], "lengths": np.diff(self.times)}

    starts: Tensor  # t_i and h_i [time], in the copy that `with_numbers` makes
    lengths: Tensor

    def shape(self) -> Hashable:
        """Equal for problems that differ in their `numbers` alone; None if that is not known."""
        return None

    @abstractmethod
    def simulate(self, x0: Tensor, xi: Tensor) -> Paths:
        """Paths from x0 [path or 1, state], driven by xi [draw, path, noise]."""

    @abstractmethod
    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """f(t, x, y, z): [path, value]."""

    @abstractmethod
    def terminal(self, x: Tensor) -> Tensor:
        """g(x): [path, value]."""

    def exercise_values(self, x: Tensor, steps: Tensor = None) -> Tensor:
        """What exercise pays, [time, path], on the first grid times or at `steps`."""
        raise NotImplementedError

    @abstractmethod
    def gradient(self, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        """grad u [path, value, state], the least-squares solution of z = sigma^T grad u."""

    def hedge(self, t: Tensor, x: Tensor, z: Tensor) -> Tensor | None:
        """The shares [path, asset] that Z stands for, if there is anything to trade."""
        return None

    def caveats(self) -> list[str]:
        """Sentences about input that was accepted but may not be what was meant."""
        return []
