"""Networks that are shown what Z usually looks like, and so can learn it in high dimension.

    Z_j = a (sigma^T grad g)_j + b x_j + c + p softmax(k x)_j + q softmax(-m x)_j + phi_j

Subnetwork i gives the seven numbers and the vector phi, from the state x, g and a few pooled
statistics. The first five terms are all that a symmetric equation needs; phi serves any other.
The terms in x_j exist where each state has a noise of its own.
"""

from collections.abc import Callable
from typing import cast

import numpy as np

from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.axes import at_steps, by_time, finite, rows, with_gradients
from deepbsde_tf.core.backend import Model, Tensor, Variable, keras, tf
from deepbsde_tf.equations.traced import TracedEquation
from deepbsde_tf.networks.frozen import Frozen
from deepbsde_tf.networks.spreads import usual_size
from deepbsde_tf.networks.stacked import StackedNetwork
from deepbsde_tf.solvers.bsde import Bsde
from deepbsde_tf.training.dated_models import DatedModels
from deepbsde_tf.training.optimizers import Layers

_POOLED = 6
_STEEPEST = 10.0  # usual sizes, at which the gradient of g is cut off: it may be infinite
_INPUT_BOUND = 6.0
_OWN_SHARE = 0.2  # the size of phi, which has most of the weights and so most of the noise
_SHARPNESS = 2.0  # of a softmax at first, in deviations of the time left


class GuidedSubnetworks(DatedModels):
    """It maps X [time, path, state] to Z [time, path, value, noise]. This loads TensorFlow.

    Args:
        problem: The equation on its grid.
        z_unit: Returns the size [value, 1] of an entry of Z.
    """

    recurrent = False

    def __init__(self, problem: Bsde, z_unit: Callable[[], Tensor]) -> None:
        super().__init__(problem.steps, self.copy_of)
        self.problem, self._z_unit = problem, z_unit
        states, values, dtype = problem.state_dim, problem.value_dim, problem.dtype
        self.paired = problem.noise_dim == states
        self.emphasis = np.append(
            np.full(states, 0.5 * states**-0.5), np.full(values + _POOLED, 0.5)
        )
        heads = {"phi": values * problem.noise_dim, "mix": values * (7 if self.paired else 1)}
        sizes = problem.steps, len(self.emphasis), problem.architecture.hidden
        self.network = StackedNetwork(*sizes, heads, activation="silu", dtype=dtype)
        # For each date and state: the mean and the spread so far, and the spread still to come.
        shape, names = (problem.steps, 1, states), ("centre", "width", "reach")
        self.scales = {k: tf.Variable(np.ones(shape, dtype), trainable=False) for k in names}
        self.scales["slope"] = tf.Variable(np.ones((*shape[:2], values, 1), dtype), trainable=False)

    def layers(self) -> Layers:
        """Return the kernel and the bias of each layer."""
        return self.network.layers()

    def state(self) -> dict[str, Variable]:
        """Return every variable by name. Each has the date as its first axis."""
        return self.network.state() | {f"state.{k}": table for k, table in self.scales.items()}

    def losses(self) -> float:
        """These networks have no regularisers."""
        return 0.0

    def finish(self) -> None:
        """Nothing is left to do after training."""

    def calibrate(self, x: Tensor, seed: int) -> None:
        """Draw the first weights, and take the scales from a sample x [time, path, state]."""
        self.network.initialise(self.emphasis, seed)
        sample = x.numpy().astype(float)
        # States that move alike get one scale, so that the largest of them is the largest scaled.
        final = _evened(sample[-1].std(axis=0) * (len(sample) / max(len(sample) - 1, 1)) ** 0.5)
        final = np.where(final > 0, final, 1.0)
        share = np.arange(len(sample))[:, None, None] / len(sample)
        centre = sample.mean(axis=1, keepdims=True)
        pooled = centre.mean(axis=2, keepdims=True)
        centre = np.where(np.abs(centre - pooled).max() < 0.25 * final.min(), pooled, centre)
        tables = {
            "centre": centre,
            "width": final * np.sqrt(share + 0.1),
            "reach": final * np.sqrt(1 - share),
        }
        for name, table in tables.items():
            self.scales[name].assign(like(table, x))
        g = by_time(finite(self.problem.terminal(rows(x))), len(sample))
        _, slopes = self.terminal_slopes(x[-1:], [len(sample) - 1])
        usual = usual_size(np.linalg.norm(slopes.numpy(), axis=3))[:, None, :, None]
        self.scales["slope"].assign(
            like(np.where(usual > 0, usual, 1), x) * tf.ones_like(self.scales["slope"])
        )
        self.network.standardise.adapt(self._features(x, g, None)[0].numpy(), _INPUT_BOUND)

    def _features(self, x: Tensor, g: Tensor, steps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The inputs; the state in deviations so far; and in deviations of the time left."""
        centre, width, reach = (
            at_steps(self.scales[k], steps) for k in ("centre", "width", "reach")
        )
        scaled, ahead = (x - centre) / width, (x - centre) / reach
        pooled = [tf.reduce_mean(scaled, 2), tf.reduce_mean(scaled * scaled, 2)]
        pooled += [tf.reduce_max(scaled, 2), tf.reduce_min(scaled, 2)]
        pooled += [tf.reduce_logsumexp(side * _SHARPNESS * ahead, 2) for side in (1, -1)]
        return tf.concat([scaled, g, tf.stack(pooled, axis=2)], axis=2), scaled, ahead

    def __call__(
        self, x: Tensor, training: bool = False, dates: Tensor = None, t: Tensor = None
    ) -> Tensor:
        """Return Z on all dates, or on `dates`. With times t, sigma is read at those."""
        g, slopes = self.terminal_slopes(x, dates, t)
        features, *states = self._features(x, g, dates)
        return self._combined(self.network(features, dates), slopes, states, self._z_unit(), dates)

    def terminal_slopes(self, x: Tensor, dates: Tensor, t: Tensor = None) -> tuple[Tensor, Tensor]:
        """Return g(x) [time, path, value] and sigma^T grad g [time, path, value, noise], or 0."""
        problem, flat = cast(TracedEquation, self.problem.traced()), tf.reshape(x, [-1, x.shape[2]])
        g, gradient = by_time(with_gradients(problem.terminal, flat), x.shape[0])
        t = at_steps(problem.starts, dates) if t is None else t
        return finite(g), problem.noise_loadings(t, x, gradient)

    def _combined(
        self,
        outputs: dict[str, Tensor],
        slopes: Tensor,
        states: list[Tensor],
        size: Tensor,
        steps: Tensor,
    ) -> Tensor:
        times, _, values, noises = slopes.shape
        phi, mix = (
            tf.reshape(outputs[k], [times, -1, values, outputs[k].shape[-1] // values])
            for k in ("phi", "mix")
        )
        a, *others = tf.split(mix, mix.shape[3], axis=3)
        steepest = _STEEPEST * at_steps(self.scales["slope"], steps)
        slopes = tf.maximum(tf.minimum(slopes, steepest), -steepest)
        z = (0.5 + a) * slopes + _OWN_SHARE * size * phi
        if not self.paired:
            return z
        (b, c, p, q, k, m), (scaled, ahead) = others, (each[:, :, None] for each in states)
        leaders = p * tf.nn.softmax(_SHARPNESS * tf.exp(0.5 * k) * ahead)
        laggards = q * tf.nn.softmax(-_SHARPNESS * tf.exp(0.5 * m) * ahead)
        return z + size * (b * scaled + c + noises**0.5 * (leaders + laggards))

    def copy_of(self, step: int) -> Model:
        """Return a Keras model from X_i to Z_i [batch, value * noise], with copied weights."""
        size, dtype, steps = self._z_unit(), self.problem.dtype, [step]

        def features(x: Tensor) -> Tensor:
            return self._features(x[None], self.terminal_slopes(x[None], steps)[0], steps)[0][0]

        def combined(x: Tensor, phi: Tensor, mix: Tensor) -> Tensor:
            outputs, (g, slopes) = (
                {"phi": phi[None], "mix": mix[None]},
                self.terminal_slopes(x[None], steps),
            )
            states = list(self._features(x[None], g, steps)[1:])
            return tf.reshape(self._combined(outputs, slopes, states, size, steps), tf.shape(phi))

        x = keras.Input([self.problem.state_dim], dtype=dtype)
        read = Frozen.of(features, [x], len(self.emphasis), "features")
        heads = self.network.apply_one(step, read([x]))
        parts = [x, heads["phi"], heads["mix"]]
        return keras.Model(x, Frozen.of(combined, parts, heads["phi"].shape[1], "z")(parts))


def _evened(spreads: np.ndarray) -> np.ndarray:
    """One number for all, if they differ by little more than a sample's noise."""
    alike = np.ptp(spreads) < 0.4 * spreads.mean()
    return np.full_like(spreads, spreads.mean()) if alike else spreads
