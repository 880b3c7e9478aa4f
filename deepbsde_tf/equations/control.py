"""The stochastic control problems that a user writes down."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar

from deepbsde_tf.core.backend import Tensor
from deepbsde_tf.equations.equation import Box


class ControlProblem(ABC):
    """Minimise E[int_0^T f(t, X, a) dt + g(X_T)], where dX = b(t, X, a) dt + sigma(t, X, a) dW.

    Set the attributes `x0` (a vector), `maturity` and `controls` (how many numbers a has), and
    write the methods with TensorFlow operations.

    Shapes: t is a scalar, x is [path, state] and a is [path, control].

    `bounds` = (low, high) keeps a between them, and None stands for no bound. With a `region` =
    (low, high), training paths start all over that box.

    With a method `boundary_distance(t, x)`, which is positive inside, the problem stops where that
    is 0, at a cost of `boundary_value(t, x)`, or else of g(x).
    """

    bounds: ClassVar[Box | None] = None
    region: ClassVar[Box | None] = None

    if TYPE_CHECKING:

        @property
        def x0(self) -> Any: ...

        @property
        def maturity(self) -> float: ...

        @property
        def controls(self) -> int: ...

    @abstractmethod
    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """b(t, x, a): a number or [path, state]."""

    @abstractmethod
    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """sigma(t, x, a), in any shape that an `Equation` may give it."""

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """f(t, x, a): [path]. Zero unless overridden."""
        return 0.0

    @abstractmethod
    def terminal_cost(self, x: Tensor) -> Tensor:
        """g(x): [path]."""
