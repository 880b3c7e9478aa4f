"""An equation in discrete time."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np

from deepbsde_tf._backend import Array, Tensor, tf
from deepbsde_tf.equations.equation import Equation
from deepbsde_tf.errors import InputError
from deepbsde_tf.limits import MAX_ASSETS
from deepbsde_tf.stages import Paths, Problem, Traced
from deepbsde_tf.tensors import like


@dataclass(frozen=True, eq=False)
class ResolvedEquation(Problem):
    """X takes the equation's exact steps if it has them, and else the paper's Euler steps."""

    equation: Equation
    euler: bool = False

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

    @property
    def x0(self) -> Array:
        return np.atleast_1d(np.asarray(self.equation.x0, dtype=float))

    @property
    def maturity(self) -> float:
        return float(self.equation.maturity)

    @property
    def has_exact_step(self) -> bool:
        return type(self.equation).exact_step is not Equation.exact_step

    def sizes(self, dtype: str) -> tuple[int, int]:
        """(noise, value), found by trying each method on a path count that no other size has."""
        states, paths = len(self.x0), MAX_ASSETS + 7
        x = tf.constant(np.tile(self.x0, (paths, 1)), dtype)
        t = like(0.0, x)
        _expect("drift", like(self.equation.drift(t, x), x), [paths, states])
        sigma = like(self.equation.diffusion(t, x), x)
        full = sigma.shape.rank == 3
        noises = sigma.shape[2] if full else states
        _expect("diffusion", sigma, [paths, states, noises] if full else [paths, states])
        y = like(self.equation.terminal(x), x)
        if y.shape.rank not in (1, 2) or y.shape[0] != paths:
            raise InputError(f"terminal: must return [path] or [path, value], not {y.shape}")
        y = tf.reshape(y, [paths, -1])
        z = tf.zeros([*y.shape, noises], x.dtype)
        _expect("driver", _driver(self.equation, t, x, y, z), list(y.shape))
        return noises, y.shape[1]

    def grid(self, steps: int) -> Array:
        return np.linspace(0.0, self.maturity, steps + 1)

    def stepped(self, euler: bool) -> Self:
        return dataclasses.replace(self, euler=euler)

    def template(self, times: Array, fine: Array, dtype: str) -> "TracedEquation":
        noise_dim, value_dim = self.sizes(dtype)
        return TracedEquation(
            x0=self.x0,
            starts=times[:-1],
            lengths=np.diff(times),
            exercisable=self.exercisable(times),
            draws=len(times) - 1,
            state_dim=len(self.x0),
            noise_dim=noise_dim,
            value_dim=value_dim,
            equation=self.equation,
            euler=self.euler,
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class TracedEquation(Traced):
    equation: Equation  # its constants are constants of the compiled code
    euler: bool

    def noise_loadings(self, t: Tensor, x: Tensor, gradient: Tensor) -> Tensor:
        """sigma^T gradient: [time, path, value, state] -> [time, path, value, noise]."""

        def on_date(at: tuple[Tensor, ...]) -> Tensor:
            sigma = like(self.equation.diffusion(at[0], at[1]), x)
            if sigma.shape.rank == 3:
                return at[2] @ sigma
            return at[2] * (sigma * tf.ones_like(at[1]))[:, None]

        if x.shape[0] == 1:
            return on_date((t[0], x[0], gradient[0]))[None]
        return tf.map_fn(on_date, (t, x, gradient), fn_output_signature=x.dtype)

    def step(self, t: Tensor, h: Tensor, x: Tensor, xi: Tensor) -> Tensor:
        """X_{i+1} = X_i + b h + sigma dW, unless the exact step is known."""
        dw = tf.sqrt(h) * xi
        exact = None if self.euler else self.equation.exact_step(t, h, x, dw)
        if exact is not None:
            _expect("exact_step", exact, list(x.shape))
            return like(exact, x) * tf.ones_like(x)
        sigma = like(self.equation.diffusion(t, x), x)
        noise = tf.linalg.matvec(sigma, dw) if sigma.shape.rank == 3 else sigma * dw
        return x + like(self.equation.drift(t, x), x) * h + noise

    def simulate(self, x0: Tensor, xi: Tensor) -> Paths:
        x0 = tf.broadcast_to(x0, [xi.shape[1], x0.shape[1]])
        later = tf.scan(
            lambda x, at: self.step(at[0], at[1], x, at[2]), (self.starts, self.lengths, xi), x0
        )
        return Paths(tf.concat([x0[None], later], axis=0), xi)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return _driver(self.equation, t, x, y, z)

    def terminal(self, x: Tensor) -> Tensor:
        return tf.reshape(like(self.equation.terminal(x), x), [-1, self.value_dim])

    def gradient(self, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        sigma = like(self.equation.diffusion(t, x), x)
        if sigma.shape.rank == 3:
            return z @ tf.linalg.pinv(sigma)
        return tf.math.divide_no_nan(z, (sigma * tf.ones_like(x))[:, None])


def _driver(equation: Equation, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
    f = like(equation.driver(t, x, y, z), x)
    return f[:, None] if f.shape.rank == 1 and y.shape[1] == 1 else f


def _expect(method: str, result: Tensor, shape: list[int]) -> None:
    sizes = list(result.shape)
    pairs = zip(reversed(sizes), reversed(shape), strict=False)
    if len(sizes) > len(shape) or any(got not in (1, wanted) for got, wanted in pairs):
        raise InputError(
            f"{method}: returned shape {sizes} for {shape[0]} paths, which does not fit {shape}"
        )
