"""An equation in discrete time."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np

from deepbsde_tf.core import timeline
from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.axes import finite, on_each_date
from deepbsde_tf.core.backend import Array, Tensor, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.independence import check_paths_apart
from deepbsde_tf.core.problem import Paths, TracedBsde
from deepbsde_tf.core.reuse.numeric import is_user_defined
from deepbsde_tf.equations.coefficients import (
    Coefficients,
    all_answers,
    check_shape,
    has_exact_step,
    has_obstacle,
)
from deepbsde_tf.equations.diffusion import diffused, variances, z_from
from deepbsde_tf.equations.domain import ResolvedSde, TracedSde
from deepbsde_tf.equations.equation import CoupledEquation, Equation
from deepbsde_tf.equations.members import REGION, Member, check_members
from deepbsde_tf.equations.paper_examples import GeometricPutOption, PaperOption
from deepbsde_tf.equations.snapshot import fingerprint

_OPTIONAL = [
    Member("drift", True, ("b", "mu", "drift_coefficient", "drift_term", "drift_fn", "b_tf")),
    Member("exact_step", True, ("step", "sample", "transition", "exact_transition")),
    Member("obstacle", True, ("barrier", "lower_barrier", "upper_obstacle", "exercise_value")),
    Member("exercise_dates", False, ("exercise", "exercise_times")),
    REGION,
]


@dataclass(frozen=True, eq=False)
class ResolvedEquation(ResolvedSde[Equation]):
    """X takes the equation's exact steps if it has them, and else the paper's Euler steps."""

    euler: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.equation.convexity not in (None, "convex", "concave"):
            raise InputError(
                f'convexity: must be "convex" or "concave" (got {self.equation.convexity!r:.40})'
            )
        stops = self.is_american or len(self.exercise_dates) > 0
        if has_obstacle(self.equation) and not stops:
            raise InputError(
                'exercise_dates: an obstacle needs them: a list of times, or "american"'
            )
        if stops and not has_obstacle(self.equation):
            raise InputError("obstacle: exercise_dates need a method obstacle(t, x)")

    @property
    def is_american(self) -> bool:
        dates = self.equation.exercise_dates
        return isinstance(dates, str) and dates.strip().lower() == "american"

    @property
    def exercise_dates(self) -> Array:
        """Empty if there are none, or if it is American."""
        if self.is_american:
            return np.empty(0)
        complaint = (
            f'exercise_dates: must be "american", or a list of times from 0 to {self.maturity:g}'
        )
        try:
            dates = np.asarray(self.equation.exercise_dates, float)
        except (TypeError, ValueError):
            raise InputError(complaint) from None
        if dates.ndim != 1 or not np.all((dates >= 0) & (dates <= self.maturity + 1e-9)):
            raise InputError(complaint)
        return dates

    @property
    def is_coupled(self) -> bool:
        return isinstance(self.equation, CoupledEquation)

    @property
    def has_linear_driver(self) -> bool:
        return type(self.equation).driver is PaperOption.driver

    @property
    def log_linear(self) -> bool:
        return type(self.equation) is GeometricPutOption

    @property
    def has_exact_step(self) -> bool:
        return has_exact_step(self.equation)

    def coefficients(self, dtype: str) -> Coefficients:
        return self.remembered(dtype, lambda: Coefficients.of(self.equation, self.x0, dtype))

    def fingerprint(self, dtype: str) -> str:
        return fingerprint(self.equation, all_answers, len(self.x0), dtype)

    def check_own_code(self, dtype: str) -> None:
        if not is_user_defined(self.equation):
            return
        check_members(
            self.equation,
            Equation,
            _OPTIONAL,
            "a ControlProblem",
            ("running_cost", "terminal_cost"),
        )
        found, t = self.coefficients(dtype), tf.constant(0.4 * self.maturity, dtype)

        def y_z(x: Tensor) -> tuple[Tensor, Tensor]:
            y = 0.5 * x[:, :1] + tf.zeros([found.value_dim], dtype)
            return y, y[..., None] + tf.zeros([found.noise_dim], dtype)

        functions = {
            "drift": lambda x: found.drift(t, x, *y_z(x)),
            "diffusion": lambda x: found.sigma(t, x, y_z(x)[0]),
            "driver": lambda x: found.driver(t, x, *y_z(x)),
            "terminal": found.terminal,
            "exact_step": lambda x: self.equation.exact_step(
                t, t, x, 0.1 * tf.tanh(y_z(x)[1][:, 0])
            ),
            "obstacle": lambda x: found.obstacle(t, x) if has_obstacle(self.equation) else None,
        }
        for name, function in functions.items():
            check_paths_apart(name, function, self.x0, dtype)

    def grid(self, steps: int) -> Array:
        if not len(self.exercise_dates):
            return super().grid(steps)
        return timeline.with_steps(
            timeline.merged([0.0, self.maturity], self.exercise_dates), steps
        )

    def exercisable(self, times: Array) -> Array:
        stops = has_obstacle(self.equation)
        return timeline.among(times, self.exercise_dates) if stops else super().exercisable(times)

    def stepped(self, euler: bool) -> Self:
        return dataclasses.replace(self, euler=euler)

    def template(self, times: Array, fine: Array, dtype: str) -> "TracedEquation":
        coefficients = self.coefficients(dtype)
        return TracedEquation(
            **self._grid_fields(times),
            noise_dim=coefficients.noise_dim,
            value_dim=coefficients.value_dim,
            coefficients=coefficients,
            euler=self.euler,
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class TracedEquation(TracedSde, TracedBsde):
    coefficients: Coefficients
    euler: bool

    @property
    def reads_time(self) -> bool:
        return self.coefficients.code.reads_time

    def _stand_in(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return a y and a z of about the solution's size, with entries of z of either sign."""
        y = finite(self.terminal(x))
        size = tf.math.reduce_std(y, axis=0) + 0.01 * tf.reduce_mean(tf.abs(y), axis=0) + 1e-3
        pattern = like(np.cos(np.arange(self.noise_dim)) / self.noise_dim**0.5, x)
        return y, (size + 0 * y)[..., None] * pattern

    def rates(self, t: Tensor, x: Tensor, even_if_exact: bool = False) -> list[Tensor]:
        (y, z), found = self._stand_in(x), self.coefficients
        is_exact = not (self.euler or even_if_exact) and has_exact_step(found.equation)
        moves = [found.drift(t, x, y, z) + tf.zeros_like(x), variances(found.sigma(t, x, y), x)]
        moves = [tf.zeros_like(each) if is_exact else each for each in moves]
        return [*moves, self.driver(t, x, y, z) + tf.zeros_like(y)]

    def driver_slopes(self, t: Tensor, x: Tensor) -> Array:
        x = tf.repeat(x, self.value_dim + 1, axis=0)
        y, z = self._stand_in(x)
        moves = 0.01 * np.abs(y[0]) + 0.001
        y += like(np.vstack([0 * moves, np.diag(moves)]), x)
        f = finite(self.driver(t, x, y, 0 * z) + tf.zeros_like(y)).numpy()
        return np.asarray((f[1:] - f[0]) / moves[:, None])

    def z_of(self, t: Tensor, x: Tensor, gradient: Tensor, y: Tensor = None) -> Tensor:
        """sigma^T gradient: [path, value, state] -> [path, value, noise]."""
        return z_from(self.coefficients.sigma(t, x, y), gradient)

    def noise_loadings(self, t: Tensor, x: Tensor, gradient: Tensor) -> Tensor:
        """`z_of` on several dates: each argument begins [time]."""
        return on_each_date(self.z_of, t, x, gradient)

    def step(
        self, t: Tensor, h: Tensor, x: Tensor, xi: Tensor, y: Tensor = None, z: Tensor = None
    ) -> Tensor:
        """X_{i+1} = X_i + b h + sigma dW, unless the exact step is known."""
        dw = tf.sqrt(h) * xi
        exact = None if self.euler else self.coefficients.equation.exact_step(t, h, x, dw)
        if exact is not None:
            check_shape("exact_step", exact, list(x.shape))
            return like(exact, x) * tf.ones_like(x)
        noise = diffused(self.coefficients.sigma(t, x, y), dw)
        return x + self.coefficients.drift(t, x, y, z) * h + noise

    def simulate(self, x0: Tensor, xi: Tensor) -> Paths:
        x0 = tf.broadcast_to(x0, [xi.shape[1], x0.shape[1]])
        later = tf.scan(
            lambda x, at: self.step(at[0], at[1], x, at[2]), (self.starts, self.lengths, xi), x0
        )
        return Paths(tf.concat([x0[None], later], axis=0), xi)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return self.coefficients.driver(t, x, y, z)

    def terminal(self, x: Tensor) -> Tensor:
        g = self.coefficients.terminal(x)
        if not (self.exercisable[-1] and has_obstacle(self.coefficients.equation)):
            return g
        maturity = like(self.starts[-1] + self.lengths[-1], x)
        return tf.maximum(g, self.coefficients.obstacle(maturity, x)[:, None])

    def exercise_values(self, x: Tensor, steps: Tensor = None) -> Tensor:
        times = self.time_at(tf.range(x.shape[0]) if steps is None else steps)
        return on_each_date(self.coefficients.obstacle, times, x)

    def z_gives_gradient(self, dtype: str) -> bool:
        """Tell whether Z_0 = sigma^T grad u settles grad u, as when every state has its noise."""
        x0 = tf.constant(np.asarray(self.x0, dtype)[None])
        sigma = self.coefficients.sigma(tf.zeros([], dtype), x0, self.terminal(x0)).numpy()
        if sigma.ndim != 3:
            return bool(np.all(sigma != 0))
        sizes = np.linalg.norm(sigma[0], axis=1, keepdims=True)
        rank = np.linalg.matrix_rank(sigma[0] / np.where(sizes > 0, sizes, 1))
        return bool(rank == self.state_dim)

    def gradient(self, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        sigma = self.coefficients.sigma(t, x)
        if sigma.shape.rank == 3:
            # Each state is measured in its own noise, or a small one would count as none.
            sizes = tf.norm(sigma, axis=2, keepdims=True)
            inverse = tf.linalg.pinv(tf.math.divide_no_nan(sigma, sizes))
            return tf.math.divide_no_nan(z @ inverse, tf.transpose(sizes, [0, 2, 1]))
        return tf.math.divide_no_nan(z, (sigma * tf.ones_like(x))[:, None])
