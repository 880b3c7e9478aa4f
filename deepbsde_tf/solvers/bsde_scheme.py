"""The base class of a scheme of your own, and what it is given."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from deepbsde_tf.core.axes import HUGE
from deepbsde_tf.core.backend import Tensor, tf
from deepbsde_tf.core.problem import TracedBsde


class Batch(NamedTuple):
    """Paths of X on a grid of n steps, as tensors."""

    x: Tensor  # [n + 1, path, state]
    dw: Tensor  # [n, path, noise]


class Bsde:
    """An equation or an option on its grid. A date `i` is a whole number, or such a tensor."""

    def __init__(self, outline: TracedBsde, traced: Callable[[], TracedBsde], dtype: str) -> None:
        self._traced, self.dtype, self.steps = traced, dtype, outline.steps
        self.state_dim, self.noise_dim = outline.state_dim, outline.noise_dim
        self.value_dim = outline.value_dim

    def t(self, i: Tensor) -> Tensor:
        return self._traced().time_at(i)

    def h(self, i: Tensor) -> Tensor:
        """t_{i+1} - t_i."""
        return tf.gather(self._traced().lengths, i)

    def driver(self, i: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """f(t_i, x, y, z) [path, value], for z [path, value, noise]. An option's includes -r y."""
        return self._traced().whole_driver(self.t(i), self.h(i), x, y, z) + tf.zeros_like(y)

    def terminal(self, x: Tensor) -> Tensor:
        """g(x): [path, value]."""
        return self._traced().terminal(x)

    def obstacle(self, i: Tensor, x: Tensor) -> Tensor:
        """What stopping at t_i pays, [path, 1]; far below any value if that is not allowed."""
        problem, nothing = self._traced(), tf.zeros_like(x[:, :1]) - HUGE
        if not problem.exercisable[:-1].any():
            return nothing
        amounts = problem.exercise_values(x[None], tf.reshape(i, [1]))[0, :, None]
        allowed = tf.gather(problem.exercisable, i) & (
            amounts > 0 if problem.never_negative else True
        )
        return tf.where(allowed, amounts, nothing)


class BsdeScheme(ABC):
    """A way to learn Y and Z. Pass the class as `method=`.

    Build Keras models or variables in `__init__`, and keep them as attributes, alone or in lists.
    They are saved with the run, and those that are trainable are trained.
    """

    stages: int = 1  # of training; each has its share of the iterations, and a fresh optimizer

    def __init__(self, problem: Bsde) -> None:
        self.problem = problem

    def begin(self, paths: Batch) -> None:  # noqa: B027
        """Before training, with a sample of paths. It runs in Python."""

    @abstractmethod
    def loss(self, paths: Batch, stage: Tensor) -> Tensor:
        """The number to minimise. It is compiled once for all stages."""

    def end_stage(self, stage: int) -> None:  # noqa: B027
        """After a stage's training. It runs in Python."""

    @abstractmethod
    def solution(self, i: int, x: Tensor) -> tuple[Tensor, Tensor]:
        """Y_i [path, value] before any exercise at t_i, and Z_i [path, value, noise], for i < n."""
