"""Deep splitting.

Beck, Becker, Cheridito, Jentzen and Neufeld, "Deep splitting method for parabolic PDEs", SIAM
Journal on Scientific Computing 43 (2021).
"""

from deepbsde_tf.core.axes import on_each_date
from deepbsde_tf.core.backend import Tensor, tf
from deepbsde_tf.solvers.bsde import Batch
from deepbsde_tf.solvers.sequential.base import Sequential


class DeepSplitting(Sequential):
    """For i = n - 1, ..., 0, fit one network U_i to the next date's, after its nonlinear step:

    minimise E| U_i(X_i) - (U_{i+1} + f(t_{i+1}, X_{i+1}, U_{i+1}, sigma^T grad U_{i+1}) h) |^2

    U_n is g, and Z is sigma^T grad U by automatic differentiation.
    """

    has_z_network = False

    def miss(self, paths: Batch, i: Tensor) -> Tensor:
        problem, x = self.problem, paths.x[i + 1]
        y, z = self.with_z(lambda x: self.fitted_value(i + 1, x), problem.t(i + 1), x)
        f = problem.traced().whole_driver(problem.t(i + 1), problem.h(i), x, y, z)
        return y + f * problem.h(i) - self.in_training(i, paths.x[i])[0]

    def solution_within(self, i: Tensor, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """U_0 has seen x0 alone, and has no gradient, so Z_0 is taken from U_1."""
        _, z = self.with_z(lambda x: self.fitted_value(tf.maximum(i, 1), x), t, x)
        return self.fitted(i, x)[0], z

    def along_paths(self, paths: Batch) -> tuple[Tensor, Tensor]:
        dates = tf.range(self.problem.steps), self.problem.traced().starts, paths.x[:-1]
        y, z = on_each_date(self.solution_within, *dates, outputs=2)
        return y, z
