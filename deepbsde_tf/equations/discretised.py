"""An equation in discrete time."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np

from deepbsde_tf.core import timeline
from deepbsde_tf.core.backend import Array, Tensor, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.independence import check_paths_apart, states_near
from deepbsde_tf.core.limits import MAX_SECOND_ORDER_STATES
from deepbsde_tf.core.reuse.numeric import is_user_defined
from deepbsde_tf.equations.coefficients import (
    Coefficients,
    Population,
    all_answers,
    further_answers,
    has_exact_step,
    has_obstacle,
    jump_noise_of,
)
from deepbsde_tf.equations.domain import ResolvedSde
from deepbsde_tf.equations.equation import Equation, MeanFieldEquation
from deepbsde_tf.equations.features import COUPLING, GAME, JUMPS, MEAN_FIELD, SECOND_ORDER
from deepbsde_tf.equations.members import REGION, Member, check_members
from deepbsde_tf.equations.paper_examples import GeometricPutOption, PaperOption
from deepbsde_tf.equations.snapshot import fingerprint
from deepbsde_tf.equations.traced import TracedEquation

_OPTIONAL = [
    Member("drift", True, ("b", "mu", "drift_coefficient", "drift_term", "drift_fn", "b_tf")),
    Member("exact_step", True, ("step", "sample", "transition", "exact_transition")),
    Member("obstacle", True, ("barrier", "lower_barrier", "exercise_value")),
    Member("upper_obstacle", True, ("upper_barrier", "call_value", "ceiling")),
    Member("exercise_dates", False, ("exercise", "exercise_times")),
    Member("boundary_distance", True, ("distance_to_boundary", "signed_distance")),
    Member("initial", True, ("sample_x0", "initial_state", "initial_distribution")),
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
        if SECOND_ORDER in self.features and len(self.x0) > MAX_SECOND_ORDER_STATES:
            raise InputError(
                f"x0: a second-order equation has up to {MAX_SECOND_ORDER_STATES} states, not "
                f"{len(self.x0)}"
            )
        stops = self.is_american or len(self.exercise_dates) > 0
        if self.may_stop and not stops:
            raise InputError(
                'exercise_dates: an obstacle needs them: a list of times, or "american"'
            )
        if stops and not self.may_stop:
            raise InputError("obstacle: exercise_dates need a method obstacle(t, x)")

        if self.is_american and GAME in self.features:
            raise InputError("exercise_dates: an upper_obstacle needs a list of times")

    @property
    def may_stop(self) -> bool:
        """Whether there is an obstacle on either side."""
        return has_obstacle(self.equation) or GAME in self.features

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
        return COUPLING in self.features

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
            MeanFieldEquation if MEAN_FIELD in self.features else Equation,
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
            "statistics, initial, jump, boundary_distance or upper_obstacle": lambda x: (
                further_answers(found, t, x, *y_z(x))
            ),
        }
        for name, function in functions.items():
            check_paths_apart(name, function, self.x0, dtype)
        self.check_start_is_inside(dtype)
        if MEAN_FIELD in self.features:
            x = tf.constant(states_near(self.x0, 16), dtype)
            _refuse_sigma_of_z(found, t, x, *y_z(x))

    def grid(self, steps: int) -> Array:
        if not len(self.exercise_dates):
            return super().grid(steps)
        return timeline.with_steps(
            timeline.merged([0.0, self.maturity], self.exercise_dates), steps
        )

    def exercisable(self, times: Array) -> Array:
        if not self.may_stop:
            return super().exercisable(times)
        return timeline.among(times, self.exercise_dates)

    def stepped(self, euler: bool) -> Self:
        return dataclasses.replace(self, euler=euler)

    def template(self, times: Array, fine: Array, dtype: str) -> "TracedEquation":
        coefficients, jumps = self.coefficients(dtype), JUMPS in self.features
        return TracedEquation(
            **self._grid_fields(times),
            noise_dim=coefficients.noise_dim,
            value_dim=coefficients.value_dim,
            coefficients=coefficients,
            euler=self.euler,
            jump_rate=float(coefficients.code.source.code.jump_rate) if jumps else None,
            extra_noise=1 + 2 * jump_noise_of(self.equation, len(self.x0)) if jumps else 0,
        )


def _refuse_sigma_of_z(found: Coefficients, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> None:
    means = (tf.reduce_mean(found.statistics(t, x, y, each), axis=0) for each in (z, 2 * z + 1))
    one, other = (
        dataclasses.replace(found, population=Population.constant(m, m)).sigma(t, x, y)
        for m in means
    )
    if not np.allclose(one, other, equal_nan=True):
        raise InputError(
            "diffusion: reads a statistic of Z, but Z = sigma^T grad u is made of it; let it read "
            "statistics of X and Y alone"
        )
