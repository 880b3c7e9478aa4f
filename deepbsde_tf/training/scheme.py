"""What the training loop, the evaluation loop and a `Solution` need from a method."""

from collections.abc import Hashable
from typing import Generic, Self, cast

import numpy as np

from deepbsde_tf.core.backend import Array, Model, Nest, Tensor, Variable, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.problem import OnGrid, P, Paths, T
from deepbsde_tf.core.reuse.pool import Cache
from deepbsde_tf.core.reuse.programs import Programs
from deepbsde_tf.core.reuse.shapes import Shape
from deepbsde_tf.training.optimizers import Adam, Optimizer
from deepbsde_tf.training.plan import Architecture, Plan
from deepbsde_tf.training.streams import Stream, normals, random_key

Columns = dict[str, Tensor]
FEW_PATHS = 256  # enough to tell a scale, and the least that a calibration has
_BLEND = 0.2  # of the term
_INSTANT, _APART = 0.01, 10.0  # of the mean period; and what such a one adds to a blend's distance
_SUBSTEP_OVERHEAD = 3  # a substep costs as much as this many more noises would
_MOST_EPOCHS = 3
_CACHED_NUMBERS = 2**19  # in the largest tensor of a chunk


class Scheme(Programs[T], Generic[P, T]):
    """A method's recursion on one time grid, with its weights. P is its problem, and T that traced.

    It is built from a shape alone, and can therefore `bind` any problem of that shape.
    """

    centred = False  # the loss is a variance, and so needs the mean of the whole batch
    side_by_side = 1  # parts of a batch; XLA keeps a second core less busy than a second part does
    linearises = False  # it has `linearised`, and so Greeks under a nonlinear driver
    gives_samples = True  # it has `along_paths`
    knows_today_alone = False  # it answers at x0 and time 0, and nowhere else
    reads_history = False  # Z depends on the path so far, and not on the state alone
    extra_draws = 0  # rows of training noise beyond those of a path

    def __init__(self, shape: Shape[T], architecture: Architecture) -> None:
        super().__init__(shape, architecture.dtype, self._key(shape, architecture))
        self.architecture = architecture
        self.steps, self.exercisable = self.outline.steps, self.outline.exercisable
        self._task: tuple[OnGrid[P], Plan] | None = None

    @classmethod
    def of(cls, grid: OnGrid[P], plan: Plan, cache: Cache | None = None) -> Self:
        """A scheme for the problem. One from the `cache` has stale weights: set all of them."""
        shape, architecture = cast(Shape[T], grid.shape), plan.architecture
        key = cls._key(shape, architecture) if cache else None
        scheme = (cache or Cache()).take(key, lambda: cls(shape, architecture))
        scheme.bind(grid, plan)
        return scheme

    @classmethod
    def _key(cls, shape: Shape[T], architecture: Architecture) -> Hashable:
        return None if architecture.own else shape.key and (cls.__name__, shape.key, architecture)

    def bind(self, grid: OnGrid[P], plan: Plan) -> None:
        self._task = grid, plan
        self.shape = cast(Shape[T], grid.shape)  # What is yet to be traced runs this one's code.
        self.numbers.assign(grid.numbers)

    def _current_task(self) -> tuple[OnGrid[P], Plan]:
        if self._task is None or tf.inside_function():
            raise TypeError("compiled code serves other trades too: read traced() or outline")
        return self._task

    @property
    def grid(self) -> OnGrid[P]:
        return self._current_task()[0]

    @property
    def plan(self) -> Plan:
        return self._current_task()[1]

    @property
    def problem(self) -> P:
        return self.grid.problem

    @property
    def times(self) -> Array:
        return self.grid.times

    def noise(self, key: Tensor, paths: int, extra: int = 0, mirrored: bool = False) -> Tensor:
        """xi [extra + draw, path, noise]; if `mirrored`, with the negatives as more paths."""
        xi = normals(key, [self.outline.draws + extra, paths, self.outline.random_dim], self.dtype)
        return tf.concat([xi, -xi], axis=1) if mirrored else xi

    def training_sample(self, key: Tensor, pairs: int) -> Nest:
        """What `loss` takes, for so many antithetic pairs of paths: each [time, path, ...]."""
        mirrored = self.architecture.has("antithetic")
        return self.noise(key, pairs * (2 - mirrored), self.extra_draws, mirrored)

    def calibration_noise(self, extra: int = 0) -> Tensor:
        """The noise of the sample from which inputs and outputs take their scales."""
        key = random_key(self.plan.settings.seed, Stream.CALIBRATION)
        return self.noise(key, self.calibration_paths, extra)

    @property
    def calibration_paths(self) -> int:
        return int(np.clip(4 * self.chunk_paths, FEW_PATHS, 4096))

    @property
    def chunk_paths(self) -> int:
        """How many paths to evaluate at once, for the tensors to stay in the cache."""
        problem = self.outline
        # Substeps are taken one at a time, so their noise is read once and counts for less.
        numbers = max(
            self.steps * max(problem.state_dim, 32), problem.draws * problem.noise_dim / 4
        )
        return int(2 ** np.clip(np.floor(np.log2(_CACHED_NUMBERS / numbers)), 5, 12))

    @property
    def substep_factor(self) -> float:
        """How many times longer a path takes for its substeps."""
        problem = self.outline
        small = (self.grid.draws - self.steps) * (problem.noise_dim + _SUBSTEP_OVERHEAD)
        return float(1 + small / (self.steps * max(problem.state_dim, 32)))

    @property
    def epochs(self) -> int:
        """How often training uses each batch that the kernel makes.

        A second use teaches nearly as much as a fresh batch, which a brief run cannot afford.
        """
        fewest = 2 if self.architecture.is_brief else 1
        return int(np.clip(round(self.substep_factor), fewest, _MOST_EPOCHS))

    def affordable_chunks(self, usual: int) -> float:
        """Of costlier paths a run takes fewer."""
        numbers = (
            self.substep_factor * self.steps * max(self.outline.state_dim, 32) * self.chunk_paths
        )
        return float(usual / max(numbers / _CACHED_NUMBERS, 1))

    @property
    def way_of_training(self) -> Hashable:
        """What `loss` depends on beside the shape. Each such way has compiled code of its own."""
        return None

    def layers(self) -> list[list[Variable]]:
        """The Keras variables that training moves, in groups that form one matrix for each date."""
        return []

    def optimizer(self) -> Optimizer:
        return Adam(self.layers(), self.architecture.has("tuned-adam"))

    def weights(self) -> dict[str, Array]:
        return {name: variable.numpy() for name, variable in self.state().items()}

    def restore(self, weights: dict[str, Array]) -> None:
        state = self.state()
        if self.architecture.own and {k: tuple(v.shape) for k, v in state.items()} != {
            name: values.shape for name, values in weights.items()
        }:
            name = "method" if self.architecture.own.scheme else "network"
            raise InputError(f"{name}: has other weights than this run's; pass the same one")
        for name, variable in state.items():
            variable.assign(weights[name])

    def loss(self, xi: Nest, centre: Tensor) -> Columns:
        """Scalars for the history, with the `objective` to minimise, on a `training_sample`."""
        raise NotImplementedError

    def centre(self, xi: Tensor) -> Tensor:
        """The mean about which a `centred` loss is taken."""
        raise NotImplementedError

    def review(self, run_key: Tensor, done: int) -> None:
        """Act between two blocks of training steps, once so many iterations are `done`."""

    def blend(self) -> Tensor | None:
        """K [time, time]: the optimizer is given K times each layer's gradient."""
        return None

    def neighbours(self) -> Tensor:
        """exp(-|t_i - t_j| / (_BLEND T)), a `blend` of each date's gradient with its neighbours'.

        One date's own gradient is mostly noise. The kernel is positive definite, which leaves the
        minima of the loss where they are. Two dates that nearly coincide straddle an event, such as
        a dividend, across which values are not alike.
        """
        problem = self.traced()
        t = problem.starts / (_BLEND * tf.reduce_sum(problem.lengths))
        events = problem.lengths < _INSTANT * tf.reduce_mean(problem.lengths)
        earlier = self.constant(np.tri(self.steps, k=-1))
        t += _APART * tf.reduce_sum(earlier * tf.cast(events, t.dtype), axis=1)
        return tf.exp(-tf.abs(t[:, None] - t))

    def learned_value(self, t: Tensor, x: Tensor) -> Tensor:
        """Return u [time, path, value] at times t [time] and states x, for the jumps of Y."""
        raise NotImplementedError

    def estimates(self, problem: T, x0: Tensor, xi: Tensor) -> Tensor:
        """One estimate of Y_0 from each path of a traced problem, [path, value]."""
        raise NotImplementedError

    def stops(self, problem: T, paths: Paths, margin: Tensor = 0.0) -> Tensor:
        """Whether a right is used on each date, for each number of rights: [time, path, right].

        `margin` is added to the value of waiting, if the method has learned one.
        """
        return tf.zeros_like(paths.shocks[..., :1], tf.bool)

    def linearised(self, problem: T, bumped: T, paths: Paths) -> Paths:
        """The `bumped` problem's paths, with the driver folded into their cash and discounts."""
        return paths

    def subnetwork(self, step: int) -> Model:
        """A copy of one date's subnetwork as a Keras model; None if the method has none."""
        return None

    def subnetworks(self) -> Model:
        """Return the `tf.Module` with a Keras model for each date, if there are any."""
        from deepbsde_tf.training.dated_models import DatedModels  # This loads TensorFlow.

        return DatedModels(0 if self.subnetwork(0) is None else self.steps, self.subnetwork)

    def along_paths(self, xi: Tensor) -> tuple[Tensor, ...]:
        """X and the shocks, Y [time + 1, path, value] and Z [time, path, value, noise]."""
        raise NotImplementedError

    def answers(
        self, problem: T, step: Tensor, x: Tensor, z: Tensor, waiting: Tensor, on_grid: Tensor
    ) -> Columns:
        """A `query`'s, from Z [row, value, noise] and any value of `waiting` [row, value]."""
        t, scalar = problem.time_at(tf.minimum(step, self.steps - 1)), problem.value_dim == 1
        waiting, z = problem.beyond_boundary(t, x, waiting, z)
        found = {"z": z[:, 0] if scalar else z, "hedge": problem.hedge(t, x, z)}
        if waiting is not None:
            value = tf.where(step == self.steps, problem.terminal(x), waiting)
            if self.exercisable[:-1].any():
                amounts = problem.exercise_values(x[None], step[None])[0]
                allowed = tf.gather(self.exercisable, step) & on_grid
                allowed &= amounts > 0 if problem.never_negative else True
                found["exercise"] = allowed & (amounts >= value[:, 0])
                value = tf.where(found["exercise"][:, None], amounts[:, None], value)
            found["value"] = value[:, 0] if scalar else value
        return {name: answer for name, answer in found.items() if answer is not None}

    @property
    def state_size(self) -> int:
        """Of the states that `query` takes."""
        return self.outline.state_dim

    def query(self, step: Tensor, x: Tensor, on_grid: Tensor = True) -> Columns:
        """What is known of states x [row, state] at grid index `step`, or else just after it."""
        raise NotImplementedError
