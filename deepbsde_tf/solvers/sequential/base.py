"""What the sequential schemes share: one model in training, and a fitted copy for each date."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from deepbsde_tf.core.axes import at_steps, by_time, finite, on_each_date, rows, with_gradients
from deepbsde_tf.core.backend import Model, Tensor, Variable, tf
from deepbsde_tf.solvers.bsde import Batch, Bsde, Period
from deepbsde_tf.solvers.bsde_scheme import BsdeScheme
from deepbsde_tf.solvers.outcome_scale import spread_along
from deepbsde_tf.training.optimizers import Layers
from deepbsde_tf.training.scheme import Columns

_SCALING_PATHS = 512
_BOUND = 6.0  # Of a standardised input.
_OWN_SHARE = 0.3  # The size of the free part of Z, which has most weights and so most noise.


class Sequential(BsdeScheme):
    """Stage k fits date i = n - 1 - k, starting from the weights of date i + 1.

    A date's model reads X_i, standardised, and g(X_i) likewise as G. Its outputs a, b, c, phi give

        Y = centre + scale (a + (1 + b) G),    Z = (1 + c) slope sigma^T grad g + size phi.

    The centre and the scale are those of the next date's value, and `slope` is the scale over the
    spread of g. So the model changes little from date to date. A user's model reads X_i alone, and
    gives a and phi.
    """

    has_z_network: ClassVar[bool] = True

    def __init__(self, problem: Bsde) -> None:
        # These load TensorFlow.
        from deepbsde_tf.networks.stacked import Standardiser
        from deepbsde_tf.solvers.sequential.fitted_models import FittedModels

        super().__init__(problem)
        self.stages, values, own = problem.steps, problem.value_dim, problem.architecture.own
        network = own.network if own and callable(own.network) else None
        z_size = values * problem.noise_dim if self.has_z_network else 0
        self.is_ours, features = network is None, problem.state_dim + values + 2
        self.sizes = [values, z_size, *([values, values] if self.is_ours else [0, 0])]
        shape = problem.steps, features if self.is_ours else problem.state_dim, sum(self.sizes)
        self.models = FittedModels(network, shape, problem, lambda i, x: self.solution(i, x)[1])
        self.of_state = Standardiser(problem.steps, problem.state_dim, problem.dtype)
        self.of_g = Standardiser(problem.steps, values, problem.dtype)
        self.scales = problem.table(np.ones((problem.steps, 2, 1, values)))  # Centres and scales.
        self.spread = problem.table(np.ones(values))
        self._states: list[Tensor] = []

    @abstractmethod
    def miss(self, paths: Batch, i: Tensor) -> Tensor:
        """Return what the stage of date i squares and minimises: [path, value]."""

    def loss(self, paths: Batch, stage: Tensor) -> Columns:
        i = self.stages - 1 - stage
        squares = tf.reduce_mean(tf.square(self.miss(paths, i)), axis=0)
        objective = tf.reduce_sum(squares / tf.square(self.spread)) * self.stages
        return {
            "objective": objective + sum(self.models.current.losses),
            "loss": tf.reduce_sum(squares),
        }

    def in_training(self, i: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return Y and Z of date i, by the model that is being trained."""
        y, z = self._y_and_z(
            lambda inputs: self.models.current(inputs[0], training=True)[None], i[None], x[None]
        )
        return y[0], z[0]

    def fitted(self, i: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return Y and Z of a date i < n that has been fitted."""
        y, z = self._y_and_z(
            lambda inputs: self.models(inputs, None, dates=i[None]), i[None], x[None]
        )
        return y[0], z[0]

    def fitted_value(self, i: Tensor, x: Tensor) -> Tensor:
        """Return the value [path, value] after any exercise at a fitted date i, or g for i = n."""
        date = tf.minimum(i, self.stages - 1)
        y = tf.maximum(self.fitted(date, x)[0], self.problem.obstacle(date, x))
        return tf.where(tf.equal(i, self.stages), self.problem.terminal(x), y)

    def with_z(self, u: Callable[[Tensor], Tensor], t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return u(x) [path, value] and sigma^T grad u [path, value, noise]."""
        y, gradient = with_gradients(u, x)
        return y, self.problem.z_from_gradient(t, x, gradient)

    def _y_and_z(
        self, model: Callable[[Tensor], Tensor], dates: Tensor, x: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Apply the formula to states x [time, path, state] on all dates, or on `dates`."""
        problem = self.problem
        g, gradient = by_time(with_gradients(problem.terminal, rows(x)), x.shape[0])
        inputs, scaled_g = self.of_state(x, dates), self.of_g(g, dates)
        if self.is_ours:
            root = problem.state_dim**0.5
            pooled = [tf.reduce_mean(each, 2, True) for each in (inputs, inputs * inputs - 1)]
            inputs = tf.concat([inputs / root, scaled_g, root * pooled[0], root / 2 * pooled[1]], 2)
        a, phi, b, c = tf.split(tf.cast(model(inputs), x.dtype), self.sizes, axis=2)
        centre, scale = tf.unstack(at_steps(self.scales, dates), axis=1)
        y = centre + scale * (a + (1 + b) * scaled_g if self.is_ours else a)
        if not self.has_z_network:
            return y, y
        maturity = tf.reduce_sum(problem.traced().lengths)
        size = self.spread[:, None] * tf.math.rsqrt(maturity * problem.noise_dim)
        z = size * tf.reshape(phi, [x.shape[0], -1, problem.value_dim, problem.noise_dim])
        if not self.is_ours:
            return y, z
        guide = on_each_date(
            problem.z_from_gradient, at_steps(problem.traced().starts, dates), x, gradient
        )
        slope = (1 + c) * scale * at_steps(self.of_g.gain, dates)
        return y, _OWN_SHARE * z + slope[..., None] * guide

    def begin(self, paths: Batch) -> None:
        """Take each date's scales from the paths. Y's follow as the later dates are fitted."""
        problem, x = self.problem, paths.x[:-1]
        self.models.start(problem.seed)
        self.spread.assign(spread_along(problem.traced(), paths).astype(problem.dtype))
        self.of_state.adapt(x.numpy(), _BOUND)
        self.of_g.adapt(finite(by_time(problem.terminal(rows(x)), x.shape[0])).numpy())
        self._states[:] = [paths.x[:, :_SCALING_PATHS]]
        self._scale(self.stages - 1)

    def end_stage(self, stage: int) -> None:
        i = self.stages - 1 - stage
        self.models.keep(i)
        if i > 0:
            self._scale(i - 1)

    def _scale(self, i: int) -> None:
        later = self.problem.traced_once("fitted value", self.fitted_value)
        values = finite(later(tf.constant(i + 1), self._states[0][i + 1])).numpy()
        floor = 0.3 * self.spread.numpy() / self.stages**0.5
        self.scales[i].assign(
            np.stack([values.mean(axis=0), np.maximum(values.std(axis=0), floor)])[:, None]
        )

    def solution(self, i: int, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.solution_within(tf.constant(i), self.problem.t(i), x)

    def solution_within(self, i: Tensor, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.fitted(i, x)

    def along_paths(self, paths: Batch) -> tuple[Tensor, Tensor]:
        y, z = self._y_and_z(lambda inputs: self.models(inputs, None), None, paths.x[:-1])
        return tf.maximum(y, self.problem.obstacles(paths)), z

    def estimate_y0(self, paths: Batch) -> Tensor:
        """Return g + sum (f h - Z dW) with the fitted Y and Z, stopped where Y is the obstacle."""
        problem, (y, z) = self.problem, self.along_paths(paths)

        def back(later: Tensor, given: tuple[Period, Tensor]) -> Tensor:
            at, fitted = given
            waiting = later + problem.f_h(at, later if problem.linear else fitted) - at.z_dw
            stops = (at.obstacle >= fitted) & ((at.obstacle > 0) | (not never_negative))
            return tf.where(stops, at.obstacle, waiting)

        never_negative, g = problem.traced().never_negative, problem.terminal(paths.x[-1])
        return tf.scan(back, (problem.periods(paths, z), y), g, reverse=True)[0]

    def trained_layers(self) -> Layers:
        return [list(self.models.current.trainable_variables)]

    def named_variables(self) -> dict[str, Variable]:
        parts = {
            "state": self.of_state.state(),
            "g": self.of_g.state(),
            "models": self.models.state(),
        }
        named = {f"{part}.{k}": v for part, each in parts.items() for k, v in each.items()}
        return named | {"scales": self.scales, "spread": self.spread}

    def keras_models(self) -> Model:
        return self.models
