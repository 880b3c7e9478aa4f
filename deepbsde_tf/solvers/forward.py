"""The forward deep BSDE method of Han, Jentzen and E."""

import dataclasses

import numpy as np

from deepbsde_tf.core.backend import Array, Tensor, Variable, compiled, keras, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.problem import Paths, Problem, TracedBsde
from deepbsde_tf.core.reuse.shapes import Shape
from deepbsde_tf.solvers.deep_bsde.deep_bsde_method import DeepBsdeMethod
from deepbsde_tf.solvers.deep_bsde.deep_bsde_scheme import DeepBsdeScheme
from deepbsde_tf.solvers.stopping import american
from deepbsde_tf.training.evaluation import Estimate
from deepbsde_tf.training.plan import Architecture
from deepbsde_tf.training.scheme import Columns
from deepbsde_tf.training.settings import Settings


class ForwardScheme(DeepBsdeScheme):
    """Y runs forward from a trained Y_0, and the loss is its distance from g(X_T)."""

    def __init__(self, shape: Shape[TracedBsde], architecture: Architecture) -> None:
        super().__init__(shape, architecture)
        problem = self.outline
        # Y_0 = guess + spread * offset, so that the optimizer's steps suit any units.
        self.guess = self.table(np.zeros(problem.value_dim))
        self.offset = keras.Variable(np.zeros(problem.value_dim), dtype=self.dtype, name="offset")

    def layers(self) -> list[list[Variable]]:
        return [*super().layers(), [self.offset]]

    def state(self) -> dict[str, Variable]:
        return {**super().state(), "guess": self.guess, "offset": self.offset}

    def initialise(self) -> None:
        """The first guess of Y_0 is the mean of a backward pass with Z = 0."""
        super().initialise()

        def guess(xi: Tensor) -> Tensor:
            problem = self.traced()
            paths = problem.simulate(problem.x0[None], xi)

            def back(y: Tensor, at: Columns) -> Tensor:
                return at["cash"] + at["discounts"] * y + self.f_h(problem, at, y)

            z = tf.zeros([self.steps, xi.shape[1], problem.value_dim, problem.noise_dim], xi.dtype)
            periods, g = self.periods(problem, paths, z), problem.terminal(paths.x[-1])
            return tf.reduce_mean(tf.scan(back, periods, g, reverse=True)[0], axis=0)

        self.offset.assign(np.zeros(self.offset.shape))
        self.guess.assign(self.program("guess", lambda: compiled(guess))(self.calibration_noise()))

    @property
    def trained_y0(self) -> Array:
        return np.asarray(self._start(1)[0], float)

    def _start(self, paths: int) -> Tensor:
        return tf.tile((self.guess + self.unit * self.offset.value)[None], [paths, 1])

    def run(
        self, problem: TracedBsde, paths: Paths, y0: Tensor, z: Tensor = None
    ) -> tuple[Tensor, Tensor]:
        """The paper's recursion, Y_{i+1} = Y_i - f(t_i, X_i, Y_i, Z_i) h + Z_i dW_i.

        An option's Y is kept in today's money, as B_i Y_i with B_{i+1} = B_i D_i, so that growth
        exactly undoes discounting, random or not. Returns B Y and B for i = 1..n, each
        [time, path, value].
        """

        def forward(before: tuple[Tensor, Tensor], at: Columns) -> tuple[Tensor, Tensor]:
            y, b = before
            f_h = self.f_h(problem, at, tf.math.divide_no_nan(y, b))
            return y + b * (at["z_dw"] - f_h - at["cash"]), b * at["discounts"]

        return tf.scan(forward, self.periods(problem, paths, z), (y0, tf.ones_like(y0)))

    def miss(self, problem: TracedBsde, paths: Paths, y0: Tensor, z: Tensor = None) -> Tensor:
        """g(X_T) - Y_T in today's money: [path, value]."""
        y, b = self.run(problem, paths, y0, z)
        return b[-1] * problem.terminal(paths.x[-1]) - y[-1]

    def outcome(self, problem: TracedBsde, paths: Paths, z: Tensor) -> Tensor:
        return self.miss(problem, paths, self._start(paths.x.shape[1]), z)

    def values(self, problem: TracedBsde, paths: Paths, z: Tensor = None) -> Tensor:
        y0 = self._start(paths.x.shape[1])
        later = tf.math.divide_no_nan(*self.run(problem, paths, y0, z))
        return tf.concat([y0[None], later[:-1]], axis=0)

    def recursion_loss(self, xi: Tensor, centre: Tensor) -> Columns:
        """E[(g(X_T) - Y_T)^2]."""
        y0, xi = self._start(xi.shape[1]), self.training_noise(xi)
        if self.by_gradients:
            objective, miss = self.gradient_loss(xi)
            # Z has its own objective, so Y_0 only has to move toward the mean miss.
            objective -= tf.reduce_sum(
                self.offset.value * tf.stop_gradient(tf.reduce_mean(miss, 0) / self.unit)
            )
        else:
            problem, paths, z, penalty = self.training_paths(xi)
            miss = self.miss(problem, paths, y0, z)
            objective = tf.reduce_sum(tf.reduce_mean(miss * miss, axis=0) / tf.square(self.unit))
            objective += penalty
        error = tf.reduce_mean(miss * miss, axis=0)
        return {"objective": objective, "loss": tf.reduce_sum(error), "price": y0[0, 0]}

    def estimates(self, problem: TracedBsde, x0: Tensor, xi: Tensor) -> Tensor:
        """Y_0 + J (g - Y_T) / E[J^2], with J = dY_T / dY_0.

        The mean is a Gauss-Newton step on the loss. It removes the optimizer's last jitter from
        Y_0, and gives the price a standard error from fresh paths.
        """
        paths, y0 = problem.simulate(x0, xi), self._start(xi.shape[1])
        with tf.GradientTape() as tape:
            tape.watch(y0)
            miss = self.miss(problem, paths, y0)
        # J is 1 without a driver; for a vector Y it is a matrix, and 1 stands in for a small step.
        if problem.linear or problem.value_dim > 1:
            return y0 + miss
        slope = -tape.gradient(miss, y0)
        return y0 + slope * miss / tf.reduce_mean(slope * slope)

    def implied_y0(self, problem: TracedBsde, paths: Paths, z: Tensor) -> Tensor:
        """Y_0 + J^-1 (g - Y_T): a Newton step on each path by itself.

        Unlike the step of `estimates`, it does not weigh a period's noise by the path's future.
        """
        y0 = self._start(paths.x.shape[1])
        with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:
            tape.watch(y0)
            miss = self.miss(problem, paths, y0, z)
            components = tf.unstack(miss, axis=1)
        slopes = -tf.stack([tape.gradient(each, y0) for each in components], axis=1)
        if problem.value_dim == 1:
            return y0 + miss / slopes[:, 0]
        return y0 + tf.linalg.solve(slopes, miss[..., None])[..., 0]


class Forward(DeepBsdeMethod):
    """Han, Jentzen and E, PNAS 115(34), 2018."""

    name = "forward"
    scheme = ForwardScheme

    def check(self, problem: Problem, settings: Settings) -> None:
        super().check(problem, settings)
        if settings.driver_input:
            raise InputError("driver_input: is a setting of backward; forward feeds f its own Y_i")
        if (
            american.is_american(problem)
            or getattr(problem, "is_american", False)
            or problem.exercisable(problem.grid(1))[:-1].any()
        ):
            raise InputError(
                "method: forward cannot price early exercise or a call: it runs Y forward from "
                "today, so it never knows the value of waiting; use bracket"
            )

    def y0(self, scheme: DeepBsdeScheme, estimate: Estimate) -> Estimate:
        """As published it is the trained number, whose error is its distance from the estimate."""
        if scheme.architecture.has("newton-step"):
            return estimate
        assert isinstance(scheme, ForwardScheme)
        variance = estimate.variance + estimate.count * (scheme.trained_y0 - estimate.mean) ** 2
        return dataclasses.replace(estimate, mean=scheme.trained_y0, variance=variance)
