"""What the training loop, the evaluation loop and a `Solution` need from a method."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np

from deepbsde_tf._backend import Array, Tensor, each, tf
from deepbsde_tf.engine import traces
from deepbsde_tf.engine.optimizers import Adam, Optimizer
from deepbsde_tf.engine.plan import Plan
from deepbsde_tf.engine.streams import Stream, normals, random_key
from deepbsde_tf.problem import Paths, Problem

Columns = dict[str, Tensor]
Program = TypeVar("Program")
_SMALL_STEP_OVERHEAD = 3  # a small step costs as much as this many more noises would
_CACHED_NUMBERS = 2**19  # in the largest tensor of a chunk


class Scheme:
    """A method's recursion on one time grid, with its weights.

    Compiled code reads the trade's numbers from variables, through `traced`. A scheme can
    therefore `turn_to` any problem of the same shape, and keep its compiled code.
    """

    centred = False  # the loss is a variance, and so needs the mean of the whole batch
    side_by_side = 1  # parts of a batch; XLA keeps a second core less busy than a second part does
    extra_draws = 0  # rows of training noise beyond those of a path
    serves: Hashable = None  # its `shape`, if other runs may use its code

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self.problem: Any = problem
        self.plan, self.dtype = plan, plan.settings.dtype
        self.steps = len(problem.times) - 1
        self.exercisable = problem.exercisable(problem.times)
        self._tables: list[Tensor] = []
        numbers = problem.numbers()
        # One variable for all: each further input costs time in every call, and in compiling.
        self._layout = each(lambda value: tf.TensorShape(np.shape(value)), numbers)
        self._numbers = self.table(_flat(numbers))
        self._programs: dict[Hashable, Any] = {}

    @classmethod
    def shape(cls, problem: Problem, plan: Plan) -> Hashable:
        """Equal for runs that one scheme can serve; None if it can serve no other."""
        if problem.shape() is None:
            return None
        sizes = repr(each(np.shape, problem.numbers()))
        networks = (plan.hidden, plan.log_inputs, plan.network, plan.driver_input)
        return cls.__name__, problem.shape(), sizes, networks, plan.settings.dtype

    def turn_to(self, problem: Problem, plan: Plan) -> None:
        self.problem, self.plan = problem, plan
        self._numbers.assign(_flat(problem.numbers()).astype(self.dtype))

    def traced(self) -> Any:
        """The problem as compiled code must see it: with tensors for its numbers."""
        shapes = [shape for shape in tf.nest.flatten(self._layout) if shape is not None]
        parts = iter(tf.split(self._numbers.read_value(), [s.num_elements() for s in shapes]))
        return self.problem.with_numbers(each(lambda s: tf.reshape(next(parts), s), self._layout))

    def program(self, name: Hashable, build: Callable[[], Program]) -> Program:
        """Compiled code that belongs to this scheme, built the first time that it is asked for."""
        if name not in self._programs:
            self._programs[name] = build()
        program: Program = self._programs[name]
        return program

    def trace(
        self, name: Hashable, function: Any, arguments: Sequence[Tensor], others: Sequence[Any] = ()
    ) -> Any:
        """Trace a `tf.function` of this scheme's variables and `others`, or find it in the cache.

        With the scheme's shape, `name` must settle all that the function does.
        """
        variables = [*self._tables, *self.state().values(), *others]
        return traces.trace(function, arguments, variables, self.serves and (self.serves, name))

    @property
    def times(self) -> Array:
        times: Array = self.problem.times
        return times

    def table(self, values: Any) -> Tensor:
        """A variable that training leaves alone."""
        self._tables.append(tf.Variable(np.asarray(values, self.dtype), trainable=False))
        return self._tables[-1]

    def constant(self, values: Any) -> Tensor:
        return tf.constant(np.asarray(values, self.dtype))

    def noise(self, key: Tensor, paths: int, extra: int = 0) -> Tensor:
        """xi [extra + draw, path, noise]."""
        return normals(key, [self.problem.draws + extra, paths, self.problem.noise_dim], self.dtype)

    def antithetic_noise(self, key: Tensor, pairs: int, extra: int = 0) -> Tensor:
        """xi [extra + draw, 2 pairs, noise], whose second half of paths mirrors the first."""
        half = self.noise(key, pairs, extra)
        return tf.concat([half, -half], axis=1)

    def calibration_noise(self, extra: int = 0) -> Tensor:
        """The noise of the sample from which inputs and outputs take their scales."""
        key = random_key(self.plan.settings.seed, Stream.CALIBRATION)
        return self.noise(key, int(np.clip(4 * self.chunk_paths, 256, 4096)), extra)

    @property
    def chunk_paths(self) -> int:
        """How many paths to evaluate at once, for the tensors to stay in the cache."""
        problem = self.problem
        # Small steps are taken one at a time, so their noise is read once and counts for less.
        numbers = max(self.steps * max(len(problem.x0), 32), problem.draws * problem.noise_dim / 4)
        return int(2 ** np.clip(np.floor(np.log2(_CACHED_NUMBERS / numbers)), 5, 12))

    @property
    def path_cost(self) -> float:
        """How many times longer a path takes for its small steps."""
        problem = self.problem
        small = (problem.draws - self.steps) * (problem.noise_dim + _SMALL_STEP_OVERHEAD)
        return float(1 + small / (self.steps * max(len(problem.x0), 32)))

    def affordable_chunks(self, usual: int) -> float:
        """Of dearer paths a run takes fewer."""
        numbers = self.path_cost * self.steps * max(len(self.problem.x0), 32) * self.chunk_paths
        return float(usual / max(numbers / _CACHED_NUMBERS, 1))

    def layers(self) -> list[list[Any]]:
        """The Keras variables that training moves, in groups that form one matrix for each date."""
        return []

    def optimizer(self) -> Optimizer:
        return Adam(self.layers())

    def state(self) -> dict[str, Any]:
        """Every variable that a saved run stores, by name."""
        raise NotImplementedError

    def weights(self) -> dict[str, Array]:
        return {name: variable.numpy() for name, variable in self.state().items()}

    def restore(self, weights: dict[str, Array]) -> None:
        for name, variable in self.state().items():
            variable.assign(weights[name])

    def loss(self, xi: Tensor, centre: Tensor) -> Columns:
        """Scalars for the history, with the `objective` to minimise, on training noise xi."""
        raise NotImplementedError

    def centre(self, xi: Tensor) -> Tensor:
        """The mean about which a `centred` loss is taken."""
        raise NotImplementedError

    def blend(self) -> Tensor | None:
        """K [time, time]: the optimizer is given K times each layer's gradient."""
        return None

    def neighbours(self, length: float) -> Tensor:
        """exp(-|t_i - t_j| / (length T)), a `blend` of each date's gradient with its neighbours'.

        One date's own gradient is mostly noise. The kernel is positive definite, which leaves the
        minima of the loss where they are.
        """
        problem = self.traced()
        t = problem.starts / (length * tf.reduce_sum(problem.lengths))
        return tf.exp(-tf.abs(t[:, None] - t))

    def estimates(self, problem: Any, x0: Tensor, xi: Tensor) -> Tensor:
        """One estimate of Y_0 from each path of a traced problem, [path, value]."""
        raise NotImplementedError

    def stops(self, problem: Any, paths: Paths) -> Tensor:
        """Whether a right is used on each date, for each number of rights: [time, path, right]."""
        return tf.zeros_like(paths.shocks[..., :1], tf.bool)

    def hesitate(self, margin: float) -> None:
        """Make `stops` add `margin` to the value of waiting, if the method has learned one."""

    def subnetwork(self, step: int) -> Any:
        """A copy of one date's subnetwork as a Keras model; None if the method has none."""
        return None

    @property
    def state_size(self) -> int:
        """Of the states that `query` takes."""
        return len(self.problem.x0)

    def query(self, step: Tensor, x: Tensor, on_grid: Tensor = True) -> Columns:
        """What is known of states x [row, state] at grid index `step`, or else just after it."""
        raise NotImplementedError


def _flat(numbers: Any) -> Array:
    leaves = [np.ravel(value) for value in tf.nest.flatten(numbers) if value is not None]
    return np.concatenate(leaves, dtype=float)
