"""Deep backward dynamic programming: DBDP1 and its reflected form, RDBDP.

Hure, Pham and Warin, "Deep backward schemes for high-dimensional nonlinear PDEs", Mathematics of
Computation 89 (2020).
"""

from deepbsde_tf.core.backend import Tensor, tf
from deepbsde_tf.solvers.bsde import Batch
from deepbsde_tf.solvers.sequential.base import Sequential


class Dbdp(Sequential):
    """For i = n - 1, ..., 0, fit the networks U_i and Z_i to the next date's value:

    minimise E| V_{i+1}(X_{i+1}) - (U_i(X_i) - f(t_i, X_i, U_i, Z_i) h + Z_i(X_i) dW_i) |^2

    V_n is g. Before that, V_i is U_i, or the obstacle where that is larger.
    """

    def miss(self, paths: Batch, i: Tensor) -> Tensor:
        problem, x = self.problem, paths.x[i]
        y, z = self.in_training(i, x)
        moved = y - problem.driver(i, x, y, z) * problem.h(i) + tf.linalg.matvec(z, paths.dw[i])
        return self.fitted_value(i + 1, paths.x[i + 1]) - moved
