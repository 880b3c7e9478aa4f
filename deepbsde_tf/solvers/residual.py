"""One network u(t, x), trained on the equation's residual along paths. For strong and coupled ones.

Here the coefficients read u and Z = sigma^T grad u, and never a path's own Y, which strays. With
signs e of either value and a very short time d,

    R(t, x) = (u(t + d, x + b d + sigma sqrt(d) e) - u(t, x) - Z . sqrt(d) e) / d + f(t, x, u, Z)

has the mean u_t + L u + f, which is zero for the solution. It needs no Hessian. The loss multiplies
two such estimates, so that their noise adds no bias.
"""

import math
from typing import NamedTuple

import numpy as np

from deepbsde_tf.core.axes import each, finite, normal_cdf, on_each_date
from deepbsde_tf.core.backend import Model, Tensor, Variable, compiled, graph, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.extrapolation import Limit
from deepbsde_tf.core.parameters import Keys
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.core.reuse.shapes import Shape
from deepbsde_tf.equations.coefficients import has_obstacle
from deepbsde_tf.equations.discretised import ResolvedEquation, TracedEquation
from deepbsde_tf.equations.examination import rounding_error
from deepbsde_tf.solvers.importance_sampling import tilt
from deepbsde_tf.solvers.learned_value import LearnedValue
from deepbsde_tf.solvers.method import FEW_STATES, Method, Start
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.solvers.small_steps import NestedGrids, grid_columns, on_each_grid, one_or_many
from deepbsde_tf.solvers.verdict import judge_y0, refuse_divergence
from deepbsde_tf.training.evaluation import Estimate, Evaluator
from deepbsde_tf.training.optimizers import Optimizer, Soap
from deepbsde_tf.training.plan import Architecture
from deepbsde_tf.training.run import SAMPLING_ENDS, TRAINING_ENDS, Run
from deepbsde_tf.training.scheme import Columns, Scheme
from deepbsde_tf.training.settings import Settings
from deepbsde_tf.training.streams import Stream
from deepbsde_tf.training.trainer import Trainer

_INSTANT = 1 / 4000  # of the term: d
_MEMORY = 0.15  # of the term: over this a sum of residuals fades
_LOCAL = 0.1  # the weight of single residuals beside those sums
_PRICE_PATHS = 2**15
_CHECKING_WORK = 2**20  # The steps of all paths in a default check along whole steps.
_CHANCE = 1.5  # So many of its errors may the check be off the price, and add nothing to its own.


def _mean_growth(growth: Tensor) -> Tensor:
    """Return the mean of exp(s growth) over s from 0 to 1, which holds for a stiff driver too."""
    small = tf.abs(growth) < 1e-3
    return tf.where(
        small, 1 + growth / 2, tf.math.expm1(growth) / tf.where(small, 1 + growth, growth)
    )


class Point(NamedTuple):
    """States on paths with what the network says of them; each begins [time]."""

    t: Tensor
    x: Tensor  # [path, state]
    y: Tensor  # [path, value]
    gradient: Tensor  # [path, value, state]


class ResidualScheme(Scheme[ResolvedEquation, TracedEquation]):
    gives_samples = False
    side_by_side = 2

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

    def point(self, problem: TracedEquation, t: Tensor, x: Tensor) -> Point:
        with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:
            tape.watch(x)
            y = self.value(problem, t, x)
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
        shares = self.constant(np.arange(xi.shape[1]) % 2)[:, None]
        at = self.point(problem, t, self.states(problem, problem.origins(xi[0]), t, path, shares))
        one, other = (
            self.residuals(problem, at, e, at.y) * maturity / self.value.size for e in signs
        )
        ahead = (t - t[:, None]) / (_MEMORY * maturity)
        fading = tf.where(ahead >= 0, tf.exp(-tf.abs(ahead)), 0) * h / (_MEMORY * maturity)
        sums = tf.tensordot(fading, one, 1) * tf.tensordot(fading, other, 1)
        objective = tf.reduce_mean(sums + _LOCAL * one * other)
        start = self.value(problem, problem.starts[:1], problem.x0[None, None])
        return {"objective": objective, "loss": objective, "price": start[0, 0, 0]}

    def correction(self, xi: Tensor) -> Tensor:
        """Y_0 - u(0, x0) to first order, [path, value]: the integral of R exp(integral of dR/dy),
        along paths with the drift df/dz.
        """
        problem, (path, *signs) = self.traced(), tf.split(xi[1:], 3)
        t, h = problem.starts + 0.5 * problem.lengths, problem.lengths[:, None, None]
        at = self.point(problem, t, self.states(problem, problem.x0, t, path, 1.0))
        y = tf.identity(at.y)
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(y)
            other = self.residuals(problem, at, signs[1], y)
        growth = h * finite(tape.gradient(other, y, unconnected_gradients="zero"))
        weights = tf.exp(tf.scan(tf.add, growth) - growth) * _mean_growth(growth)
        short, long = (self.residuals(problem, at, signs[0], at.y, k * _INSTANT) for k in (1, 4))
        return tf.reduce_sum(weights * h * (4 * short - long) / 3, axis=0)  # as d goes to 0

    def along_steps(self, xi: Tensor) -> Columns:
        """Estimate Y_0 - u(0, x0) from whole steps, as the `grid_columns` of three nested grids.

        Each step adds u(t_{i+1}, X_{i+1}) - u(t_i, X_i) - Z_i dW_i + f h, weighed as `correction`
        weighs R. That is noisier than R, but it sees what lies between the points where R is read.
        """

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

            x0 = tf.tile(problem.x0[None], [xi.shape[1], 1])
            zero = tf.zeros([xi.shape[1], problem.value_dim], xi.dtype)
            steps, start = (problem.starts, problem.lengths, xi), (x0, zero, zero + 1, zero, zero)
            x, expected, _, step_weight, found = tf.foldl(advance, steps, start)
            return found + step_weight * (problem.terminal(x) - expected)

        return grid_columns(on_each_grid(self.traced(), xi, total))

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


class Residual(Method[ResolvedEquation]):
    """A least-squares method in the manner of Sirignano and Spiliopoulos (2018), on paths."""

    name = "residual"
    covers_region, steps_the_driver = True, False
    scheme = ResidualScheme

    def check(self, problem: Problem, settings: Settings) -> None:
        if not isinstance(problem, ResolvedEquation) or has_obstacle(problem.equation):
            raise InputError("method: residual is for equations with no obstacle; use bracket")

    def default_steps(self, problem: ResolvedEquation) -> int:
        return 40

    def defaults(self, problem: ResolvedEquation, settings: Settings, steps: int) -> Keys:
        return {
            "iterations": 2000,
            "batch_size": 128 if len(problem.x0) <= FEW_STATES else 48,
            "hidden": (48, 48),
            "learning_rate": (0.01,),
        }

    def solve(
        self, problem: ResolvedEquation, run: Run, start: Start | None = None
    ) -> tuple[Scheme, Result]:
        plan = run.plan
        scheme = run.scheme(ResidualScheme, problem, self.grid(problem, plan.settings))
        scheme.initialise()
        Trainer.of(scheme, run, plan.batch_size).fit(
            run, 0, plan.iterations, run.deadline(TRAINING_ENDS), 1.0
        )

        def evaluator() -> Evaluator:
            sample = compiled(scheme.correction)
            paths, extra = scheme.chunk_paths, scheme.extra_draws
            return Evaluator(
                lambda key: {"correction": sample(scheme.noise(key, paths, extra))}, run.cluster
            )

        chunks = math.ceil((plan.settings.paths or _PRICE_PATHS) / scheme.chunk_paths)
        found = scheme.program("price", evaluator)(
            run, Stream.PRICE, chunks, deadline=run.deadline(SAMPLING_ENDS)
        )
        return scheme, _result(scheme, found["correction"], _along_steps(scheme, run))


def _along_steps(scheme: ResidualScheme, run: Run) -> Limit:
    """Estimate the correction a second time, from whole steps in the limit of small ones."""
    xi = scheme.calibration_noise()[:, :8]
    states = scheme.program("states", lambda: graph(lambda xi: _some_states(scheme, xi)))(xi)
    grids = NestedGrids(scheme, states, fewest_parts=4)

    def evaluator() -> Evaluator:
        sample = compiled(scheme.along_steps)
        return Evaluator(lambda key: sample(grids.noise(key)), run.cluster)

    paths = min(_CHECKING_WORK / grids.steps, run.plan.settings.paths or math.inf)
    found = scheme.program(("check", grids.parts), evaluator)(
        run,
        Stream.PRICE,
        math.ceil(paths / grids.chunk_paths),
        first=2**40,
        deadline=run.deadline(SAMPLING_ENDS),
    )
    return grids.limit(found, scheme.value.size.numpy())


def _some_states(scheme: ResidualScheme, xi: Tensor) -> Tensor:
    problem = scheme.traced()
    t = problem.starts + 0.5 * problem.lengths
    return scheme.states(problem, problem.x0, t, xi, 0.0)[scheme.steps // 2]


def _result(scheme: ResidualScheme, correction: Estimate, check: Limit) -> Result:
    """Join the errors. The correction is of first order, so all of it counts as one.

    Its distance from the `check` counts too, as far as the check's own error does not explain it.
    """
    problem, spread = scheme.traced(), scheme.value.size.numpy().astype(float)
    start = scheme.point(problem, problem.starts[:1], problem.x0[None, None])
    price, delta = start.y.numpy()[0, 0] + correction.mean, start.gradient.numpy()[0, 0]
    refuse_divergence(np.sqrt(correction.variance), spread + np.abs(price))
    distance = np.abs(check.value - correction.mean)
    unexplained = np.sqrt(np.maximum(distance**2 - (_CHANCE * check.sampling_error) ** 2, 0))
    stated = scheme.problem.on_one_step(scheme.dtype)
    rounding = rounding_error(stated, scheme.dtype, scheme.steps, price, spread)
    error = np.linalg.norm([correction.error, correction.mean, unexplained, rounding], axis=0)
    error = np.hypot(error, np.where(unexplained > 0, check.remainder, 0))
    result = Result(
        price=one_or_many(price),
        std_error=one_or_many(error),
        variance=float(correction.variance.sum()),
        paths=correction.count,
        delta=(delta[0] if problem.value_dim == 1 else delta).astype(float),
    )
    advice = "Raise iterations, batch_size or hidden"
    result.warnings += judge_y0(price, error, spread, scheme.plan.settings, advice)
    return result
