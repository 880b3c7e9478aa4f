"""An equation as a stopping problem: X moves without discounting, and g is paid at the end."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, cast

import numpy as np

from deepbsde_tf.core.arithmetic import last_sum, like
from deepbsde_tf.core.axes import finite
from deepbsde_tf.core.backend import Array, Tensor, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.equations.coefficients import Coefficients, has_obstacle
from deepbsde_tf.equations.discretised import ResolvedEquation
from deepbsde_tf.equations.examination import TimeCourse
from deepbsde_tf.equations.features import GAME
from deepbsde_tf.equations.traced import TracedEquation
from deepbsde_tf.solvers.outcome_scale import spread_of_outcome
from deepbsde_tf.solvers.pipeline import pipeline_for
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.solvers.stopping.claim import NO_OFFER, Claim, Terms
from deepbsde_tf.solvers.stopping.dynamics import Dynamics
from deepbsde_tf.solvers.stopping.interval import rounding
from deepbsde_tf.solvers.stopping.pipeline import StoppingPipeline
from deepbsde_tf.solvers.stopping.problem import StoppingProblem
from deepbsde_tf.solvers.stopping.traced import TracedStopping
from deepbsde_tf.solvers.verdict import judge_y0
from deepbsde_tf.training.evaluation import Z95
from deepbsde_tf.training.scheme import Scheme

_SAMPLE_PATHS, _SAMPLE_DATES = 512, 8
_CHORD_LENGTHS = (0.03, 0.3, 1.0, 3.0)  # in the usual sizes of y and z


def as_stopping_problem(problem: ResolvedEquation, dtype: str) -> "ReflectedEquation":
    """Restate an equation for the bracket, or refuse one that it cannot take."""
    times = np.linspace(0, problem.maturity, _SAMPLE_DATES + 1)
    equation = problem.template(times, times, dtype)
    if equation.value_dim > 1:
        raise InputError("method: bracket needs a Y of one component; use backward")
    x = _sample(equation, dtype)
    if problem.equation.convexity is not None:
        _check_convexity(equation, x, problem.equation.convexity)
    return ReflectedEquation(_State(equation, x), _Stopping(problem, equation.coefficients))


def _sample(equation: TracedEquation, dtype: str) -> Tensor:
    """Paths [time + 1, path, state] on a coarse grid."""
    shape = (equation.steps, _SAMPLE_PATHS, equation.noise_dim)
    xi = tf.constant(np.random.default_rng(0).normal(size=shape), dtype)
    clock = {name: like(getattr(equation, name), xi) for name in ("starts", "lengths")}
    return dataclasses.replace(equation, **clock).simulate(like(equation.x0[None], xi), xi).x


def _check_convexity(equation: TracedEquation, x: Tensor, convexity: str) -> None:
    """Compare f with its chords, about values of y and z like those of the solution."""
    random, g = np.random.default_rng(1), np.nan_to_num(equation.terminal(x[-1]).numpy())
    size = float(g.std() + 0.1 * np.abs(g).mean()) or 1.0
    z_size = size / np.sqrt(equation.lengths.sum() * equation.noise_dim)
    shape, side = (len(g), 1, equation.noise_dim), 1 if convexity == "convex" else -1
    dates = zip(equation.starts, x, strict=False)
    for (t, states), length in itertools.product(dates, _CHORD_LENGTHS):
        y, z = g + size * random.normal(size=g.shape), z_size * random.normal(size=shape)
        # Half of the chords run along all noises alike, as a portfolio's total does.
        along = np.where(np.arange(len(g))[:, None, None] % 2, 1.0, random.normal(size=shape))
        dy = length * size * random.normal(size=g.shape)
        dz = length * z_size * along * random.normal(size=(len(g), 1, 1))
        low, middle, high = (
            equation.driver(like(t, x), states, like(y + k * dy, x), like(z + k * dz, x)).numpy()
            for k in (-1, 0, 1)
        )
        sizes = np.abs(low) + np.abs(middle) + np.abs(high)
        slack = rounding(low.dtype.name) * (sizes + np.nanmean(sizes))
        wrong = side * (2 * middle - low - high) > slack
        if wrong.any():
            raise InputError(
                f"convexity: the driver is not {convexity} in (y, z): at t = {t:.3g} and y = "
                f"{y.flat[wrong.argmax()]:.3g} it bends the other way. State the other, or set "
                "convexity = None for an estimate with no bounds"
            )


def _row_by_row(function: Callable[[Tensor, Tensor], Tensor], t: Tensor, x: Tensor) -> Tensor:
    """function(t, x) for a scalar t, where rows may have times of their own."""
    t = like(t, x)
    if t.shape.num_elements() == 1:
        return function(tf.reshape(t, []), x)
    pairs = tf.reshape(t, [-1]), tf.stop_gradient(x)
    return tf.vectorized_map(lambda row: function(row[0], row[1][None])[0], pairs, warn=False)


def _with_slope(function: Callable[[Tensor, Tensor], Tensor], t: Tensor, x: Tensor) -> Tensor:
    """`_row_by_row` for values [row] that have a gradient in x.

    It is taken inside the map. Taken through it, it would have no static shape, and XLA would
    compile anew for each sample.
    """

    def value_and_slope(t: Tensor, x: Tensor) -> Tensor:
        with tf.GradientTape() as tape:
            tape.watch(x)
            value = function(t, x)
        slope = tape.gradient(value, x, unconnected_gradients="zero")
        return tf.concat([value[:, None], finite(slope)], axis=1)

    both = tf.ensure_shape(_row_by_row(value_and_slope, t, x), [x.shape[0], 1 + x.shape[1]])
    both = tf.stop_gradient(both)
    return both[:, 0] + last_sum(both[:, 1:] * (x - tf.stop_gradient(x)))


class _State(Dynamics):
    """A full sigma shapes the martingale by its directions at the start, which keeps its mean."""

    def __init__(self, equation: TracedEquation, sample: Tensor) -> None:
        self.equation, self.sample, coefficients = equation, sample, equation.coefficients
        dates = [(like(t, sample), x) for t, x in zip(equation.starts, sample, strict=False)]
        sigmas = [coefficients.sigma(t, x).numpy() for t, x in dates]
        drifts = [coefficients.drift(t, x).numpy() for t, x in dates]
        self._loadings = None
        if sigmas[0].ndim == 3:
            rows = sigmas[0][0].astype(float) + 1e-30
            self._loadings = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        noise = tf.zeros([sample.shape[1], equation.noise_dim], sample.dtype)
        t, x = dates[-1]
        known = not equation.euler and coefficients.equation.exact_step(t, t, x, noise) is not None
        self._exact = known or (_is_constant(sigmas) and _is_constant(drifts))

    @property
    def x0(self) -> Array:
        return np.asarray(self.equation.x0)

    @property
    def exact(self) -> bool:  # type: ignore[override]
        return self._exact

    def runs_own_code(self) -> bool:
        return True

    def step(self, t: Tensor, h: Tensor, x: Tensor, xi: Tensor) -> Tensor:
        return self.equation.step(t, h, x, xi)

    def discount(self, t: Tensor, h: Tensor, x: Tensor) -> Tensor:
        return 1.0

    def loadings(self) -> Array | None:
        return self._loadings

    def local_volatility(self, t: Tensor, x: Tensor) -> Tensor:
        def volatility(t: Tensor, x: Tensor) -> Tensor:
            sigma = self.equation.coefficients.sigma(t, x)
            return (tf.norm(sigma, axis=2) if sigma.shape.rank == 3 else sigma) * tf.ones_like(x)

        return _row_by_row(volatility, t, x)


def _is_constant(by_date: list[Array]) -> bool:
    """Whether values on a sample are the same on all dates and paths."""
    first = by_date[0][:1] if by_date[0].shape[:1] == (_SAMPLE_PATHS,) else by_date[0]
    return all(np.all(values == first) for values in by_date)


class _Stopping(Claim):
    def __init__(self, problem: ResolvedEquation, coefficients: Coefficients) -> None:
        self.maturity, self.exercise_dates = problem.maturity, problem.exercise_dates
        self._coefficients, self.is_american = coefficients, problem.is_american
        self.is_game = GAME in problem.features

    def runs_own_code(self) -> bool:
        return True

    def exercise_value(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor:
        if has_obstacle(self._coefficients.equation):
            return _with_slope(self._coefficients.obstacle, date["time"], x)
        return (
            tf.zeros_like(x[:, 0]) - NO_OFFER if self.is_game else self.redemption(date, x, memory)
        )

    def call_value(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor:
        return _with_slope(self._coefficients.upper_obstacle, date["time"], x)

    def redemption(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor:
        return self._coefficients.terminal(x)[:, 0]

    def moneyness(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor:
        return tf.maximum(self.exercise_value(date, x, memory), self.redemption(date, x, memory))


@dataclass(frozen=True, kw_only=True, eq=False)
class TracedReflected(TracedStopping):
    @property
    def _equation(self) -> TracedEquation:
        return cast(_State, self.dynamics).equation

    def dispersed(self, xi: Tensor) -> Tensor:
        equation = self._equation
        if equation.region is None:
            return super().dispersed(xi)
        box = {name: like(getattr(equation, name), xi) for name in ("x0", "region")}
        return dataclasses.replace(equation, **box).origins(xi)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return self._equation.driver(t, x, y, z)

    def z_of(self, t: Tensor, x: Tensor, gradient: Tensor) -> Tensor:
        return self._equation.z_of(t, x, gradient[:, None])[:, 0]

    def gradient(self, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        return self._equation.gradient(t, x, z)


@dataclass(frozen=True, eq=False)
class ReflectedEquation(StoppingProblem):
    """An equation, with or without an obstacle, as a stopping problem under its driver."""

    state: _State
    payoff: _Stopping

    @property
    def dynamics(self) -> _State:
        return self.state

    @property
    def claim(self) -> _Stopping:
        return self.payoff

    @property
    def convexity(self) -> str | None:
        return self.state.equation.coefficients.equation.convexity

    @property
    def is_american(self) -> bool:
        return self.payoff.is_american

    def american_dates(self, shares: Array) -> Array:
        return np.asarray(shares * self.maturity)

    def on_dates(self, dates: Array) -> Self:
        payoff = self.payoff.with_numbers({"exercise_dates": dates, "is_american": False})
        return dataclasses.replace(self, payoff=payoff, for_american=True)

    def stepped(self, euler: bool) -> Self:
        if not euler:
            return self
        equation = dataclasses.replace(self.state.equation, euler=True)
        return dataclasses.replace(self, state=_State(equation, self.state.sample))

    def template(self, times: Array, fine: Array, dtype: str) -> TracedReflected:
        return TracedReflected(**self._traced_fields(times, fine))


pipeline_for.register(ReflectedEquation, lambda problem: StoppingPipeline())


def cover_the_steps(scheme: Scheme, result: Result) -> None:
    """Widen an equation's error and interval by what its grids miss between their times."""
    state, settings = cast(_State, scheme.problem.dynamics), scheme.plan.settings
    states, maturity = state.sample[len(state.sample) // 2], scheme.problem.maturity
    course = TimeCourse(state.equation, states)
    of_y, of_x = (
        course.missed_by(np.linspace(0, maturity, 4 * math.ceil(steps / 4) + 1))
        for steps in (scheme.steps, scheme.grid.draws)
    )
    spread = spread_of_outcome(
        state.equation, state.sample, state.equation.terminal(state.sample[-1])
    )
    missed = float(of_x._replace(of_driver=of_y.of_driver).error(spread)[0])
    result.std_error = math.hypot(result.std_error, missed, result.step_bias or 0.0)
    low, high = result.interval
    result.interval = (low and low - Z95 * missed, high and high + Z95 * missed)
    advice = "The coefficients change between the grid's times; state more steps"
    result.warnings += judge_y0(
        np.array([result.price]), np.array([missed]), spread, settings, advice
    )
