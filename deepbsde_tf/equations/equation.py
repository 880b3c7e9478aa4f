"""The forward-backward SDEs that a user writes down."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal

from numpy.typing import ArrayLike

from deepbsde_tf.core.backend import Tensor

Box = tuple[ArrayLike | None, ArrayLike | None]  # (low, high): numbers, or one for each component


class Equation(ABC):
    """dX = b(t, X) dt + sigma(t, X) dW and dY = -f(t, X, Y, Z) dt + Z dW, with Y_T = g(X_T).

    Set the attributes `x0` (a vector) and `maturity`, and write the methods with TensorFlow
    operations. The sizes of W and Y are read from what `diffusion` and `terminal` return.
    Shapes: t is a scalar, x is [path, state], y is [path, value], z is [path, value, noise].

    With an `obstacle`, Y is at least that on the `exercise_dates`. With a `convexity`, the bracket
    method gives both bounds. With a `region` = (low, high), training paths start all over that box.

    These members are optional too:

    - `exact(t, x)`: the solution u [path, value]. Results then hold the errors of Y and Z.
    - `upper_obstacle(t, x)`: [path]. On the `exercise_dates` Y is at most that, unless `obstacle`
      is higher.
    - `initial(e)`: a random X_0 [path, state] from normal numbers e of that shape.
    - `jump_rate`, and `jump(t, x, e)`: what a jump adds to x, for normal numbers e
      [path, jump_noise]. The attribute `jump_noise` is the size of x by default.
    - `jump_driver(t, x, y, u)`: f gains `jump_rate` times its mean, where u is the jump of Y.
    - `boundary_distance(t, x)`: [path], positive inside. The equation stops where it is 0, and Y
      is then `boundary_value(t, x)`, or else g(x).
    """

    exercise_dates: ClassVar[Sequence[float] | Literal["american"]] = ()
    convexity: ClassVar[Literal["convex", "concave"] | None] = None  # of the driver in (y, z)

    if TYPE_CHECKING:

        @property
        def x0(self) -> Any: ...

        @property
        def maturity(self) -> float: ...

        @property
        def region(self) -> Box | None: ...

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        """b(t, x): a number or [path, state]. Zero unless overridden."""
        return 0.0

    @abstractmethod
    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        """sigma(t, x): a number or [path, state] if diagonal; else [path or 1, state, noise],
        or a constant matrix [state, noise].
        """

    def exact_step(self, t: Tensor, h: Tensor, x: Tensor, dw: Tensor) -> Tensor | None:
        """X at t + h for the increment dw [path, noise], if it is known; else Euler's is used."""
        return None

    @abstractmethod
    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """f(t, x, y, z): [path, value]."""

    @abstractmethod
    def terminal(self, x: Tensor) -> Tensor:
        """g(x): [path, value], or [path] if Y is a scalar."""

    def obstacle(self, t: Tensor, x: Tensor) -> Tensor:
        """What stopping pays: [path]."""
        raise NotImplementedError


class CoupledEquation(Equation):
    """An `Equation` whose state feels the solution: dX = b(t, X, Y, Z) dt + sigma(t, X, Y) dW."""

    def drift(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:  # type: ignore[override]
        """b(t, x, y, z): a number or [path, state]. Zero unless overridden."""
        return 0.0

    @abstractmethod
    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:  # type: ignore[override]
        """sigma(t, x, y), in any shape that an `Equation` may give it."""


class MeanFieldEquation(Equation):
    """A McKean-Vlasov FBSDE, whose coefficients read the means m(t) [k] of a whole population.

    m(t) = E[statistics(t, X_t, Y_t, Z_t)]. Set `statistic_count` to k. For a mean-field game or
    mean-field control, Y is the adjoint state of Pontryagin's principle.
    """

    statistic_count: ClassVar[int]

    @abstractmethod
    def statistics(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """Return what is averaged over the population: [path, k]."""

    def drift(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, m: Tensor) -> Tensor:  # type: ignore[override]
        """b(t, x, y, z, m): a number or [path, state]. Zero unless overridden."""
        return 0.0

    @abstractmethod
    def diffusion(self, t: Tensor, x: Tensor, y: Tensor, m: Tensor) -> Tensor:  # type: ignore[override]
        """sigma(t, x, y, m). It may read no statistic of Z, which would then define itself."""

    @abstractmethod
    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, m: Tensor) -> Tensor:  # type: ignore[override]
        """f(t, x, y, z, m): [path, value]."""

    @abstractmethod
    def terminal(self, x: Tensor, m: Tensor) -> Tensor:  # type: ignore[override]
        """g(x, m). The Y and Z in this m are their limits from before maturity."""


class SecondOrderEquation(Equation):
    """The fully nonlinear equation u_t + L u + f = 0, where L is the generator of b and sigma.

    Y has one component. X should spread about as the solution's own diffusion does, since the
    network is trained along its paths.
    """

    @abstractmethod
    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, hessian: Tensor) -> Tensor:  # type: ignore[override]
        """f: [path, 1]. `hessian` [path, state, state] is that of u in x."""
