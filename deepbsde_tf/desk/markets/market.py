"""What a market model must provide, and what it may."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.backend import Array, Tensor
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.reuse.numeric import Numeric
from deepbsde_tf.desk.markets.backward_equation import OneAsset
from deepbsde_tf.desk.markets.stress import Stress


class Market(Numeric, ABC):
    """A Markov state under the pricing measure, driven by independent normal numbers.

    Set the attribute `x0` (a vector), and write `step`, `discount` and `local_volatility`.
    Shapes: x is [row, state] and xi is [row, noise]; t and h are scalars or [row, 1].
    """

    exact: ClassVar[bool] = False  # `step` has no time-stepping error

    if TYPE_CHECKING:

        @property
        def x0(self) -> Any: ...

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

    def nearest_dates(self, dates: Array) -> Array:
        """Exercise times, moved onto the model's own where a calendar explains the difference."""
        return dates

    def event_times(self) -> Array:
        """The times at which a substep must end."""
        return self.dividend_times()

    def dividend_times(self) -> Array:
        """When prices drop. An American option may be exercised just before each."""
        return np.empty(0)

    def asset_names(self) -> tuple[str, ...] | None:
        return None

    def is_lognormal(self) -> bool:
        """Whether log prices have independent normal increments, so that their sum is Markov."""
        return False

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        """The state as a network best reads it: [row, state]."""
        return x

    def traits(self) -> Array | None:
        """Constants that tell unlike assets apart once they are sorted: [asset, trait]."""
        return None

    def innovation(self, t: Tensor, h: Tensor, x: Tensor, xi: Tensor) -> Tensor:
        """The unexpected part of a step, [row, state]: mean 0, projection on xi s sqrt(h) L xi."""
        return self.local_volatility(t, x) * ops.sqrt(h) * self.correlate(xi)

    def runaway_price(self, maturity: float) -> float | None:
        """A price beyond which the tail is too heavy to learn from, if the model has such."""
        return None

    def funding_spread(self) -> float:
        """The borrowing rate less the lending rate."""
        return 0.0

    def with_euler_steps(self) -> "Market":
        """This market as the paper would step it."""
        return self

    def of_assets(self, places: list[int]) -> "Market":
        """The market of these assets alone, in this order."""
        if places != list(range(self.asset_count())):
            raise InputError(
                "this market cannot be taken apart; leave the key out, for all of them"
            )
        return self

    def one_asset(self) -> OneAsset | None:
        """The market for finite differences; None if it has no such form."""
        return None

    def seen_on(self, times: Array) -> "Market":
        """As networks see it, which is on these times alone and with no need to step.

        The size of its tables then depends on no curve, so one compiled program serves many days.
        """
        return self

    def with_loadings(self, loadings: Array) -> "Market":
        """With another L. A built-in market that has a `cega` needs this."""
        raise NotImplementedError

    def bump_shapes(self) -> dict[str, tuple[int, ...]]:
        """The Greeks beyond delta that `bumped` can give, with their shapes."""
        return {}

    def risk_shapes(self) -> dict[str, tuple[int, ...]]:
        """Those that a built-in market's `bumped` gives in NumPy alone.

        The bump of a sticky delta is what a move of the spots does to the model; they stay.
        """
        return {}

    def plain_deltas(self) -> tuple[str, ...]:
        """The sticky deltas that are `delta` itself."""
        return ()

    def bucket_leverage(self) -> Array:
        """[asset, maturity, moneyness]: the most that ln sigma moves for a unit of each bucket."""
        raise NotImplementedError

    def through_fit(self, names: list[str], slopes: Array | float) -> dict[str, Array]:
        """The Greeks that move the fitted splines alone, from the derivatives in those."""
        raise NotImplementedError

    def moves_fit_alone(self, name: str) -> bool:
        return False

    def bumped(self, x0: Tensor, bumps: dict[str, Tensor]) -> tuple["Market", Tensor]:
        """The market and its start [path, state] with `bumps`, some of those, added."""
        return self, x0

    def shifted(self, spot: float, volatility: float) -> "Market":
        """The market of a scenario: its prices times 1 + `spot`, and `volatility` added."""
        if volatility or isinstance(getattr(type(self), "x0", None), property):
            raise InputError("scenarios: this market needs a method shifted(spot, volatility)")
        x0 = np.array(self.x0, float, ndmin=1)
        x0[: self.asset_count()] *= 1 + spot
        return self.with_numbers({"x0": x0})

    def stressed(self, stress: Stress) -> "Market":
        for name in (name for name in ("rate", "correlation") if getattr(stress, name)):
            raise InputError(f"{name}: this market has none that a scenario can shift")
        return self.shifted(stress.alike("spot"), stress.alike("volatility"))

    def caveats(self) -> list[str]:
        """Return notes on how the market was read, and any `Doubt` about it."""
        return []

    def lacks_correlation(self) -> bool:
        """Tell whether named assets are independent only because nothing else was stated."""
        return False
