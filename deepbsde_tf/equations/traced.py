"""An equation in discrete time, as compiled code sees it."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.axes import by_time, finite, on_each_date, rows
from deepbsde_tf.core.backend import Array, Tensor, tf
from deepbsde_tf.core.problem import Paths, TracedBsde
from deepbsde_tf.equations.boundary import crossing, distance_of, outside, value_on
from deepbsde_tf.equations.coefficients import (
    Coefficients,
    Population,
    check_shape,
    has_exact_step,
    has_obstacle,
)
from deepbsde_tf.equations.diffusion import diffused, variances, z_from
from deepbsde_tf.equations.domain import TracedSde, widened
from deepbsde_tf.equations.features import BOUNDARY, COUPLING, RANDOM_START
from deepbsde_tf.equations.jumps import Marks

Walked = dict[str, Tensor]  # "x"; and inside a boundary, a step's "alive", "survival" and "cash".
_NUDGE = 0.1  # The share of a residual over which the slope of `jump_driver` is taken.


class JumpTerms(NamedTuple):
    """What a learned u says of a step's jumps; each [path, value or 1]."""

    arrived: Tensor  # N: 1 if a jump has come.
    chance: Tensor  # rate h.
    own: Tensor  # U = u(t, x + jump) - u(t, x), for that jump.
    spare: Tensor  # U' likewise, for an independent one.
    value: Tensor  # u(t, x).

    @property
    def martingale(self) -> Tensor:
        """N U - rate h U', which has mean zero whatever u is."""
        return self.arrived * self.own - self.chance * self.spare


@dataclass(frozen=True, kw_only=True, eq=False)
class TracedEquation(TracedSde, TracedBsde):
    coefficients: Coefficients
    euler: bool
    jump_rate: Tensor | None

    @property
    def reads_time(self) -> bool:
        return self.coefficients.code.reads_time

    @property
    def fastest_jumps(self) -> float:
        return float(self.jump_rate or 0)

    @property
    def has_boundary(self) -> bool:
        return BOUNDARY in self.coefficients.features

    def diffusion_alone(self) -> Self:
        """Return the equation without its jumps and its boundary."""
        features = tuple(name for name in self.coefficients.features if name != BOUNDARY)
        coefficients = dataclasses.replace(self.coefficients, features=features)
        return dataclasses.replace(self, coefficients=coefficients, jump_rate=None, extra_noise=0)

    def with_population(self, population: Population) -> Self:
        """Return the mean-field equation under these means."""
        coefficients = dataclasses.replace(self.coefficients, population=population)
        return dataclasses.replace(self, coefficients=coefficients)

    def origins(self, xi: Tensor) -> Tensor:
        return super().origins(xi) if self.region is not None else self.first_states(xi)

    def first_states(self, xi: Tensor) -> Tensor:
        """Return X_0 [path, state], from spare normal numbers xi [path, noise] if it is random."""
        if RANDOM_START in self.coefficients.features:
            return self.coefficients.initial(widened(xi, self.state_dim))
        return tf.tile(self.x0[None], [xi.shape[0], 1])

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

    def z_from_gradient(self, t: Tensor, x: Tensor, gradient: Tensor) -> Tensor:
        return self.z_of(t, x, gradient)

    def noise_loadings(self, t: Tensor, x: Tensor, gradient: Tensor) -> Tensor:
        """`z_of` on several dates: each argument begins [time]."""
        if self.coefficients.sigma_reads_time:
            return on_each_date(self.z_of, t, x, gradient)
        return by_time(self.z_of(t[0], rows(x), rows(gradient)), x.shape[0])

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

    def setting_out(self, x0: Tensor) -> Walked:
        """Return the paths at their start x0 [path, state], for `advance`."""
        if not self.has_boundary:
            return {"x": x0}
        ones = tf.ones_like(x0[:, 0])
        return {"x": x0, "alive": ones, "survival": ones, "cash": tf.zeros_like(self.terminal(x0))}

    def advance(
        self, before: Walked, t: Tensor, h: Tensor, xi: Tensor, y: Tensor = None, z: Tensor = None
    ) -> Walked:
        """Take one whole step, with its jump and its boundary, by xi [path, `random_dim`].

        A path that has surely left stays at its last state inside, and keeps its boundary value.
        """
        x, equation, arrived = before["x"], self.coefficients.equation, None
        landed = moved = self.step(t, h, x, xi[:, : self.noise_dim], y, z)
        if self.jump_rate is not None:
            marks = Marks.of(xi[:, self.noise_dim :])
            arrived = marks.arrived(self.jump_rate * h) > 0
            landed = tf.where(arrived, moved + self.coefficients.jump(t, x, marks.own), moved)
        if not self.has_boundary:
            return {"x": landed}
        survival, point = crossing(equation, self.coefficients.sigma(t, x, y), t, h, x, moved)
        if arrived is not None:  # A jump leaves to where it lands, and not to the boundary.
            leaps = arrived[:, 0] & (distance_of(equation, t + h, landed) <= 0)
            survival, point = (
                tf.where(leaps, 0 * survival, survival),
                tf.where(leaps[:, None], landed, point),
            )
        alive = before["survival"] > 0
        value = finite(value_on(equation, self.coefficients.terminal, t + h, point))
        survival = tf.where(alive, survival, tf.zeros_like(survival))
        return {
            "x": tf.where(survival[:, None] > 0, landed, x),
            "alive": like(alive, x),
            "survival": survival,
            "cash": tf.where(alive[:, None], (1 - survival[:, None]) * value, before["cash"]),
        }

    def paths_of(self, x0: Tensor, steps: Walked, xi: Tensor) -> Paths:
        """Return the `Paths` that these results of `advance` make, stacked over time."""
        return Paths(
            tf.concat([x0[None], steps["x"]], axis=0),
            xi[..., : self.noise_dim],
            discounts=steps.get("survival"),
            cash=steps.get("cash"),
            alive=steps.get("alive"),
            marks=xi[..., self.noise_dim :] if self.extra_noise else None,
        )

    def simulate(self, x0: Tensor, xi: Tensor) -> Paths:
        """Return the paths. Where the state feels the solution, g stands in for Y, with Z = 0."""
        x0 = tf.broadcast_to(x0, [xi.shape[1], x0.shape[1]])

        def advance(before: Walked, at: tuple[Tensor, Tensor, Tensor]) -> Walked:
            if COUPLING not in self.coefficients.features:
                return self.advance(before, *at)
            y = self.terminal(before["x"])
            return self.advance(before, *at, y, 0 * y[..., None] * at[2][:, None])

        steps = tf.scan(advance, (self.starts, self.lengths, xi), self.setting_out(x0))
        return self.paths_of(x0, steps, xi)

    def jump_terms(
        self, u: Callable[[Tensor, Tensor], Tensor], x: Tensor, marks: Tensor
    ) -> JumpTerms:
        t, numbers = self.starts, Marks.of(marks)
        landings = [x + on_each_date(self.coefficients.jump, t, x, each) for each in numbers[1:]]
        here, own, spare = tf.split(u(t, tf.concat([x, *landings], axis=1)), 3, axis=1)
        chance = (self.jump_rate * self.lengths)[:, None, None]
        return JumpTerms(
            numbers.arrived(chance), chance, finite(own - here), finite(spare - here), here
        )

    def jump_income(self, t: Tensor, x: Tensor, y: Tensor, terms: JumpTerms) -> Tensor:
        """Return rate h psi(U'), where psi is `jump_driver`, corrected for the error in u.

        y is Y_{i+1} less both martingales, so r = y - u(t, x) is u's error where the path has gone.
        Adding (N psi'(U) - rate h psi'(U')) r leaves that error only in the second order.
        """

        def psi(u: Tensor) -> Tensor:
            return self.coefficients.jump_driver(t, x, y, u)

        def slope(u: Tensor) -> Tensor:
            nudge = _NUDGE * (y - terms.value)
            return finite(psi(u + nudge) - psi(u - nudge)) / (2 * _NUDGE)

        expected = psi(terms.spare) - slope(terms.spare)
        return terms.chance * expected + terms.arrived * slope(terms.own)

    def beyond_boundary(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        found = self.coefficients
        return outside(found.equation, found.terminal, t, x, y, z) if self.has_boundary else (y, z)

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
