"""One network u(t, x), trained on the equation's residual along paths. For strong and coupled ones.

Here the coefficients read u and Z = sigma^T grad u, and never a path's own Y, which strays. With
signs e of either value and a very short time d,

    R(t, x) = (u(t + d, x + b d + sigma sqrt(d) e) - u(t, x) - Z . sqrt(d) e) / d + f(t, x, u, Z)

has the mean u_t + L u + f, which is zero for the solution. It needs no Hessian. The loss multiplies
two such estimates, so that their noise adds no bias.
"""

from typing import NamedTuple

import numpy as np

from deepbsde_tf.core.axes import each, finite, normal_cdf, on_each_date
from deepbsde_tf.core.backend import Array, Model, Tensor, Variable, tf
from deepbsde_tf.core.reuse.shapes import Shape
from deepbsde_tf.equations.discretised import ResolvedEquation
from deepbsde_tf.equations.traced import TracedEquation
from deepbsde_tf.solvers.importance_sampling import tilt
from deepbsde_tf.solvers.learned_value import LearnedValue
from deepbsde_tf.solvers.small_steps import grid_columns, on_each_grid
from deepbsde_tf.training.optimizers import Optimizer, Soap
from deepbsde_tf.training.plan import Architecture
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.scheme import Columns, Scheme

_INSTANT = 1 / 4000  # of the term: d
_MEMORY = 0.15  # of the term: over this a sum of residuals fades
_LOCAL = 0.1  # the weight of single residuals beside those sums


def _mean_growth(growth: Tensor) -> Tensor:
    """Return the mean of exp(s growth) over s from 0 to 1, which holds for a stiff driver too."""
    small = tf.abs(growth) < 1e-3
    return tf.where(
        small, 1 + growth / 2, tf.math.expm1(growth) / tf.where(small, 1 + growth, growth)
    )


def _of_other_paths(xi: Tensor) -> Tensor:
    """Return normal numbers [path, noise] for a random start, which its own path does not use."""
    return tf.roll(xi[-1], 1, axis=0)


class Point(NamedTuple):
    """States on paths with what the network says of them; each begins [time]."""

    t: Tensor
    x: Tensor  # [path, state]
    y: Tensor  # [path, value]
    gradient: Tensor  # [path, value, state]


class ResidualScheme(Scheme[ResolvedEquation, TracedEquation]):
    side_by_side = 2
    checks_steps = True  # `along_steps` gives a second estimate of the correction.

    def __init__(self, shape: Shape[TracedEquation], architecture: Architecture) -> None:
        super().__init__(shape, architecture)
        self.value = LearnedValue(self.outline, architecture.hidden, self.dtype)
        self.extra_draws = 2 * self.steps + 1  # two sets of signs; the start and the dates' shift

    def layers(self) -> list[list[Variable]]:
        return self.value.network.layers()

    def optimizer(self) -> Optimizer:
        return Soap(self.layers())

    def state(self) -> dict[str, Variable]:
        return self.value.network.state()

    def initialise(self) -> None:
        """The scales come from paths on which g stands in for u, with Z = 0."""
        problem, xi = self.traced(), self.calibration_noise(1)[:, :512]
        x, xi = [problem.origins(xi[0])], xi[1:]
        z = tf.zeros([xi.shape[1], problem.value_dim, problem.noise_dim], xi.dtype)
        for t, h, noise in zip(problem.starts, problem.lengths, xi, strict=True):
            x.append(problem.step(t, h, x[-1], noise, problem.terminal(x[-1]), z))
        self.value.calibrate(problem, tf.stack(x), self.plan.settings.seed)

    @property
    def price_paths(self) -> int:
        """How many paths estimate the correction by default."""
        return 2**15

    def doubts(self, run: Run) -> list[tuple[Variable, Array]]:
        """Finish the training. Return any tables that Y_0 depends on, each with its error."""
        return []

    def u(self, problem: TracedEquation, t: Tensor, x: Tensor) -> Tensor:
        """Return u [time, path, value] at times t [time] and states x [time, path, state]."""
        return self.value(problem, t, x)

    def in_training(
        self, problem: TracedEquation, x0: Tensor, t: Tensor, xi: Tensor
    ) -> tuple[TracedEquation, Point]:
        """Return the equation as a batch sees it, and that batch's points at the times t."""
        shares = self.constant(np.arange(xi.shape[1]) % 2)[:, None]
        return problem, self.point(problem, t, self.states(problem, x0, t, xi, shares))

    def point(self, problem: TracedEquation, t: Tensor, x: Tensor) -> Point:
        with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:
            tape.watch(x)
            y = self.u(problem, t, x)
            components = tf.unstack(y, axis=2)
        gradients = [tape.gradient(each, x, unconnected_gradients="zero") for each in components]
        return Point(t, x, y, finite(tf.stack(gradients, axis=2)))

    def states(
        self, problem: TracedEquation, x0: Tensor, t: Tensor, xi: Tensor, shares: Tensor
    ) -> Tensor:
        """X at the times t [time], on paths that get `shares` [path, 1] of the drift df/dz."""

        def advance(x: Tensor, at: tuple[Tensor, ...]) -> Tensor:
            start, h, noise = at
            _, _, y, gradient = each(
                lambda part: part[0], self.point(problem, start[None], x[None])
            )
            z = problem.z_of(start, x, gradient, y)
            noise += shares * tilt(problem, start, h, x, y, z)
            return problem.step(start, h, x, noise, y, z)

        starts = tf.pad(t[:-1], [[1, 0]])
        x0 = tf.broadcast_to(x0, [xi.shape[1], problem.state_dim])
        return tf.stop_gradient(tf.scan(advance, (starts, t - starts, xi), x0))

    def residuals(
        self, problem: TracedEquation, at: Point, xi: Tensor, y: Tensor, share: float = _INSTANT
    ) -> Tensor:
        """R [time, path, value] for the signs of xi, where the coefficients read this y."""
        instant = share * tf.reduce_sum(problem.lengths)

        def short_step(
            t: Tensor, x: Tensor, y: Tensor, gradient: Tensor, e: Tensor
        ) -> tuple[Tensor, Tensor]:
            z = problem.z_of(t, x, gradient, y)
            hedge = tf.reduce_sum(z * e[:, None], axis=2) / tf.sqrt(instant)
            return problem.step(t, instant, x, e, y, z), problem.driver(t, x, y, z) - hedge

        moved, rest = on_each_date(short_step, at.t, at.x, y, at.gradient, tf.sign(xi), outputs=2)
        return (self.value(problem, at.t + instant, moved) - at.y) / instant + rest

    def loss(self, xi: Tensor, centre: Tensor) -> Columns:
        """The mean square of fading sums of R along paths.

        It is the product of two estimates with their own signs, whose noise then adds no bias.
        """
        problem, (path, *signs) = self.traced(), tf.split(xi[1:], 3)
        maturity, h = tf.reduce_sum(problem.lengths), problem.lengths
        # The dates move from batch to batch, or the network could fit them and nothing between.
        t = problem.starts + (0.001 + 0.98 * normal_cdf(xi[0, 0, 0])) * h
        problem, at = self.in_training(problem, problem.origins(xi[0]), t, path)
        one, other = (
            self.residuals(problem, at, e, at.y) * maturity / self.value.size for e in signs
        )
        ahead = (t - t[:, None]) / (_MEMORY * maturity)
        fading = tf.where(ahead >= 0, tf.exp(-tf.abs(ahead)), 0) * h / (_MEMORY * maturity)
        sums = tf.tensordot(fading, one, 1) * tf.tensordot(fading, other, 1)
        objective = tf.reduce_mean(sums + _LOCAL * one * other)
        start = self.value(problem, problem.starts[:1], problem.x0[None, None])
        return {"objective": objective, "loss": objective, "price": start[0, 0, 0]}

    def correction(self, xi: Tensor) -> Columns:
        """Y_0 - u(0, x0) to first order, [path, value]: the integral of R exp(integral of dR/dy),
        along paths with the drift df/dz.
        """
        problem, (path, *signs) = self.traced(), tf.split(xi[1:], 3)
        t, h = problem.starts + 0.5 * problem.lengths, problem.lengths[:, None, None]
        at = self.point(problem, t, self.states(problem, problem.first_states(xi[0]), t, path, 1.0))
        y = tf.identity(at.y)
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(y)
            other = self.residuals(problem, at, signs[1], y)
        growth = h * finite(tape.gradient(other, y, unconnected_gradients="zero"))
        weights = tf.exp(tf.scan(tf.add, growth) - growth) * _mean_growth(growth)
        short, long = (self.residuals(problem, at, signs[0], at.y, k * _INSTANT) for k in (1, 4))
        limit = (4 * short - long) / 3  # This is R as d goes to 0.
        return {"correction": tf.reduce_sum(weights * h * limit, axis=0)}

    def along_steps(self, xi: Tensor) -> Columns:
        """Estimate Y_0 - u(0, x0) from whole steps, as the `grid_columns` of three nested grids.

        Each step adds u(t_{i+1}, X_{i+1}) - u(t_i, X_i) - Z_i dW_i + f h, weighed as `correction`
        weighs R. That is noisier than R, but it sees what lies between the points where R is read.
        """

        x0 = self.traced().first_states(_of_other_paths(xi))

        def total(problem: TracedEquation, _: Tensor, xi: Tensor) -> Tensor:
            def advance(before: tuple[Tensor, ...], at: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
                (x, expected, weight, step_weight, found), (t, h, noise) = before, at
                _, _, y, gradient = each(lambda v: v[0], self.point(problem, t[None], x[None]))
                z = problem.z_of(t, x, gradient, y)
                noise += tilt(problem, t, h, x, y, z)
                with tf.GradientTape(watch_accessed_variables=False) as tape:
                    tape.watch(y)
                    f = problem.driver(t, x, y, z) + 0 * y
                growth = h * finite(tape.gradient(f, y))
                return (
                    problem.step(t, h, x, noise, y, z),
                    y - h * f + tf.sqrt(h) * tf.reduce_sum(z * noise[:, None], axis=2),
                    weight * tf.exp(growth),
                    weight * _mean_growth(growth),
                    found + step_weight * (y - expected),
                )

            zero = tf.zeros([xi.shape[1], problem.value_dim], xi.dtype)
            steps, start = (problem.starts, problem.lengths, xi), (x0, zero, zero + 1, zero, zero)
            x, expected, _, step_weight, found = tf.foldl(advance, steps, start)
            return found + step_weight * (problem.terminal(x) - expected)

        return grid_columns(on_each_grid(self.traced(), xi, total))

    def along_paths(self, xi: Tensor) -> tuple[Tensor, ...]:
        """Y and Z are the network's, and Y ends at g(X_T)."""
        problem = self.traced()
        x0 = problem.first_states(_of_other_paths(xi))
        later = self.states(problem, x0, problem.starts + problem.lengths, xi, 0.0)
        t, x, y, gradient = self.point(
            problem, problem.starts, tf.concat([x0[None], later[:-1]], 0)
        )
        z = on_each_date(problem.z_of, t, x, gradient, y)
        y = tf.concat([y, problem.terminal(later[-1])[None]], axis=0)
        return tf.concat([x0[None], later], axis=0), xi, y, z

    def subnetwork(self, step: int) -> Model:
        """The one network that serves every date: its inputs -> its unscaled outputs, by name."""
        return self.value.network.network.subnetwork(0)

    def query(self, step: Tensor, x: Tensor, on_grid: Tensor = True) -> Columns:
        problem = self.traced()
        t = problem.time_at(step)
        _, _, y, gradient = each(lambda part: part[0], self.point(problem, t[None], x[None]))
        answers = {
            "value": y,
            "z": problem.z_of(
                t, x, tf.ensure_shape(gradient, [None, problem.value_dim, problem.state_dim]), y
            ),
        }
        return {k: v[:, 0] for k, v in answers.items()} if problem.value_dim == 1 else answers
