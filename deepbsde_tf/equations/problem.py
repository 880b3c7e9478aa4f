"""An equation in discrete time: all that the forward and backward solvers see of it."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from deepbsde_tf._backend import Array, Tensor, like, tf
from deepbsde_tf.equations.base import Equation
from deepbsde_tf.errors import InputError
from deepbsde_tf.limits import MAX_ASSETS


class Problem(ABC):
    """Steps of X and Y. `t` and `h` are scalars, `x` is [path, state], `xi` is [path, noise]."""

    x0: Array
    maturity: float
    dtype = "float32"  # of the tensors that a user's code is tried on
    linear = False  # E[Y_0] does not depend on Z, and discounting is all that f does

    @property
    @abstractmethod
    def noise_dim(self) -> int: ...

    @property
    def value_dim(self) -> int:
        return 1

    @abstractmethod
    def grid(self, steps: int) -> Array:
        """The times t_0 = 0 < ... < t_n = T, with n at least `steps`."""

    def exercisable(self, times: Array) -> Array:
        """Whether Y may be exchanged for `payoff` at each of `times`."""
        return times == self.maturity

    @abstractmethod
    def step(self, t: Tensor, h: Tensor, x: Tensor, xi: Tensor) -> Tensor:
        """X at t + h, for dW = sqrt(h) xi."""

    @abstractmethod
    def driver_step(self, t: Tensor, h: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """f(t, x, y, z) h: [path, value]."""

    @abstractmethod
    def payoff(self, t: Tensor, x: Tensor) -> Tensor:
        """g(x): [path, value]."""

    @abstractmethod
    def gradient(self, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        """grad u [path, value, state], the least-squares solution of z = sigma^T grad u."""

    def caveats(self) -> list[str]:
        """Sentences about input that was accepted but may not be what was meant."""
        return []

    def simulate(self, times: Array, x0: Tensor, xi: Tensor) -> Tensor:
        """X [time + 1, path, state] from x0 [path or 1, state] and xi [time, path, noise]."""
        x0 = tf.broadcast_to(x0, [xi.shape[1], len(self.x0)])
        t, h = like(times[:-1], xi), like(np.diff(times), xi)
        later = tf.scan(lambda x, at: self.step(at[0], at[1], x, at[2]), (t, h, xi), x0)
        return tf.concat([x0[None], later], axis=0)


class EulerProblem(Problem):
    """A user's equation under the paper's Euler scheme."""

    def __init__(self, equation: Equation) -> None:
        self.equation = equation
        try:
            self.x0 = np.atleast_1d(np.asarray(equation.x0, dtype=float))
            self.maturity = float(equation.maturity)
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(
                f"equation: needs numeric attributes x0 and maturity ({error})"
            ) from None
        if (
            self.x0.ndim != 1
            or not 0 < self.x0.size <= MAX_ASSETS
            or not np.isfinite(self.x0).all()
        ):
            raise InputError(f"x0: must be a vector of 1 to {MAX_ASSETS} finite numbers")
        if not 0 < self.maturity < np.inf:
            raise InputError(f"maturity: must be positive (got {self.maturity:g})")

    @cached_property
    def _sizes(self) -> tuple[int, int]:
        """(noise, value), found by trying each method on a path count that no other size has."""
        states = len(self.x0)
        paths = MAX_ASSETS + 7
        x = tf.constant(np.tile(self.x0, (paths, 1)), self.dtype)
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
        _expect("driver", self._driver(t, x, y, z), list(y.shape))
        return noises, y.shape[1]

    @property
    def noise_dim(self) -> int:
        return self._sizes[0]

    @property
    def value_dim(self) -> int:
        return self._sizes[1]

    def grid(self, steps: int) -> Array:
        return np.linspace(0.0, self.maturity, steps + 1)

    def step(self, t: Tensor, h: Tensor, x: Tensor, xi: Tensor) -> Tensor:
        """X_{i+1} = X_i + b h + sigma dW."""
        sigma, dw = like(self.equation.diffusion(t, x), x), tf.sqrt(h) * xi
        noise = tf.linalg.matvec(sigma, dw) if sigma.shape.rank == 3 else sigma * dw
        return x + like(self.equation.drift(t, x), x) * h + noise

    def _driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        f = like(self.equation.driver(t, x, y, z), x)
        return f[:, None] if f.shape.rank == 1 and y.shape[1] == 1 else f

    def driver_step(self, t: Tensor, h: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return self._driver(t, x, y, z) * h

    def payoff(self, t: Tensor, x: Tensor) -> Tensor:
        return tf.reshape(like(self.equation.terminal(x), x), [-1, self.value_dim])

    def gradient(self, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        sigma = like(self.equation.diffusion(t, x), x)
        if sigma.shape.rank == 3:
            return z @ tf.linalg.pinv(sigma)
        return tf.math.divide_no_nan(z, (sigma * tf.ones_like(x))[:, None])


def _expect(method: str, result: Tensor, shape: list[int]) -> None:
    sizes = list(result.shape)
    pairs = zip(reversed(sizes), reversed(shape), strict=False)
    if len(sizes) > len(shape) or any(got not in (1, wanted) for got, wanted in pairs):
        raise InputError(
            f"{method}: returned shape {sizes} for {shape[0]} paths, which does not fit {shape}"
        )
