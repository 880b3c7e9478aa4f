"""The forward deep BSDE scheme of Han, Jentzen and E."""

from typing import Any

import numpy as np

from deepbsde_tf._backend import Array, Tensor, compiled, keras, tf
from deepbsde_tf.engine.plan import Plan
from deepbsde_tf.engine.scheme import Columns
from deepbsde_tf.equations.problem import Problem
from deepbsde_tf.methods.deep_bsde import DeepBsdeScheme


class ForwardScheme(DeepBsdeScheme):
    """Y runs forward from a trained Y_0, and the loss is its distance from g(X_T)."""

    def __init__(self, problem: Problem, times: Array, plan: Plan) -> None:
        super().__init__(problem, times, plan)
        # Y_0 = guess + spread * offset, so that Adam's steps suit any units.
        self.guess = self.table(np.zeros(problem.value_dim))
        self.offset = keras.Variable(np.zeros(problem.value_dim), dtype=self.dtype, name="offset")
        self.tracked = self.offset.value

    def trainable(self) -> list[Any]:
        return [*super().trainable(), self.offset]

    def state(self) -> dict[str, Any]:
        return {**super().state(), "guess": self.guess, "offset": self.offset}

    def calibrate(self) -> None:
        """The first guess of Y_0 is the mean of a backward pass with Z = 0."""
        super().calibrate()

        def guess(xi: Tensor) -> Tensor:
            x = self.paths(xi)
            return tf.reduce_mean(self.run_y(self.terminal(x), x, xi, backward=True)[0], axis=0)

        self.guess.assign(compiled(guess)(self.calibration_noise()))

    def _start(self, paths: int) -> Tensor:
        return tf.tile((self.guess + self.spread * self.offset.value)[None], [paths, 1])

    def loss(self, xi: Tensor, centre: Tensor) -> Columns:
        """E[(g(X_T) - Y_T)^2]."""
        x, y0 = self.paths(xi), self._start(xi.shape[1])
        miss = self.terminal(x) - self.run_y(y0, x, xi, backward=False)[-1]
        error = tf.reduce_mean(miss * miss, axis=0)
        objective = tf.reduce_sum(error / tf.square(self.spread))
        return {"objective": objective, "loss": tf.reduce_sum(error), "price": y0[0, 0]}

    def initial_values(self, xi: Tensor) -> Tensor:
        """Y_0 + J (g - Y_T) / E[J^2], with J = dY_T / dY_0.

        The mean is a Gauss-Newton step on the loss. It removes the optimizer's last jitter from
        Y_0, and gives the price a standard error from fresh paths.
        """
        x, y0 = self.paths(xi), self._start(xi.shape[1])
        with tf.GradientTape() as tape:
            tape.watch(y0)
            end = self.run_y(y0, x, xi, backward=False)[-1]
        if self.problem.value_dim > 1:  # J is a matrix, and 1 is a safe stand-in for a small step
            return y0 + self.terminal(x) - end
        slope = tape.gradient(end, y0)
        return y0 + slope * (self.terminal(x) - end) / tf.reduce_mean(slope * slope)
