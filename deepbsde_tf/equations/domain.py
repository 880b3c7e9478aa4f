"""What equations and control problems share: where their paths start, and when they end."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from numbers import Real
from typing import Any, Generic, Self, TypeVar

import numpy as np

from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.axes import normal_cdf
from deepbsde_tf.core.backend import Array, Tensor, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.limits import MAX_ASSETS, MAX_EXPECTED_JUMPS
from deepbsde_tf.core.parameters import Keys
from deepbsde_tf.core.problem import Problem, Traced
from deepbsde_tf.equations.boundary import distance_of
from deepbsde_tf.equations.control import ControlProblem
from deepbsde_tf.equations.equation import Equation
from deepbsde_tf.equations.features import BOUNDARY, features_of
from deepbsde_tf.equations.jumps import joined_marks

Stated = TypeVar("Stated", bound=Equation | ControlProblem)
Found = TypeVar("Found")

_OVERSHOOT = 1.6  # of the way from x0 to a point of the box; beyond 1, some starts land on faces


def box_of(name: str, given: object, size: int, what: str) -> Array:
    """[2, size] from (low, high), each a number, None, or one for each component."""
    form = f"{name}: must be (low, high), each a number or {size} number(s), one for each {what}"
    try:
        sides = zip(given, (-np.inf, np.inf), strict=True)  # type: ignore[call-overload]
        ends = [(np.broadcast_to(np.asarray(side, object), size), end) for side, end in sides]
        box = np.array([[end if v is None else v for v in side] for side, end in ends], float)
    except (TypeError, ValueError):
        raise InputError(f"{form} (got {given!r:.60})") from None
    for place in np.flatnonzero(~(box[0] <= box[1]) | (box[0] == np.inf) | (box[1] == -np.inf)):
        raise InputError(f"{form}; {what} {place + 1} has {box[0, place]:g} to {box[1, place]:g}")
    return box


@dataclass(frozen=True, eq=False)
class ResolvedSde(Problem, Generic[Stated]):
    equation: Stated
    # What has been found out by running the equation. Copies with other steps share it.
    _known: dict[Hashable, Any] = dataclasses.field(default_factory=dict, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        try:
            x0, maturity = self.x0, self.maturity
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(
                f"equation: needs numeric attributes x0 and maturity ({error})"
            ) from None
        if x0.ndim != 1 or not 0 < x0.size <= MAX_ASSETS or not np.isfinite(x0).all():
            raise InputError(f"x0: must be a vector of 1 to {MAX_ASSETS} finite numbers")
        if not 0 < maturity < np.inf:
            raise InputError(f"maturity: must be positive (got {maturity:g})")
        if (region := self.region) is not None:
            if not np.isfinite(region).all():
                raise InputError("region: must be finite on every side")
            if np.any((x0 < region[0]) | (x0 > region[1])):
                raise InputError("region: must hold x0; widen it, or move x0 into it")
        rate = getattr(self.equation, "jump_rate", 0) if hasattr(self.equation, "jump") else 0
        if not isinstance(rate, Real) or not 0 <= float(rate) * maturity <= MAX_EXPECTED_JUMPS:
            raise InputError(
                f"jump_rate: must be a number from 0 to the limit of {MAX_EXPECTED_JUMPS} jumps "
                f"in the term (got {rate!r:.40})"
            )

    @property
    def features(self) -> frozenset[str]:
        return features_of(self.equation)

    def check_start_is_inside(self, dtype: str) -> None:
        """Refuse an x0 that is not inside the boundary, if there is one."""
        if BOUNDARY in self.features:
            x0 = tf.constant(self.x0[None], dtype)
            distance = float(distance_of(self.equation, tf.zeros([], dtype), x0)[0])
            if not distance > 0:
                raise InputError(
                    f"x0: is not inside the boundary: boundary_distance is {distance:g} there, "
                    "and must be positive inside"
                )

    @property
    def x0(self) -> Array:
        return np.atleast_1d(np.asarray(self.equation.x0, dtype=float))

    @property
    def maturity(self) -> float:
        return float(self.equation.maturity)

    @property
    def region(self) -> Array | None:
        """[2, state]: the low and the high corner. A method of that name is the user's own."""
        given = getattr(self.equation, "region", None)
        if given is None or callable(given):
            return None
        return box_of("region", given, len(self.x0), "state")

    def grid(self, steps: int) -> Array:
        return np.linspace(0.0, self.maturity, steps + 1)

    def remembered(self, name: Hashable, find: Callable[[], Found]) -> Found:
        """Return what `find` gives, calling it only once for each `name`."""
        if name not in self._known:
            self._known[name] = find()
        found: Found = self._known[name]
        return found

    @abstractmethod
    def template(self, times: Array, fine: Array, dtype: str) -> "TracedSde": ...

    @abstractmethod
    def fingerprint(self, dtype: str) -> str:
        """Digest all that the equation's methods compute now."""

    def on_one_step(self, dtype: str) -> "TracedSde":
        """Return the equation in a form whose coefficients can be called at once."""
        return self.template(self.grid(1), self.grid(1), dtype)

    def _grid_fields(self, times: Array) -> Keys:
        """Those of a `TracedSde`, but for the sizes of W and Y."""
        return {
            "x0": self.x0,
            "region": self.region,
            "starts": times[:-1],
            "lengths": np.diff(times),
            "exercisable": self.exercisable(times),
            "draws": len(times) - 1,
            "state_dim": len(self.x0),
        }


@dataclass(frozen=True, kw_only=True, eq=False)
class TracedSde(Traced):
    region: Tensor | None  # [2, state]

    @property
    @abstractmethod
    def reads_time(self) -> bool:
        """Whether any coefficient depends on t."""

    @abstractmethod
    def rates(self, t: Tensor, x: Tensor, even_if_exact: bool = False) -> list[Tensor]:
        """Return b [path, state], `variances` and f [path, value] under a stand-in solution.

        Exact steps have no error from b and sigma, which are then given as zero by default.
        """

    def driver_slopes(self, t: Tensor, x: Tensor) -> Array:
        """Return df/dy [value, value] at one state x [1, state]."""
        return np.zeros((1, 1))

    def joined(self, xi: Tensor, stride: int) -> Tensor:
        """Return the normal numbers of the same W and jumps, with each `stride` of steps joined."""
        parts = tf.reshape(xi, [-1, stride, *xi.shape[1:]])
        shocks = tf.reduce_sum(parts[..., : self.noise_dim], axis=1) * stride**-0.5
        if not self.extra_noise:
            return shocks
        return tf.concat([shocks, joined_marks(parts[..., self.noise_dim :])], axis=2)

    @property
    def fastest_jumps(self) -> float:
        """The rate of jumps, or 0."""
        return 0.0

    def regridded(self, parts: int, stride: int = 1) -> Self:
        """Cut each step into `parts`, and then join each `stride` of those."""
        shares = like(np.arange(parts) / parts, self.lengths)
        starts = tf.reshape(self.starts[:, None] + self.lengths[:, None] * shares, [-1])
        lengths = tf.reshape(tf.repeat(self.lengths / parts, parts), [-1, stride])
        return dataclasses.replace(self, starts=starts[::stride], lengths=tf.reduce_sum(lengths, 1))

    def origins(self, xi: Tensor) -> Tensor:
        """Where training paths start, [path, state], from spare normals xi [path, noise].

        In many dimensions, uniform points come near neither x0 nor the box's faces. So each is
        moved by a random share along the line from x0.
        """
        if self.region is None:
            return tf.tile(self.x0[None], [xi.shape[0], 1])
        uniform = normal_cdf(widened(xi, self.state_dim + 1))
        low, high = self.region[0], self.region[1]
        away = low + (high - low) * uniform[:, 1:] - self.x0
        return tf.clip_by_value(self.x0 + _OVERSHOOT * tf.sqrt(uniform[:, :1]) * away, low, high)


def widened(xi: Tensor, size: int) -> Tensor:
    """Return normal numbers [path, size] from xi [path, noise]. Further ones are other paths'."""
    copies = math.ceil(size / xi.shape[1])
    return tf.concat([tf.roll(xi, k, axis=0) for k in range(copies)], axis=1)[:, :size]
