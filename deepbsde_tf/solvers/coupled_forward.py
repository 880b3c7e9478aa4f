"""The forward method where the state feels the solution.

Han and Long, "Convergence of the deep BSDE method for coupled FBSDEs", Probability, Uncertainty and
Quantitative Risk 5 (2020).
"""

from typing import cast

import numpy as np

from deepbsde_tf.core.axes import with_gradients
from deepbsde_tf.core.backend import Tensor, Variable, keras, tf
from deepbsde_tf.equations.traced import TracedEquation
from deepbsde_tf.solvers.bsde import Batch, Bsde
from deepbsde_tf.solvers.forward import Forward
from deepbsde_tf.training.optimizers import Layers
from deepbsde_tf.training.scheme import Columns


class CoupledForward(Forward):
    """X and Y run forward together, and the loss is E[(g(X_T) - Y_T)^2]:

    X_{i+1} = X_i + b(t_i, X_i, Y_i, Z_i) h + sigma(t_i, X_i, Y_i) dW_i
    Y_{i+1} = Y_i - f(t_i, X_i, Y_i, Z_i) h + Z_i dW_i,    Z_i = phi_i(X_i)

    The true Z moves with sigma, and so with Y, which phi_i does not see. So unless the run is
    without "guided-network", Z_i gains a trained multiple of sigma^T grad g.
    """

    def __init__(self, problem: Bsde) -> None:
        super().__init__(problem)
        self.guide = keras.Variable(np.zeros((problem.steps, 1, 1)), dtype=problem.dtype)

    def z(self, i: Tensor, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """Return Z [path, value, noise] at a time t of period i."""
        z = self.subnetworks(x[None], dates=i[None], t=t[None])[0]
        if not self.problem.architecture.has("guided-network"):
            return z
        equation = cast(TracedEquation, self.problem.traced())
        _, gradient = with_gradients(equation.terminal, tf.stop_gradient(x))
        return z + tf.gather(self.guide.value, i) * equation.z_of(t, x, gradient, y)

    def together(
        self, grid: TracedEquation, periods: Tensor, xi: Tensor, y0: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return X and Y, which begin [step + 1, path], and Z [step, path, value, noise].

        The `grid` may be finer than ours. `periods` names the subnetwork of each of its steps.
        """

        def forward(before: tuple[Tensor, ...], at: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
            (x, y, _), (period, t, h, noise) = before, at
            z = self.z(period, t, x, y)
            z_dw = tf.sqrt(h) * tf.linalg.matvec(z, noise)
            return grid.step(t, h, x, noise, y, z), y - grid.driver(t, x, y, z) * h + z_dw, z

        x0 = tf.tile(grid.x0[None], [xi.shape[1], 1])
        z0 = tf.zeros([*y0.shape, grid.noise_dim], y0.dtype)
        x, y, z = tf.scan(forward, (periods, grid.starts, grid.lengths, xi), (x0, y0, z0))
        return tf.concat([x0[None], x], axis=0), tf.concat([y0[None], y], axis=0), z

    def _on_our_grid(self, paths: Batch, y0: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self.together(self.problem.traced(), tf.range(self.problem.steps), paths.shocks, y0)  # type: ignore[arg-type]

    def loss(self, paths: Batch, stage: Tensor) -> Columns:
        y0 = paths.on_each(self.y0)
        x, y, _ = self._on_our_grid(paths, y0)
        own, miss = paths._replace(x=tf.stop_gradient(x)), self.problem.terminal(x[-1]) - y[-1]
        self.subnetworks(own.x[:-1], training=True)  # For the models' own losses and statistics.
        return self.report(own, loss=tf.reduce_mean(miss * miss, axis=0), y0=y0, y=y[:-1])

    def begin(self, paths: Batch) -> None:
        super().begin(paths)
        self.guide.assign(np.zeros(self.guide.shape))

    def trained_layers(self) -> Layers:
        return [*super().trained_layers(), [self.guide]]

    def named_variables(self) -> dict[str, Variable]:
        return {**super().named_variables(), "guide": self.guide}

    def solution_within(self, i: Tensor, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        y, _ = super().solution_within(i, t, x)
        return y, self.z(i, t, x, self.problem.terminal(x) if y is None else y)

    def along_paths(self, paths: Batch) -> tuple[Tensor, Tensor]:
        _, y, z = self._on_our_grid(paths, paths.on_each(self.y0))
        return y[:-1], z

    def own_paths(self, paths: Batch) -> Batch:
        return paths._replace(x=self._on_our_grid(paths, paths.on_each(self.y0))[0])

    def estimate_y0(self, paths: Batch) -> Tensor:
        return self.y0_on(self.problem.traced(), tf.range(self.problem.steps), paths.shocks)  # type: ignore[arg-type]

    def y0_on(self, grid: TracedEquation, periods: Tensor, xi: Tensor) -> Tensor:
        """Return Y_0 + (g - Y_T) / E[J] on each path, with J = d(Y_T - g) / dY_0.

        That is Newton's step to a miss of mean zero. A step on the loss would have a bias here,
        since a Y_0 that lowers sigma also lowers the miss's variance.
        """
        y0 = tf.tile(self.y0[None], [xi.shape[1], 1])
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(y0)
            x, y, _ = self.together(grid, periods, xi, y0)
            miss = grid.terminal(x[-1]) - y[-1]
        slope = -tape.gradient(miss, y0)
        return y0 + miss / tf.reduce_mean(slope, axis=0)
