"""The multistep form of deep backward dynamic programming.

Germain, Pham and Warin, "Approximation error analysis of some deep backward schemes for nonlinear
PDEs", SIAM Journal on Scientific Computing 44 (2022).
"""

from deepbsde_tf.core.axes import finite, on_each_date
from deepbsde_tf.core.backend import Tensor, tf
from deepbsde_tf.solvers.bsde import Batch
from deepbsde_tf.solvers.sequential.base import Sequential


class Mdbdp(Sequential):
    """For i = n - 1, ..., 0, fit U_i and Z_i to the whole rest of the path:

    minimise E| g(X_n) + sum over j >= i of (f(t_j, X_j, U_j, Z_j) h - Z_j dW_j) - U_i(X_i) |^2

    The networks of the later dates are fixed, so their errors do not add up as DBDP's do.
    """

    def miss(self, paths: Batch, i: Tensor) -> Tensor:
        problem, dates = self.problem, tf.range(self.problem.steps)

        def gain(j: Tensor, x: Tensor, y: Tensor, z: Tensor, dw: Tensor) -> Tensor:
            return problem.driver(j, x, y, z) * problem.h(j) - tf.linalg.matvec(z, dw)

        gains = on_each_date(gain, dates, paths.x[:-1], *self.along_paths(paths), paths.dw)
        later = tf.reduce_sum(
            tf.cast(dates > i, gains.dtype)[:, None, None] * finite(gains), axis=0
        )
        y, z = self.in_training(i, paths.x[i])
        return problem.terminal(paths.x[-1]) + later + gain(i, paths.x[i], y, z, paths.dw[i]) - y
