"""The residual method for a driver that reads the Hessian H of u.

The residual R = u_t + b . grad u + tr(sigma sigma^T H) / 2 + f is exact here, by automatic
differentiation. Y_0 is u(0, x0) plus the integral of R along the paths of the linearised equation,
whose covariance is sigma sigma^T + 2 df/dH.
"""

from typing import NamedTuple

import numpy as np

from deepbsde_tf.core.axes import by_time, each, finite, normal_cdf, on_each_date, rows
from deepbsde_tf.core.backend import Tensor, Variable, tf
from deepbsde_tf.core.reuse.shapes import Shape
from deepbsde_tf.equations.diffusion import covariance, diffused
from deepbsde_tf.equations.traced import TracedEquation
from deepbsde_tf.solvers.method import FEW_STATES
from deepbsde_tf.solvers.residual.scheme import ResidualScheme
from deepbsde_tf.training.plan import Architecture
from deepbsde_tf.training.scheme import Columns

_WIDER = 1.5  # Every other training path has so many times the noise.
_TERMINAL = 30.0  # The weight of the miss at maturity, where u is not made of g.
_KINKED = 0.3  # The share of g's second differences that its Hessian may miss.
_UNSEEN = 0.1  # This share of the integral of |R| counts as error, as its signs may cancel.


class Jet(NamedTuple):
    """u with its derivatives; each begins [path]."""

    y: Tensor  # [1]
    rate: Tensor  # u_t, [1]
    gradient: Tensor  # [1, state]
    hessian: Tensor  # [state, state]


class SecondOrderScheme(ResidualScheme):
    """A g with a kink has no Hessian there, so the network is then fitted to it, not made of it."""

    compiles = False  # XLA lacks much of the linear algebra that such drivers use.
    checks_steps = False

    def __init__(self, shape: Shape[TracedEquation], architecture: Architecture) -> None:
        super().__init__(shape, architecture)
        self.is_smooth = self.table(1.0)

    def state(self) -> dict[str, Variable]:
        return super().state() | {"is_smooth": self.is_smooth}

    @property
    def chunk_paths(self) -> int:
        return 512 if self.outline.state_dim <= FEW_STATES else 16

    @property
    def price_paths(self) -> int:
        return int(np.clip(2**17 / self.outline.state_dim**1.7, 32, 2**15))

    def initialise(self) -> None:
        super().initialise()
        problem, xi = self.traced(), self.calibration_noise(1)[:, :256]
        x, maturity = problem.simulate(problem.origins(xi[0]), xi[1:]).x[-1], sum(problem.lengths)
        move = 0.2 * maturity**0.5 * diffused(problem.coefficients.sigma(maturity, x), xi[0])
        with tf.GradientTape() as outer:
            outer.watch(x)
            with tf.GradientTape() as inner:
                inner.watch(x)
                g = problem.terminal(x)
            slope = move * inner.gradient(g, x, unconnected_gradients="zero")
        bend = tf.reduce_sum(move * outer.gradient(slope, x, unconnected_gradients="zero"), 1)
        second = (problem.terminal(x + move) + problem.terminal(x - move) - 2 * g)[:, 0]
        missed, size = (np.abs(finite(part)).mean() for part in (second - bend, second))
        self.is_smooth.assign(float(missed <= _KINKED * size + 1e-5 * np.abs(g).mean()))

    def u(self, problem: TracedEquation, t: Tensor, x: Tensor) -> Tensor:
        return by_time(self._at_rows(problem, tf.repeat(t, tf.shape(x)[1]), rows(x)), x.shape[0])

    def _at_rows(self, problem: TracedEquation, t: Tensor, x: Tensor) -> Tensor:
        left = 1 - t[:, None] / tf.reduce_sum(problem.lengths)
        return self.value.network(left, x, finite(problem.terminal(x)), self.is_smooth)

    def jet(self, problem: TracedEquation, t: Tensor, x: Tensor) -> Jet:
        """Return the `Jet` at rows with times t [row] and states x [row, state]."""
        with tf.GradientTape(watch_accessed_variables=False) as outer:
            outer.watch(x)
            with tf.GradientTape(watch_accessed_variables=False) as inner:
                inner.watch([t, x])
                y = self._at_rows(problem, t, x)
            rate, gradient = inner.gradient(y, [t, x])
        hessian = finite(outer.batch_jacobian(gradient, x))
        hessian = 0.5 * (hessian + tf.transpose(hessian, [0, 2, 1]))
        return Jet(y, rate[:, None], finite(gradient)[:, None], hessian)

    @staticmethod
    def residual(problem: TracedEquation, t: Tensor, x: Tensor, *parts: Tensor) -> Tensor:
        """Return R [path, 1] on one date, from the parts of a `Jet`."""
        jet, found = Jet(*parts), problem.coefficients
        bend = tf.reduce_sum(covariance(found.sigma(t, x), x) * jet.hessian, axis=[1, 2])[:, None]
        drift = tf.reduce_sum(found.drift(t, x) * jet.gradient[:, 0], axis=1, keepdims=True)
        z = problem.z_of(t, x, jet.gradient)
        return jet.rate + drift + 0.5 * bend + found.driver(t, x, jet.y, z, jet.hessian)

    def loss(self, xi: Tensor, centre: Tensor) -> Columns:
        """Return the mean square of R along paths, and of u's miss of g at their ends."""
        problem, paths = self.traced(), xi.shape[1]
        maturity, size = tf.reduce_sum(problem.lengths), self.value.size
        t = problem.starts + (0.001 + 0.98 * normal_cdf(xi[0, 0, 0])) * problem.lengths
        starts, wider = tf.pad(t[:-1], [[1, 0]]), self.constant(np.resize([1, _WIDER], paths))
        steps = starts, t - starts, xi[1 : self.steps + 1] * wider[:, None]
        x = tf.scan(
            lambda x, at: problem.step(at[0], at[1], x, at[2]), steps, problem.origins(xi[0])
        )
        jet = by_time(self.jet(problem, tf.repeat(t, paths), rows(x)), self.steps)
        misses = on_each_date(lambda *at: self.residual(problem, *at), t, x, *jet) * maturity / size
        ends = rows(x[self.steps // 2 :])
        at_maturity = self._at_rows(problem, maturity * tf.ones_like(ends[:, 0]), ends)
        final = tf.reduce_mean(tf.square((at_maturity - problem.terminal(ends)) / size))
        # This grows like |R|, so that the few points beside a kink do not decide the fit.
        objective = tf.reduce_mean(tf.sqrt(0.01 + misses * misses) - 0.1) / 5 + _TERMINAL * final
        start = self._at_rows(problem, problem.starts[:1], problem.x0[None])
        return {"objective": objective, "loss": objective, "price": start[0, 0]}

    def correction(self, xi: Tensor) -> Columns:
        problem, found = self.traced(), self.traced().coefficients
        numbers = tf.concat(tf.split(xi[1:], 3), axis=2)
        numbers = tf.concat(
            [tf.roll(numbers, k, 1) for k in range(0, problem.state_dim, numbers.shape[2])], 2
        )

        def advance(before: tuple[Tensor, ...], at: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
            (x, weight, total, size), (t, h, noise) = before, at
            jet = self.jet(problem, (t + h / 2) * tf.ones_like(x[:, 0]), x)
            with tf.GradientTape(watch_accessed_variables=False) as tape:
                tape.watch(jet)
                miss = self.residual(problem, t + h / 2, x, *jet)
            slopes = each(finite, tape.gradient(miss, jet, unconnected_gradients="zero"))
            values, vectors = tf.linalg.eigh(
                slopes.hessian + tf.transpose(slopes.hessian, [0, 2, 1])
            )
            shocks = tf.linalg.matvec(vectors, noise[:, : problem.state_dim], transpose_a=True)
            move = tf.linalg.matvec(vectors, tf.sqrt(h * tf.nn.relu(values)) * shocks)
            gained = weight * h * miss
            later = x + h * slopes.gradient[:, 0] + move
            return later, weight * tf.exp(h * slopes.y), total + gained, size + tf.abs(gained)

        x0 = problem.first_states(xi[0])
        zero, steps = tf.zeros_like(x0[:, :1]), (problem.starts, problem.lengths, numbers)
        x, weight, total, size = tf.foldl(advance, steps, (x0, zero + 1, zero, zero))
        last = self._at_rows(problem, tf.reduce_sum(problem.lengths) + zero[:, 0], x)
        return {"correction": total + weight * (found.terminal(x) - last), "unseen": _UNSEEN * size}

    def query(self, step: Tensor, x: Tensor, on_grid: Tensor = True) -> Columns:
        problem = self.traced()
        t = problem.time_at(step)
        jet = self.jet(problem, t * tf.ones_like(x[:, 0]), x)
        answers = self.answers(problem, step, x, problem.z_of(t, x, jet.gradient), jet.y, on_grid)
        return answers | {"hessian": jet.hessian}
