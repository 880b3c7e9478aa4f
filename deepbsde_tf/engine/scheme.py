"""What the training loop, the evaluation loop and a `Solution` need from a method."""

from typing import Any

import numpy as np

from deepbsde_tf._backend import Array, Tensor, tf
from deepbsde_tf.engine.plan import Plan
from deepbsde_tf.engine.run import Stream, normals, random_key
from deepbsde_tf.equations.problem import Problem

Columns = dict[str, Tensor]


class Scheme(tf.Module):
    """A method's recursion on one time grid, with its weights."""

    centred = False  # the loss is a variance, and so needs the mean of the whole batch
    extra_draws = 0  # rows of training noise beyond one for each step

    def __init__(self, problem: Problem, times: Array, plan: Plan) -> None:
        super().__init__()
        self.problem, self.times, self.plan = problem, times, plan
        self.steps = len(times) - 1
        self.dtype = plan.settings.dtype
        self.exercisable = problem.exercisable(times)
        self.x0 = self.table(problem.x0[None])

    def traced(self) -> Any:
        """The problem as compiled code must see it."""
        return self.problem

    def table(self, values: Any) -> Tensor:
        """A variable that training leaves alone."""
        return tf.Variable(np.asarray(values, self.dtype), trainable=False)

    def constant(self, values: Any) -> Tensor:
        return tf.constant(np.asarray(values, self.dtype))

    def noise(self, key: Tensor, paths: int, extra: int = 0) -> Tensor:
        """xi [time + extra, path, noise]."""
        return normals(key, [self.steps + extra, paths, self.problem.noise_dim], self.dtype)

    def antithetic_noise(self, key: Tensor, pairs: int, extra: int = 0) -> Tensor:
        """xi [time + extra, 2 pairs, noise], whose second half of paths mirrors the first."""
        half = self.noise(key, pairs, extra)
        return tf.concat([half, -half], axis=1)

    def calibration_noise(self, extra: int = 0) -> Tensor:
        """The noise of the sample from which inputs and outputs take their scales."""
        key = random_key(self.plan.settings.seed, Stream.CALIBRATION)
        return self.noise(key, int(np.clip(4 * self.chunk_paths, 256, 4096)), extra)

    @property
    def chunk_paths(self) -> int:
        """How many paths to evaluate at once, for the tensors to stay in the cache."""
        numbers = self.steps * max(len(self.problem.x0), 32)
        return int(2 ** np.clip(np.floor(np.log2(2**19 / numbers)), 5, 12))

    def trainable(self) -> list[Any]:
        """The Keras variables that training moves."""
        return []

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

    def precondition(self, gradient: Tensor) -> Tensor:
        """What Adam is given in place of one variable's gradient."""
        return gradient

    def centre(self, xi: Tensor) -> Tensor:
        """The mean about which a `centred` loss is taken."""
        raise NotImplementedError

    def query(self, step: Tensor, x: Tensor, on_grid: Tensor = True) -> Columns:
        """What is known of states x [row, state] at grid index `step`, or else just after it."""
        raise NotImplementedError
