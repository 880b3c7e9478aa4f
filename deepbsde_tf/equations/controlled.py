"""A control problem in discrete time, with its user's methods tried once."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.axes import finite
from deepbsde_tf.core.backend import Array, Tensor, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.independence import check_paths_apart
from deepbsde_tf.core.limits import MAX_CONTROLS
from deepbsde_tf.core.parameters import whole_in
from deepbsde_tf.equations.boundary import crossing, outside, value_on
from deepbsde_tf.equations.coefficients import (
    boundary_answers,
    check_arguments,
    check_shape,
    naming,
    noise_of,
    on_trial_states,
    returned,
)
from deepbsde_tf.equations.control import ControlProblem
from deepbsde_tf.equations.diffusion import as_sigma, diffused, variances, z_from
from deepbsde_tf.equations.domain import ResolvedSde, TracedSde, box_of
from deepbsde_tf.equations.features import BOUNDARY, features_of
from deepbsde_tf.equations.members import REGION, Member, check_members
from deepbsde_tf.equations.snapshot import StatedCode, fingerprint

_OF_A_STEP = ("drift", "diffusion", "running_cost")
_OF_EQUATIONS = ("driver", "obstacle", "exact_step")
_OPTIONAL = [
    Member("running_cost", True, ("running", "cost", "stage_cost", "lagrangian", "reward")),
    Member("bounds", False, ("control_bounds", "limits", "constraints")),
    Member("boundary_distance", True, ("distance_to_boundary", "signed_distance")),
    REGION,
]


class Step(NamedTuple):
    """One Euler step, or all of them with [time] in front."""

    drift: Tensor  # b h [path, state]
    noise: Tensor  # sigma dW [path, state]
    cost: Tensor  # f h [path], with the boundary's value times the chance of leaving
    survival: Tensor  # the chance [path] of staying inside the boundary


@dataclass(frozen=True, eq=False)
class ResolvedControl(ResolvedSde[ControlProblem]):
    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self.bounds

    @property
    def controls(self) -> int:
        if not hasattr(self.equation, "controls"):
            raise InputError("controls: set this attribute to how many numbers the control has")
        return whole_in("controls", self.equation.controls, 1, MAX_CONTROLS)

    @property
    def bounds(self) -> Array:
        """[2, control], infinite where there is none."""
        given = self.equation.bounds
        return box_of("bounds", (None, None) if given is None else given, self.controls, "control")

    @property
    def inner_control(self) -> Array:
        """0 if that lies inside the bounds; else their middle, or 1 away from the only one."""
        low, high = self.bounds
        near = np.where(np.isfinite(low), low + 1, high - 1)
        middle = np.nan_to_num(self.bounds, posinf=0, neginf=0).mean(axis=0)
        return np.where((low < 0) & (high > 0), 0, np.where(np.isfinite(high - low), middle, near))

    def stepped(self, euler: bool) -> Self:
        return self

    def template(self, times: Array, fine: Array, dtype: str) -> "TracedControl":
        code, (noise_dim, constant_matrix) = self.remembered(dtype, lambda: self._tried(dtype))
        return TracedControl(
            **self._grid_fields(times),
            noise_dim=noise_dim,
            code=code,
            control_dim=self.controls,
            has_boundary=BOUNDARY in self.features,
            constant_matrix=constant_matrix,
            bounded=np.isfinite(self.bounds),
            bounds=np.nan_to_num(self.bounds, posinf=0, neginf=0),
            some_control=np.clip(self.inner_control + 0.5, *self.bounds),
        )

    def _tried(self, dtype: str) -> tuple[StatedCode[ControlProblem], tuple[int, bool]]:
        """Return the problem's code, and what `noise_of` does."""
        noise = on_trial_states(
            lambda t, x: noise_of(_all_answers(self.equation, t, x)[1], x), self.x0, dtype
        )
        return StatedCode.of(self.equation, _all_answers, self.x0, dtype), noise

    def fingerprint(self, dtype: str) -> str:
        return fingerprint(self.equation, _all_answers, len(self.x0), dtype)

    def check_own_code(self, dtype: str) -> None:
        check_members(self.equation, ControlProblem, _OPTIONAL, "an Equation", _OF_EQUATIONS)
        self.on_one_step(dtype)
        self.check_start_is_inside(dtype)
        t, first = tf.constant(0.4 * self.maturity, dtype), self.inner_control
        low, high = self.bounds.astype(dtype)

        def a(x: Tensor) -> Tensor:
            return tf.clip_by_value(like(first, x) + 0.1 * tf.tanh(x[:, :1]), low, high)

        for name in _OF_A_STEP:
            method = getattr(self.equation, name)
            check_paths_apart(name, lambda x, f=method: f(t, x, a(x)), self.x0, dtype)  # type: ignore[misc]
        check_paths_apart("terminal_cost", self.equation.terminal_cost, self.x0, dtype)


def _all_answers(problem: ControlProblem, t: Tensor, x: Tensor) -> list[Tensor]:
    """Name a mistake in any method. Return the answers of b, sigma, f and g."""
    found, a = {}, x[:, :1] + tf.zeros([int(problem.controls)], x.dtype)
    for name in (*_OF_A_STEP, "terminal_cost"):
        arguments = {"t": t, "x": x, "a": a} if name in _OF_A_STEP else {"x": x}
        check_arguments(problem, name, ", ".join(arguments))
        with naming(name):
            found[name] = like(returned(getattr(problem, name)(*arguments.values())), x)
    check_shape("drift", found["drift"], list(x.shape))
    for name in ("running_cost", "terminal_cost"):
        shape = list(found[name].shape)
        if shape not in ([], [1], [x.shape[0]], [x.shape[0], 1]):
            raise InputError(
                f"{name}: must return one number for each path, but gave {shape} for "
                f"{x.shape[0]} paths; add up the components with tf.reduce_sum(..., axis=1)"
            )
    if BOUNDARY not in features_of(problem):
        return list(found.values())
    on_boundary = boundary_answers(
        problem, lambda x: _by_path(problem.terminal_cost(x), x)[:, None], t, x
    )
    return [*found.values(), *on_boundary]


@dataclass(frozen=True, kw_only=True, eq=False)
class TracedControl(TracedSde):
    """t and h are scalars, x is [path, state] and a is [path, control]."""

    code: StatedCode[ControlProblem]
    control_dim: int
    has_boundary: bool
    constant_matrix: bool  # sigma is returned as [state, noise]
    bounded: Array  # [2, control]: whether there is a low bound, and a high one
    bounds: Tensor  # [2, control]
    some_control: Tensor  # [control]: one that is not zero, under which the coefficients are read

    @property
    def stated(self) -> ControlProblem:
        return self.code.equation

    @property
    def reads_time(self) -> bool:
        return self.code.reads_time

    def sigma(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """[path or 1, state, noise]; if diagonal, what broadcasts to [path, state]."""
        return as_sigma(self.stated.diffusion(t, x, a), x, self.constant_matrix)

    def step(self, t: Tensor, h: Tensor, x: Tensor, a: Tensor, xi: Tensor) -> Step:
        """X_{i+1} = X_i + b h + sigma dW, at a cost of f h."""
        noise = diffused(self.sigma(t, x, a), tf.sqrt(h) * xi)
        drift = h * like(self.stated.drift(t, x, a), x) + tf.zeros_like(x)
        cost = h * _by_path(self.stated.running_cost(t, x, a), x)
        return Step(drift, noise, cost, tf.ones_like(cost))

    def advance(self, t: Tensor, h: Tensor, x: Tensor, a: Tensor, xi: Tensor) -> Step:
        """Return the `step` with its boundary. One that has surely left does not move the state."""
        step = self.step(t, h, x, a, xi)
        if not self.has_boundary:
            return step
        end = x + step.drift + step.noise
        survival, point = crossing(self.stated, self.sigma(t, x, a), t, h, x, end)
        value = finite(value_on(self.stated, self.terminal, t + h, point))[:, 0]
        drift = tf.where(survival[:, None] > 0, step.drift, -step.noise)
        return Step(drift, step.noise, step.cost + (1 - survival) * value, survival)

    def beyond_boundary(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        return outside(self.stated, self.terminal, t, x, y, z) if self.has_boundary else (y, z)

    def z_of(self, t: Tensor, x: Tensor, a: Tensor, gradient: Tensor) -> Tensor:
        """sigma^T gradient: [path, state] -> [path, noise]."""
        return z_from(self.sigma(t, x, a), gradient[:, None])[:, 0]

    def terminal(self, x: Tensor) -> Tensor:
        return _by_path(self.stated.terminal_cost(x), x)[:, None]

    def rates(self, t: Tensor, x: Tensor, even_if_exact: bool = False) -> list[Tensor]:
        a = like(self.some_control, x) + tf.zeros_like(x[:, :1])
        step = self.step(t, like(1.0, x), x, a, tf.zeros([x.shape[0], self.noise_dim], x.dtype))
        return [step.drift, variances(self.sigma(t, x, a), x), step.cost[:, None]]


def _by_path(cost: Tensor, x: Tensor) -> Tensor:
    return tf.reshape(like(cost, x), [-1]) + tf.zeros_like(x[:, 0])
