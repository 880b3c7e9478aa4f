"""How the state of a stopping problem moves."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.backend import Array, Tensor
from deepbsde_tf.core.reuse.numeric import Numeric


class Dynamics(Numeric, ABC):
    """A Markov state that independent normal numbers drive, with a rate of discount.

    Shapes: x is [row, state] and xi is [row, noise]; t and h are scalars or [row, 1].
    """

    if TYPE_CHECKING:

        @property
        def x0(self) -> Any: ...

    exact: ClassVar[bool] = False  # `step` has no time-stepping error

    @abstractmethod
    def step(self, t: Tensor, h: Tensor, x: Tensor, xi: Tensor) -> Tensor:
        """The state at t + h: [row, state]."""

    @abstractmethod
    def discount(self, t: Tensor, h: Tensor, x: Tensor) -> Tensor:
        """The value at t of one unit paid at t + h: a scalar or [row, 1]."""

    @abstractmethod
    def local_volatility(self, t: Tensor, x: Tensor) -> Tensor:
        """s [row, state] in dX_j = ... dt + s_j (L dW)_j."""

    def loadings(self) -> Array | None:
        """L [state, noise], with rows of unit length; None if the components are independent."""
        return None

    def correlate(self, xi: Tensor) -> Tensor:
        """L xi: one standard normal number for each component of the state, [row, state]."""
        loadings = self.loadings()
        return xi if loadings is None else ops.matmul(xi, ops.transposed(like(loadings, xi)))

    def on_noises(self, exposures: Tensor) -> Tensor:
        """L^T e: exposures [row, state] to the components' moves, as exposures [row, noise]."""
        loadings = self.loadings()
        return exposures if loadings is None else ops.matmul(exposures, like(loadings, exposures))

    def asset_count(self) -> int:
        """How many leading components of the state are prices that a payoff sees."""
        return int(np.size(self.x0))

    def grids_drift_apart(self) -> bool:
        """Whether finer steps on the same Brownian path can end far from where coarser ones do."""
        return False

    def default_steps(self, maturity: float) -> int:
        """How many time steps keep the bias of `step` small."""
        return 1 if self.exact else int(np.clip(np.ceil(32 * maturity), 16, 250))

    def fixed_times(self, dates: Array) -> Array:
        """The times that every grid must hold, given the exercise dates."""
        return dates

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        """The state as a network best reads it: [row, state]."""
        return x

    def traits(self) -> Array | None:
        """Constants that tell unlike assets apart once they are sorted: [asset, trait]."""
        return None

    def innovation(self, t: Tensor, h: Tensor, x: Tensor, xi: Tensor) -> Tensor:
        """The unexpected part of a step, [row, state]: mean 0, projection on xi s sqrt(h) L xi."""
        return self.local_volatility(t, x) * ops.sqrt(h) * self.correlate(xi)

    def jump_noise(self) -> int:
        """How many normal numbers a step's jumps take, beside those of W. They need the rest."""
        return 0

    def fewest_steps(self, maturity: float) -> int:
        """How many substeps the term needs, whatever the settings say."""
        return 0

    def drawn_jumps(self, h: Tensor, normals: Tensor) -> Tensor:
        """Turn those numbers into the marks [row, asset + 2] of a step. Steps add up their marks.

        They are each log price's jump, and the counts of jumps that are common and that are not.
        """
        raise NotImplementedError

    def jump_rates(self) -> Tensor:
        """The rates [2] of those two counts."""
        raise NotImplementedError

    def jumped(self, h: Tensor, x: Tensor, marks: Tensor) -> Tensor:
        """The state after a step's jumps and their compensator, from which `step` goes on."""
        raise NotImplementedError

    def runaway_price(self, maturity: float) -> float | None:
        """A price beyond which the tail is too heavy to learn from, if the model has such."""
        return None

    def event_times(self) -> Array:
        """Return the times at which a substep must end."""
        return np.empty(0)
