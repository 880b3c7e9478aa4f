"""Multilevel Picard iteration, which needs no network and no grid.

E, Hutzenthaler, Jentzen and Kruse (2019), with the random times of Hutzenthaler, Jentzen and Kruse
(2022). With V = (u, Z), V_0 = 0, and w = (1, the weight that turns a mean into Z),

    V_n(t, x) = mean of M^n [g(X_T) w] + sum over l < n of mean of M^(n - l) [
        (f(S, X_S, V_l) - 1{l > 0} f(S, X_S, V_{l-1})) w / density of S ]

where X starts at (t, x), and the time S is random. Paths come in mirrored pairs.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from deepbsde_tf.core.axes import vectorised, with_gradients
from deepbsde_tf.core.backend import Array, Tensor, Variable, graph, tf
from deepbsde_tf.core.errors import InputError, RunError
from deepbsde_tf.core.independence import states_near
from deepbsde_tf.core.parameters import Keys
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.core.reuse.shapes import Shape
from deepbsde_tf.equations.coefficients import has_obstacle
from deepbsde_tf.equations.discretised import ResolvedEquation
from deepbsde_tf.equations.traced import TracedEquation
from deepbsde_tf.solvers.method import Method, Start
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.solvers.small_steps import one_or_many
from deepbsde_tf.solvers.verdict import judge_y0, refuse_divergence
from deepbsde_tf.training.jump_search import any_jump
from deepbsde_tf.training.plan import Architecture
from deepbsde_tf.training.run import SAMPLING_ENDS, Run
from deepbsde_tf.training.scheme import Columns, Scheme
from deepbsde_tf.training.settings import Settings
from deepbsde_tf.training.streams import Stream

_LEVELS, _REPEATS = 4, 16
_WORK = 2e8  # About so many numbers are simulated, unless `paths` is stated.
_EULER_STEPS = 16  # Of one leg at the top level, if X has no exact step. Each level below has half.
_SLOWEST = 0.8  # The ratio of one level's change to the last, beyond which nothing has converged.
_ADVICE = "The iteration needs a driver that is weak over the term"


class PicardScheme(Scheme[ResolvedEquation, TracedEquation]):
    """It keeps Y_0 and Z_0, which are all that the method gives."""

    gives_samples, knows_today_alone = False, True

    def __init__(self, shape: Shape[TracedEquation], architecture: Architecture) -> None:
        super().__init__(shape, architecture)
        self.y0 = self.table(np.zeros(self.outline.value_dim))
        self.z0 = self.table(np.zeros((self.outline.value_dim, self.outline.noise_dim)))

    def state(self) -> dict[str, Variable]:
        return {"y0": self.y0, "z0": self.z0}

    def query(self, step: Tensor, x: Tensor, on_grid: Tensor = True) -> Columns:
        ones = tf.ones_like(x[:, :1])
        return self.answers(
            self.traced(), step, x, ones[..., None] * self.z0, ones * self.y0, on_grid
        )


def _slopes(problem: TracedEquation, t: Tensor, h: Tensor, x: Tensor, xi: Tensor) -> Tensor:
    """Return the derivative of g in one exact step's xi, [row, value, noise].

    By Stein's lemma it has the mean of g xi, and in many dimensions far less noise.
    """
    return with_gradients(lambda xi: problem.terminal(problem.step(t, h, x, xi)), xi)[1]


class _Iteration:
    """The recursion, on rows that each have a time of their own."""

    def __init__(self, scheme: PicardScheme) -> None:
        problem, self.dtype = scheme.traced(), scheme.dtype
        self.maturity, self.noises = scheme.problem.maturity, problem.noise_dim
        self.values, self.random = problem.value_dim, np.random.default_rng(0)
        x, y = [problem.state_dim], [problem.value_dim]
        self.step = self._by_row(problem.step, [], [], x, [self.noises])
        self.driver = self._by_row(problem.driver, [], x, y, [*y, self.noises])
        self.terminal = self._by_row(problem.terminal, x)
        self.is_exact = self._steps_compose(scheme.problem.x0)
        self.slopes = None
        if self.is_exact and not self._terminal_jumps(scheme.problem.x0):
            self.slopes = self._by_row(partial(_slopes, problem), [], [], x, [self.noises])

    def _terminal_jumps(self, x0: Array) -> bool:
        def total(xi: Array) -> Array:
            t, x = np.zeros(xi.shape[1]), np.tile(x0, (xi.shape[1], 1))
            return np.asarray(self.terminal(self.step(t, t + self.maturity, x, xi[0])).sum(axis=1))

        return any_jump(
            total, self.random.normal(size=(1, 1024, self.noises)).astype(self.dtype), 0
        )

    def _by_row(self, function: Callable[..., Tensor], *shapes: list[int]) -> Callable[..., Array]:
        """Trace a function of scalar times and of rows, for rows whose times differ."""

        def on_one(row: list[Tensor]) -> Tensor:
            return function(*(part if part.shape.rank == 0 else part[None] for part in row))

        specs = [tf.TensorSpec([None, *shape], self.dtype) for shape in shapes]
        traced = graph(lambda *parts: vectorised(on_one, list(parts)))
        concrete = traced.get_concrete_function(*specs)

        def call(*parts: Array) -> Array:
            found = concrete(*(tf.constant(part, self.dtype) for part in parts)).numpy()
            return np.asarray(found.reshape(len(found), -1))

        return call

    def _steps_compose(self, x0: Array) -> bool:
        """Tell whether two steps make one, so that X_s is a known function of W_s."""
        x, (one, other) = states_near(x0, 64), self.random.normal(size=(2, 64, self.noises))
        t, h = np.linspace(0, 0.2, 64) * self.maturity, np.full(64, 0.4 * self.maturity)
        twice = self.step(t + h, h, self.step(t, h, x, one), other)
        once = self.step(t, 2 * h, x, (one + other) * 0.5**0.5)
        return bool(np.allclose(twice, once, 1e-4, 1e-4 * np.abs(once - x).mean()))

    def _legs(self, t: Array, x: Array, lengths: Array, steps: int) -> tuple[Array, Array]:
        """Walk each row on for its length, twice with mirrored noise. Return X, and Z's weight."""
        h, x, t = np.tile(lengths / steps, 2), np.tile(x, (2, 1)), np.tile(t, 2)
        half = self.random.standard_normal((steps, len(lengths), self.noises), np.float32)
        xi = np.concatenate([half, -half], axis=1)
        for k in range(steps):
            x = self.step(t + k * h, h, x, xi[k])
        return x, xi[0] / np.sqrt(np.maximum(h, 1e-12), dtype=np.float32)[:, None]

    def __call__(self, level: int, t: Array, x: Array, m: int, steps: int) -> tuple[Array, Array]:
        """Return V_level at the rows (t, x): u [row, value] and Z [row, value, noise]."""
        count = len(t)
        u, z = np.zeros((count, self.values)), np.zeros((count, self.values, self.noises))
        for lower in range(-1, level) if level else ():  # The first term is that of g.
            pairs = math.ceil(m ** (level - max(lower, 0)) / 2)
            starts, left = np.repeat(t, pairs), np.repeat(self.maturity - t, pairs)
            root = np.ones(len(left)) if lower < 0 else 1 - self.random.random(len(left))
            ends, weights = self._legs(starts, np.repeat(x, pairs, axis=0), left * root**2, steps)
            if lower < 0:
                terms = self.terminal(ends)
            else:  # S = t + (T - t) root^2 is more often near t, where Z's weight is large.
                times = np.tile(starts + left * root**2, 2)
                terms = self.driver(times, ends, *self(lower, times, ends, m, steps))
                if lower:
                    terms = terms - self.driver(
                        times, ends, *self(lower - 1, times, ends, m, steps)
                    )
                terms = terms * np.tile(2 * left * root, 2)[:, None]
            terms = (terms + np.zeros(self.values)).reshape(2, count, pairs, -1)
            u += terms.mean(axis=(0, 2))
            if lower < 0 and self.slopes is not None:
                root_h = np.sqrt(np.maximum(np.tile(left, 2), 1e-12))
                rows = np.tile(starts, 2), root_h**2, np.tile(np.repeat(x, pairs, axis=0), (2, 1))
                slopes = self.slopes(*rows, weights * root_h[:, None]) / root_h[:, None]
                z += slopes.reshape(2, count, pairs, *z.shape[1:]).mean(axis=(0, 2))
                continue
            weights = weights.reshape(2, count, pairs, -1)[0]
            z += np.swapaxes(terms[0] - terms[1], 1, 2) @ weights / (2 * pairs)
        return u, z


class Picard(Method[ResolvedEquation]):
    """Its error joins the spread of independent repeats, and the change from the level below."""

    name = "picard"
    scheme = PicardScheme
    has_networks = has_grid = False

    def check(self, problem: Problem, settings: Settings) -> None:
        if not isinstance(problem, ResolvedEquation) or has_obstacle(problem.equation):
            raise InputError("method: picard is for equations with no obstacle; use bracket")

    def grid(self, problem: ResolvedEquation, settings: Settings) -> Array:
        return problem.grid(1)

    def default_steps(self, problem: ResolvedEquation) -> int:
        return 1

    def defaults(self, problem: ResolvedEquation, settings: Settings, steps: int) -> Keys:
        return {"iterations": 0, "batch_size": 2, "hidden": (1,), "learning_rate": (1.0,)}

    def solve(
        self, problem: ResolvedEquation, run: Run, start: Start | None = None
    ) -> tuple[Scheme, Result]:
        scheme = run.scheme(PicardScheme, problem, problem.grid(1))
        iterate, settings = _Iteration(scheme), run.plan.settings
        cost = (len(problem.x0) + 20) * (1 if iterate.is_exact else _EULER_STEPS)
        m = int(np.clip(((settings.paths or _WORK / cost / 4) / _REPEATS) ** (1 / _LEVELS), 2, 16))
        goes_on = run.until(run.deadline(SAMPLING_ENDS), "price", _REPEATS)
        repeats: list[list[tuple[Array, Array]]] = []
        while len(repeats) < _REPEATS and (goes_on(len(repeats)) or len(repeats) < 4):
            iterate.random = np.random.default_rng(run.numbers(Stream.PRICE, len(repeats)))
            with np.errstate(all="ignore"):
                repeats.append([_level(iterate, problem.x0, _LEVELS - k, m) for k in (2, 1, 0)])
        values = np.array([[u for u, _ in each] for each in repeats])
        if not np.isfinite(values).all():
            raise RunError(f"the run diverged: an iterate is not finite. {_ADVICE}")
        price, z0 = values[:, -1].mean(axis=0), np.mean([each[-1][1] for each in repeats], axis=0)
        spread = np.abs(values[:, 0]).mean(axis=0) + values[:, 0].std(axis=0) * m
        refuse_divergence(np.abs(values[:, -1]).max(axis=0), spread + 1e-30)
        before, last = np.abs(np.diff(values.mean(axis=0), axis=0))
        ratio = np.minimum(last / np.maximum(before, 1e-300), _SLOWEST)
        sampling = values[:, -1].std(axis=0, ddof=1) / len(values) ** 0.5
        error = np.hypot(sampling, last * np.maximum(ratio / (1 - ratio), 0.5))
        scheme.restore({"y0": price.astype(scheme.dtype), "z0": z0.astype(scheme.dtype)})
        traced = scheme.traced()
        delta = traced.gradient(traced.starts[0], traced.x0[None], scheme.z0[None]).numpy()[0]
        result = Result(
            price=one_or_many(price),
            std_error=one_or_many(error),
            variance=float(values[:, -1].var(axis=0, ddof=1).sum()),
            paths=len(values) * m**_LEVELS,
            delta=(delta[0] if len(price) == 1 else delta).astype(float),
            warnings=judge_y0(price, error, spread / m, settings, _ADVICE),
        )
        result.spread = spread / m
        return scheme, result


def _level(iterate: _Iteration, x0: Array, level: int, m: int) -> tuple[Array, Array]:
    """Return Y_0 and Z_0 at a level. A lower one is cheap, and so is repeated as often."""
    steps, rows = (
        1 if iterate.is_exact else _EULER_STEPS >> (_LEVELS - level),
        m ** (_LEVELS - level),
    )
    u, z = iterate(level, np.zeros(rows), np.tile(x0, (rows, 1)), m, steps)
    return u.mean(axis=0), z.mean(axis=0)
