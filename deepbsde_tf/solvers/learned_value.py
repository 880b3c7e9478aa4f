"""A value network on a problem's dates and states."""

from collections.abc import Sequence

from deepbsde_tf.core.axes import by_time, finite, rows
from deepbsde_tf.core.backend import Tensor, tf
from deepbsde_tf.core.problem import TracedBsde
from deepbsde_tf.solvers.outcome_scale import driver_integral


class LearnedValue:
    def __init__(self, problem: TracedBsde, hidden: Sequence[int], dtype: str) -> None:
        from deepbsde_tf.networks.value_network import ValueNetwork  # loads TensorFlow

        self.network = ValueNetwork(problem.state_dim, problem.value_dim, hidden, dtype)

    @property
    def size(self) -> Tensor:
        """Of what it has to learn: [value]."""
        return self.network.scales["size"]

    @staticmethod
    def _arguments(problem: TracedBsde, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        left = 1 - t[:, None, None] / tf.reduce_sum(problem.lengths) * tf.ones_like(x[..., :1])
        return rows(left), rows(x), finite(problem.terminal(rows(x)))

    def calibrate(self, problem: TracedBsde, x: Tensor, seed: int) -> None:
        """Take the scales from paths x [time + 1, path, state]."""
        left, states, g = self._arguments(problem, problem.starts, x[:-1])
        gains = problem.terminal(x[-1]) + driver_integral(problem, x) - by_time(g, problem.steps)
        self.network.calibrate(left, states, g, rows(gains), seed)

    def regression_loss(self, problem: TracedBsde, x: Tensor, y: Tensor, alive: Tensor) -> Tensor:
        """Return Huber's loss of u(t_i, x_i) against y [time, path, value].

        With plain squares, one stray Y could end the training of Z.
        """
        misses = alive * finite(tf.stop_gradient(y) - self(problem, problem.starts, x)) / self.size
        return tf.reduce_mean(tf.where(tf.abs(misses) < 3, misses * misses, 6 * tf.abs(misses) - 9))

    def __call__(self, problem: TracedBsde, t: Tensor, x: Tensor) -> Tensor:
        """u [time, path, value] at times t [time] and states x [time, path, state]."""
        return by_time(self.network(*self._arguments(problem, t, x)), x.shape[0])
