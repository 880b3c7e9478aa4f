"""The backward deep BSDE method.

It is that of Wang, Chen, Sudjianto, Liu and Shen (arXiv:1807.06622), as Gao, Gao, Hu and Zhu write
and analyse it (arXiv:2210.04118).
"""

from deepbsde_tf.core.backend import Tensor, tf
from deepbsde_tf.solvers.bsde import Batch, Period
from deepbsde_tf.solvers.deep_bsde.base import DeepBsde
from deepbsde_tf.training.scheme import Columns


class Backward(DeepBsde):
    """Y runs backward from g(X_T). The true Y_0 is not random, so the loss is its variance.

    Example:
        bsde.solve(bsde.equations.GeometricPutOption(dim=20, exercise=10), method="backward")
    """

    loss_is_variance = True
    foresees_exercise = True  # The maximum is taken on each path, which knows its own future.

    def loss(self, paths: Batch, stage: Tensor) -> Columns:
        """Return Var[Y_0], with Z_i = phi_i(X_i) from the subnetworks."""
        z = self.subnetworks(paths.x[:-1], training=True)
        y = self.recursion(paths, z)
        return self.report(paths, loss=paths.variance(y[0]), y0=y[0])

    def recursion(self, paths: Batch, z: Tensor) -> Tensor:
        """Run Y_i = max(`step`, obstacle_i) back from Y_n = g(X_n).

        The obstacle is minus infinity between exercise dates.

        Args:
            paths: X [n + 1, path, state] and dW [n, path, noise].
            z: Z_i for i < n, [n, path, value, noise].

        Returns:
            Y_i for i < n, [n, path, value].
        """

        def back(y: Tensor, at: Period) -> Tensor:
            return tf.maximum(self.step(y, at), at.obstacle)

        g = self.problem.terminal(paths.x[-1])
        return tf.scan(back, self.problem.periods(paths, z), g, reverse=True)

    def step(self, y: Tensor, at: Period) -> Tensor:
        """Return Y_{i+1} + f(t_i, X_i, Y_{i+1}, Z_i) h - Z_i dW_i, for y = Y_{i+1} [path, value].

        Y_{i+1} has moved with dW_i while X_i has not, which biases a driver that bends in y. With
        `driver_input="hedged"`, f reads Y_{i+1} - Z_i dW_i, which takes that move out.
        """
        return y + self.problem.f_h(at, y, self.hedges_driver) - at.z_dw

    def estimate_y0(self, paths: Batch) -> Tensor:
        """Return the recursion's Y_0 on each path, [path, value]. Their mean is the price."""
        return self.recursion(paths, self.subnetworks(paths.x[:-1]))[0]

    def before_exercise(self, paths: Batch, z: Tensor) -> Tensor:
        """Return Y_i before the maximum, which is the value of waiting: [n, path, value]."""
        y = self.recursion(paths, z)
        if not self.problem.exercises_early:
            return y
        later = tf.concat([y[1:], self.problem.terminal(paths.x[-1])[None]], axis=0)
        steps = later, self.problem.periods(paths, z)
        return tf.map_fn(lambda each: self.step(*each), steps, fn_output_signature=y.dtype)
