"""The forward deep BSDE method of Han, Jentzen and E (PNAS 115(34), 2018)."""

import numpy as np

from deepbsde_tf.core.backend import Tensor, Variable, keras, tf
from deepbsde_tf.solvers.bsde import Batch, Bsde, Period
from deepbsde_tf.solvers.deep_bsde.base import DeepBsde
from deepbsde_tf.training.optimizers import Layers
from deepbsde_tf.training.scheme import Columns


class Forward(DeepBsde):
    """Y runs forward from a trained Y_0, and the loss is its distance from g(X_T).

    Example:
        bsde.solve(bsde.equations.HJBLQ(dim=100), method="forward", steps=20)
    """

    def __init__(self, problem: Bsde) -> None:
        super().__init__(problem)
        self.guess = problem.table(np.zeros(problem.value_dim))
        self.offset = keras.Variable(self.guess.numpy(), dtype=problem.dtype, name="offset")

    @property
    def y0(self) -> Tensor:
        """The trained Y_0 [value]. Its offset is in units of Y, so one learning rate suits all."""
        return self.guess + self.unit * self.offset.value

    def loss(self, paths: Batch, stage: Tensor) -> Columns:
        """Return E[(g(X_T) - Y_T)^2], with Z_i = phi_i(X_i) from the subnetworks."""
        z = self.subnetworks(paths.x[:-1], training=True)
        y0 = paths.on_each(self.y0)
        _, miss = self.run(paths, z, y0)
        return self.report(paths, loss=tf.reduce_mean(miss * miss, axis=0), y0=y0)

    def run(self, paths: Batch, z: Tensor, y0: Tensor) -> tuple[Tensor, Tensor]:
        """Run Y_{i+1} = Y_i - f(t_i, X_i, Y_i, Z_i) h + Z_i dW_i from y0 [path, value].

        An option's Y and g are kept in today's money, so that no growth has to undo a discount.

        Returns:
            Y_i for 0 < i <= n, [n, path, value], and g(X_T) - Y_T, [path, value].
        """

        def forward(y: Tensor, at: Period) -> Tensor:
            return y - self.problem.f_h(at, y) + at.z_dw

        periods, g = self.problem.in_todays_money(paths, z)
        y = tf.scan(forward, periods, y0)
        return y, g - y[-1]

    def recursion(self, paths: Batch, z: Tensor) -> Tensor:
        """Return Y_i for i < n, in the money of t_i: [n, path, value]."""
        y0 = paths.on_each(self.y0)
        y = tf.concat([y0[None], self.run(paths, z, y0)[0][:-1]], axis=0)
        return tf.math.divide_no_nan(y, paths.deflators()[:-1])

    def estimate_y0(self, paths: Batch) -> Tensor:
        """Return Y_0 + J (g - Y_T) / E[J^2] on each path, with J = dY_T / dY_0.

        The mean is a Gauss-Newton step on the loss. It removes the optimizer's last jitter from
        Y_0, and gives the price a standard error from fresh paths.
        """
        y0, z = paths.on_each(self.y0), self.subnetworks(paths.x[:-1])
        with tf.GradientTape() as tape:
            tape.watch(y0)
            _, miss = self.run(paths, z, y0)
        # J is 1 without a driver. For a vector Y it is a matrix, and 1 stands in for it.
        if self.problem.linear or self.problem.value_dim > 1:
            return y0 + miss
        slope = -tape.gradient(miss, y0)
        return y0 + slope * miss / tf.reduce_mean(slope * slope)

    def own_y0(self) -> Tensor:
        return self.y0

    def begin(self, paths: Batch) -> None:
        """Take the mean of a backward pass with Z = 0 as the first guess of Y_0."""
        super().begin(paths)

        def guess(paths: Batch) -> Tensor:
            z = tf.zeros_like(paths.dw[:, :, None]) * tf.ones_like(self.guess)[:, None]
            periods, g = self.problem.periods(paths, z), self.problem.terminal(paths.x[-1])
            y = tf.scan(lambda y, at: y + self.problem.f_h(at, y), periods, g, reverse=True)
            return tf.reduce_mean(y[0], axis=0)

        self.guess.assign(self.problem.traced_once("first guess", guess)(paths))
        self.offset.assign(np.zeros(self.offset.shape))

    def trained_layers(self) -> Layers:
        return [*super().trained_layers(), [self.offset]]

    def named_variables(self) -> dict[str, Variable]:
        return {**super().named_variables(), "guess": self.guess, "offset": self.offset}
