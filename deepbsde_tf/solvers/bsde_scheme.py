"""The base class of every scheme: the paper's, ours and a user's."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from typing import ClassVar

from deepbsde_tf.core.backend import Model, Tensor, Variable, keras, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.solvers.bsde import Batch, Bsde
from deepbsde_tf.training.optimizers import Adam, Layers, Optimizer
from deepbsde_tf.training.scheme import Columns


class BsdeScheme(ABC):
    """A way to learn Y and Z. Pass the class as `method=`.

    Build Keras models or variables in `__init__`, and keep them as attributes, alone or in lists.
    They are saved with the run, and those that are trainable are trained. Write `loss` and
    `solution`. Every other member has a default that follows from those.

    Attributes:
        stages: The rounds of training. Each has its share of the iterations, and a new optimizer.
        loss_is_variance: Whether `loss` calls `paths.variance` on `estimate_y0`. The mean of the
            whole batch is then found first, wherever a batch is split into parts.
        foresees_exercise: Whether `estimate_y0` stops with knowledge of the path's future, which
            makes the price of an option an upper bound. Otherwise it is a lower bound.
        blends_dates: Whether each date's gradient is averaged with its neighbours'.
        learns_y: Whether `solution` gives the Y that the driver is meant to read.
        reads_history: Whether Z depends on the path so far, and not on the state alone.

    Args:
        problem: The equation or the option on its grid.
    """

    stages: int = 1
    loss_is_variance: ClassVar[bool] = False
    foresees_exercise: ClassVar[bool] = False
    blends_dates = False
    learns_y: ClassVar[bool] = True
    reads_history = False
    # x [n, path, state] -> the value of waiting [n, path, 1], to measure the error of the steps by.
    # With None, each path takes the larger of the obstacle and its own future.
    learned_waiting: Callable[[Tensor], Tensor] | None = None

    def __init__(self, problem: Bsde) -> None:
        self.problem = problem

    @abstractmethod
    def loss(self, paths: Batch, stage: Tensor) -> Tensor | Columns:
        """Return the number to minimise. This is compiled once for all stages.

        To log more, return a dictionary with that number as `objective`, and with a `loss`.
        """

    @abstractmethod
    def solution(self, i: int, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return Y_i [path, value] before any exercise, and Z_i [path, value, noise], for i < n."""

    def begin(self, paths: Batch) -> None:  # noqa: B027
        """Prepare for training, with a sample of paths. This runs in Python."""

    def end_stage(self, stage: int) -> None:  # noqa: B027
        """Act after a stage's training. This runs in Python."""

    def solution_within(self, i: Tensor, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return `solution` at a time t of period i, where i is a tensor."""
        dates = [lambda i=i: tuple(self.solution(i, x)) for i in range(self.problem.steps)]
        y, z = tf.switch_case(i, dates)
        return y, z

    def own_paths(self, paths: Batch) -> Batch:
        """Return the paths of the same noise under the scheme's solution, if the state feels it."""
        return paths

    def own_y0(self) -> Tensor:
        """Return the scheme's own Y_0 [value], or None if that is the mean of `estimate_y0`."""
        x0 = self.problem.traced().x0[None]
        return tf.maximum(self.solution(0, x0)[0], self.problem.obstacle(0, x0))[0]

    def along_paths(self, paths: Batch) -> tuple[Tensor, Tensor]:
        """Return Y [n, path, value] after any exercise, and Z [n, path, value, noise]."""
        y, z = zip(*(self.solution(i, paths.x[i]) for i in range(self.problem.steps)), strict=True)
        floors = [self.problem.obstacle(i, paths.x[i]) for i in range(self.problem.steps)]
        return tf.maximum(tf.stack(y), tf.stack(floors)), tf.stack(z)

    def estimate_y0(self, paths: Batch) -> Tensor:
        """Return an estimate of Y_0 from each fresh path, [path, value]. Their mean is the price.

        It is g + sum (f h - Z dW) with the scheme's Y and Z, stopped where the obstacle is above Y.
        """
        problem = self.problem
        value = problem.terminal(paths.x[-1])
        for i in reversed(range(problem.steps)):
            x, (y, z) = paths.x[i], self.solution(i, paths.x[i])
            value += problem.driver(i, x, y, z) * problem.h(i) - tf.linalg.matvec(z, paths.dw[i])
            value = tf.where(problem.obstacle(i, x) > y, problem.obstacle(i, x), value)
        return value

    def named_variables(self) -> dict[str, Variable]:
        """Return every variable that a saved run stores, by name."""
        found = _unique(_variables_in(vars(self), trained=False))
        return {f"own.{place}": variable for place, variable in enumerate(found)}

    def trained_layers(self) -> Layers:
        """Return the variables that training moves, in groups."""
        return [_unique(_variables_in(vars(self), trained=True))]

    def make_optimizer(self, layers: Layers) -> Optimizer:
        """Return the optimizer, for a run that states none."""
        return Adam(layers, self.problem.architecture.has("tuned-adam"))

    def loss_variant(self) -> Hashable:
        """Return what `begin` has chosen about `loss`. Each variant is compiled by itself."""
        return None

    def keras_models(self) -> Model:
        """Return the `tf.Module` of the models for each date, if the scheme has one."""
        return None


def _unique(variables: Iterator[Variable]) -> list[Variable]:
    return list({id(variable): variable for variable in variables}.values())


def _variables_in(part: object, trained: bool) -> Iterator[Variable]:
    if isinstance(part, keras.Layer):
        yield from part.trainable_variables if trained else part.variables
    elif isinstance(part, keras.Variable):
        if part.trainable or not trained:
            yield part
    elif isinstance(part, tf.Variable):
        raise InputError("method: the scheme holds a tf.Variable; make it a keras.Variable")
    elif isinstance(part, dict | list | tuple):
        for each in part.values() if isinstance(part, dict) else part:
            yield from _variables_in(each, trained)
