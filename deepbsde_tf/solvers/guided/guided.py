"""The guided method: the backward recursion, with networks and a loss of our own."""

from collections.abc import Hashable
from typing import Self, cast

import numpy as np

from deepbsde_tf.core.axes import finite, fixed_gradient
from deepbsde_tf.core.backend import Model, Tensor, tf
from deepbsde_tf.core.reuse.numeric import is_user_defined
from deepbsde_tf.equations.traced import TracedEquation
from deepbsde_tf.solvers import importance_sampling
from deepbsde_tf.solvers.backward import Backward
from deepbsde_tf.solvers.bsde import Batch
from deepbsde_tf.training.jump_search import any_jump
from deepbsde_tf.training.optimizers import Layers, Optimizer, Soap
from deepbsde_tf.training.scheme import FEW_PATHS, Columns

_LARGEST_RESIDUAL = 10.0  # In units of the usual length of Z.
_SEARCHED_PATHS = 1024  # So many are searched for a jump in the outcome.


class Guided(Backward):
    """Networks that know the usual shape of Z, regressed on the pathwise value of Z.

    Attributes:
        by_gradients: Whether Z is trained by `gradient_loss`. A jump in g or f, or an obstacle,
            would mislead that loss, and leaves the paper's variance in its place.
        tilts: Whether training paths get the drift df/dz, as a strong driver needs.
    """

    by_gradients = tilts = False

    def make_subnetworks(self) -> Model:
        from deepbsde_tf.solvers.guided.subnetworks import GuidedSubnetworks  # It loads TensorFlow.

        return GuidedSubnetworks(self.problem, self.z_unit)

    def make_optimizer(self, layers: Layers) -> Optimizer:
        is_tuned = self.problem.architecture.has("tuned-adam")
        return Soap(layers) if is_tuned else super().make_optimizer(layers)

    def loss(self, paths: Batch, stage: Tensor) -> Columns:
        """Minimise `gradient_loss` where it is sound, and log Var[Y_0] either way."""
        seen = self._for_training(paths)
        if not self.by_gradients:
            y0 = self.estimate_y0(seen)
            return self.report(paths, loss=seen.variance(y0), y0=y0)
        objective, y, same = self.gradient_loss(seen.noise)
        of_value = self.value_loss(paths) if self.tilts else self.value_loss(same, y)
        return {
            "objective": objective + of_value,
            "loss": tf.reduce_sum(seen.variance(y[0])),
            "price": tf.reduce_mean(y[0, :, 0]),
        }

    def gradient_loss(self, xi: Tensor) -> tuple[Tensor, Tensor, Batch]:
        """Return an objective whose gradient regresses Z on its pathwise value, Y and the paths.

        By Stein's lemma the right Z_i is the mean of dY_{i+1} / dW_i. The derivative of Y_0 in dW_i
        is that less Z_i. So each component of Z has a residual of its own, where the variance of
        Y_0 gives all of them one number to share.
        """
        paths = self.problem.simulate(xi)
        z = self.subnetworks(paths.x[:-1])
        y = self.recursion(paths, z)
        root_h, unit = tf.sqrt(self._equation.lengths)[:, None, None, None], self.z_unit()
        slopes = [fixed_gradient(y0, [xi])[0] for y0 in tf.unstack(y[0], axis=1)]
        residuals = finite(tf.stack(slopes, axis=2)[..., : self.problem.noise_dim]) / root_h
        largest = _LARGEST_RESIDUAL * self.problem.noise_dim**0.5
        residuals = tf.stop_gradient(tf.clip_by_value(residuals / unit, -largest, largest))
        return -tf.reduce_mean(residuals * z / unit), y, paths

    def tilted_y0(self, xi: Tensor, guess: Tensor) -> Tensor:
        """Estimate Y_0 [path, value] along paths with the drift df/dz, which `guess` guides."""
        paths, z, _ = importance_sampling.tilted(self._equation, self._z_at, xi, guess, 1.0)
        return self.recursion(self.problem.batch(paths), z)[0]

    def begin(self, paths: Batch) -> None:
        """Choose how to train. That runs the equation, so it cannot wait for the loss's trace."""
        super().begin(paths)
        is_smooth = not is_user_defined(self._equation.coefficients.equation) or not any_jump(
            self.problem.traced_once("outcome without Z", self._outcome_without_z),
            paths.shocks.numpy()[:, :_SEARCHED_PATHS],
            self.problem.seed,
        )
        self.by_gradients = is_smooth and not self.problem.exercises_early
        x = paths.x[-1:, :FEW_PATHS]
        g, z = self.subnetworks.terminal_slopes(x, [self.problem.steps - 1])
        leverage = importance_sampling.leverage(self._equation, self._equation.starts[-1:], x, g, z)
        self.tilts = leverage > importance_sampling.STRONG

    def continue_from(self, coarse: Self, nearest: np.ndarray) -> None:
        super().continue_from(coarse, nearest)
        self.by_gradients, self.tilts = coarse.by_gradients, coarse.tilts

    def loss_variant(self) -> Hashable:
        return self.by_gradients, self.tilts

    @property
    def _equation(self) -> TracedEquation:
        return cast(TracedEquation, self.problem.traced())

    def _z_at(self, date: Tensor, x: Tensor) -> Tensor:
        return self.subnetworks(x[None], dates=date[None])[0]

    def _for_training(self, paths: Batch) -> Batch:
        """Under a strong driver, give paths none, half or all of the drift, so none goes unseen."""
        if not self.tilts:
            return paths
        shares = np.minimum(np.arange(paths.x.shape[1]) % 4 / 2, 1)[:, None]
        tilted, *_ = importance_sampling.tilted(
            self._equation, self._z_at, paths.noise, None, shares.astype(self.problem.dtype)
        )
        noise = tf.stop_gradient(self.problem.batch(tilted).noise)
        return self.problem.simulate(noise)._replace(centre=paths.centre)

    def _outcome_without_z(self, xi: Tensor) -> Tensor:
        """Return g plus the integral of f at y = g and z = 0, summed over components: [path]."""
        problem = self._equation.diffusion_alone()
        x = problem.simulate(problem.x0[None], xi).x
        g = problem.terminal(x[-1])
        z = tf.zeros([xi.shape[1], problem.value_dim, problem.noise_dim], xi.dtype)
        f = tf.map_fn(
            lambda at: problem.driver(at[0], at[1], g, z) + 0 * g,
            (problem.starts, x[:-1]),
            fn_output_signature=xi.dtype,
        )
        return tf.reduce_sum(g + tf.tensordot(problem.lengths, f, 1), axis=1)
