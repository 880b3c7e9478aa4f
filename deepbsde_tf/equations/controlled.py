"""A control problem in discrete time, with its user's methods tried once."""

import dataclasses
import difflib
from dataclasses import dataclass
from inspect import getattr_static
from typing import NamedTuple, Self

import numpy as np

from deepbsde_tf._backend import Array, Tensor, tf
from deepbsde_tf.equations.coefficients import (
    check_arguments,
    check_shape,
    naming,
    noise_of,
    on_trial_states,
)
from deepbsde_tf.equations.control import ControlProblem
from deepbsde_tf.equations.diffusion import as_sigma, diffused, z_from
from deepbsde_tf.equations.domain import ResolvedSde, TracedSde, box_of
from deepbsde_tf.errors import InputError
from deepbsde_tf.limits import MAX_CONTROLS
from deepbsde_tf.program.arithmetic import like
from deepbsde_tf.schema.parameters import whole_in
from deepbsde_tf.tensors.independence import check_paths_apart

_OF_A_STEP = ("drift", "diffusion", "running_cost")
_OF_EQUATIONS = ("driver", "obstacle", "exact_step")


class Step(NamedTuple):
    """One Euler step, or all of them with [time] in front."""

    drift: Tensor  # b h [path, state]
    noise: Tensor  # sigma dW [path, state]
    cost: Tensor  # f h [path]


@dataclass(frozen=True, eq=False)
class ResolvedControl(ResolvedSde[ControlProblem]):
    def __post_init__(self) -> None:
        super().__post_init__()
        _check_names(self.equation)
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
        noise_dim, constant_matrix = on_trial_states(self._tried, self.x0, dtype)
        return TracedControl(
            **self._grid_fields(times),
            noise_dim=noise_dim,
            stated=self.equation,
            control_dim=self.controls,
            constant_matrix=constant_matrix,
            bounded=np.isfinite(self.bounds),
            bounds=np.nan_to_num(self.bounds, posinf=0, neginf=0),
        )

    def _tried(self, t: Tensor, x: Tensor) -> tuple[int, bool]:
        """Name a mistake in any method. Returns what `noise_of` does."""
        found, a = {}, x[:, :1] + tf.zeros([self.controls], x.dtype)
        for name in (*_OF_A_STEP, "terminal_cost"):
            arguments = {"t": t, "x": x, "a": a} if name in _OF_A_STEP else {"x": x}
            check_arguments(self.equation, name, ", ".join(arguments))
            with naming(name):
                found[name] = like(getattr(self.equation, name)(*arguments.values()), x)
        check_shape("drift", found["drift"], list(x.shape))
        for name in ("running_cost", "terminal_cost"):
            shape = list(found[name].shape)
            if shape not in ([], [1], [x.shape[0]], [x.shape[0], 1]):
                raise InputError(
                    f"{name}: must return one number for each path, but gave {shape} for "
                    f"{x.shape[0]} paths; add up the components with tf.reduce_sum(..., axis=1)"
                )
        return noise_of(found["diffusion"], x)

    def check_own_code(self, dtype: str) -> None:
        on_trial_states(self._tried, self.x0, dtype)
        t, first = tf.constant(0.4 * self.maturity, dtype), self.inner_control
        low, high = self.bounds.astype(dtype)

        def a(x: Tensor) -> Tensor:
            return tf.clip_by_value(like(first, x) + 0.1 * tf.tanh(x[:, :1]), low, high)

        for name in _OF_A_STEP:
            method = getattr(self.equation, name)
            check_paths_apart(name, lambda x, f=method: f(t, x, a(x)), self.x0, dtype)  # type: ignore[misc]
        check_paths_apart("terminal_cost", self.equation.terminal_cost, self.x0, dtype)


def _check_names(problem: ControlProblem) -> None:
    """A misspelt member that has a default would else be left out in silence."""
    own = {k: getattr_static(problem, k) for k in dir(problem) if not hasattr(ControlProblem, k)}
    for name in sorted(own.keys() & {*_OF_EQUATIONS}):
        raise InputError(f"{name}: is a method of an Equation, which a ControlProblem would ignore")
    methods = [k for k, member in own.items() if callable(member) and not k.startswith("_")]
    pairs = [k for k, member in own.items() if isinstance(member, tuple | list)]
    for name, like_it in {"running_cost": methods, "bounds": pairs, "region": pairs}.items():
        if getattr_static(problem, name) is getattr_static(ControlProblem, name):
            close = difflib.get_close_matches(name, like_it, n=1, cutoff=0.8)
            for each in close + [k for k in like_it if k in (*name.split("_"), f"control_{name}")]:
                raise InputError(f"{each}: did you mean '{name}'? If not, give it another name")


@dataclass(frozen=True, kw_only=True, eq=False)
class TracedControl(TracedSde):
    """t and h are scalars, x is [path, state] and a is [path, control]."""

    stated: ControlProblem
    control_dim: int
    constant_matrix: bool  # sigma is returned as [state, noise]
    bounded: Array  # [2, control]: whether there is a low bound, and a high one
    bounds: Tensor  # [2, control]

    def sigma(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """[path or 1, state, noise]; if diagonal, what broadcasts to [path, state]."""
        return as_sigma(self.stated.diffusion(t, x, a), x, self.constant_matrix)

    def step(self, t: Tensor, h: Tensor, x: Tensor, a: Tensor, xi: Tensor) -> Step:
        """X_{i+1} = X_i + b h + sigma dW, at a cost of f h."""
        noise = diffused(self.sigma(t, x, a), tf.sqrt(h) * xi)
        drift = h * like(self.stated.drift(t, x, a), x) + tf.zeros_like(x)
        return Step(drift, noise, h * _by_path(self.stated.running_cost(t, x, a), x))

    def z_of(self, t: Tensor, x: Tensor, a: Tensor, gradient: Tensor) -> Tensor:
        """sigma^T gradient: [path, state] -> [path, noise]."""
        return z_from(self.sigma(t, x, a), gradient[:, None])[:, 0]

    def terminal(self, x: Tensor) -> Tensor:
        return _by_path(self.stated.terminal_cost(x), x)[:, None]

    def split(self, parts: int) -> Self:
        """With each step cut into so many."""
        shares = like(np.arange(parts) / parts, self.lengths)
        return dataclasses.replace(
            self,
            starts=tf.reshape(self.starts[:, None] + self.lengths[:, None] * shares, [-1]),
            lengths=tf.repeat(self.lengths / parts, parts),
        )


def _by_path(cost: Tensor, x: Tensor) -> Tensor:
    return tf.reshape(like(cost, x), [-1]) + tf.zeros_like(x[:, 0])
