"""Networks that are shown what Z usually looks like, and so can learn it in high dimension.

    Z_j = a (sigma^T grad g)_j + b x_j + c + p softmax(k x)_j + q softmax(-m x)_j + phi_j

Subnetwork i gives the seven numbers and the vector phi, from the state x, g and a few pooled
statistics. The first five terms are all that a symmetric equation needs; phi serves any other.
The terms in x_j exist where each state has a noise of its own.
"""

import numpy as np

from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.axes import at_steps, by_time, finite
from deepbsde_tf.core.backend import Model, Tensor, Variable, keras, tf
from deepbsde_tf.equations.discretised import TracedEquation
from deepbsde_tf.networks.spreads import usual_size
from deepbsde_tf.solvers.deep_bsde.paper_network import PaperNetwork
from deepbsde_tf.training.optimizers import Layers, Optimizer, Soap
from deepbsde_tf.training.plan import Architecture

MAX_GUIDED_VALUES = 8  # each component of Y costs one more gradient
_POOLED = 6
_STEEPEST = 10.0  # usual sizes, at which the gradient of g is cut off: it may be infinite
_INPUT_BOUND = 6.0
_OWN_SHARE = 0.2  # the size of phi, which has most of the weights and so most of the noise
_SHARPNESS = 2.0  # of a softmax at first, in deviations of the time left


class GuidedNetwork(PaperNetwork[TracedEquation]):
    def __init__(self, problem: TracedEquation, architecture: Architecture) -> None:
        states, values = problem.state_dim, problem.value_dim
        self.paired = problem.noise_dim == states
        self.emphasis = np.append(
            np.full(states, 0.5 * states**-0.5), np.full(values + _POOLED, 0.5)
        )
        heads = {"phi": values * problem.noise_dim, "mix": values * (7 if self.paired else 1)}
        self.build(problem, architecture, heads, "silu")
        # For each date and state: the mean and the spread so far, and the spread still to come.
        shape, dtype = (problem.steps, 1, states), architecture.dtype
        names = ("centre", "width", "reach")
        self.scales = {k: tf.Variable(np.ones(shape, dtype), trainable=False) for k in names}
        self.scales["slope"] = tf.Variable(np.ones((*shape[:2], values, 1), dtype), trainable=False)

    def optimizer(self, layers: Layers) -> Optimizer:
        return Soap(layers) if self.architecture.has("tuned-adam") else super().optimizer(layers)

    def state(self) -> dict[str, Variable]:
        return super().state() | {f"state.{name}": table for name, table in self.scales.items()}

    def calibrate(self, problem: TracedEquation, x: Tensor, seed: int) -> None:
        self.subnetworks.initialise(self.emphasis, seed)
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
        g, slopes = terminal_slopes(problem, x, None)
        usual = usual_size(np.linalg.norm(slopes.numpy()[-1:], axis=3))[:, None, :, None]
        self.scales["slope"].assign(
            like(np.where(usual > 0, usual, 1), x) * tf.ones_like(self.scales["slope"])
        )
        self.subnetworks.standardise.adapt(self._features(x, g, None)[0].numpy(), _INPUT_BOUND)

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

    def z(self, problem: TracedEquation, x: Tensor, size: Tensor, steps: Tensor = None) -> Tensor:
        g, slopes = terminal_slopes(problem, x, steps)
        features, *states = self._features(x, g, steps)
        return self._combined(self.subnetworks(features, steps), slopes, states, size, steps)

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

    def model(self, problem: TracedEquation, size: Tensor, step: int) -> Model:
        from deepbsde_tf.networks.frozen import Frozen

        dtype, steps = size.dtype.name, [step]

        def features(x: Tensor) -> Tensor:
            return self._features(x[None], terminal_slopes(problem, x[None], steps)[0], steps)[0][0]

        def combined(x: Tensor, phi: Tensor, mix: Tensor) -> Tensor:
            outputs, (g, slopes) = (
                {"phi": phi[None], "mix": mix[None]},
                terminal_slopes(problem, x[None], steps),
            )
            states = list(self._features(x[None], g, steps)[1:])
            return tf.reshape(self._combined(outputs, slopes, states, size, steps), tf.shape(phi))

        x = keras.Input(problem.x0.shape, dtype=dtype)
        read = Frozen.of(features, [x], len(self.emphasis), "features")
        heads = self.subnetworks.apply_one(step, read([x]))
        parts = [x, heads["phi"], heads["mix"]]
        return keras.Model(x, Frozen.of(combined, parts, heads["phi"].shape[1], "z")(parts))


def _evened(spreads: np.ndarray) -> np.ndarray:
    """One number for all, if they differ by little more than a sample's noise."""
    alike = np.ptp(spreads) < 0.4 * spreads.mean()
    return np.full_like(spreads, spreads.mean()) if alike else spreads


def terminal_slopes(problem: TracedEquation, x: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
    """g(x) [time, path, value] and sigma^T grad g [time, path, value, noise], or 0."""
    flat = tf.reshape(x, [-1, x.shape[2]])
    with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:
        tape.watch(flat)
        g = problem.terminal(flat)
        components = tf.unstack(g, axis=1)
    gradients = [tape.gradient(each, flat, unconnected_gradients="zero") for each in components]
    g, gradient = by_time((finite(g), finite(tf.stack(gradients, axis=1))), x.shape[0])
    return g, problem.noise_loadings(at_steps(problem.starts, steps), x, gradient)
