"""Payoffs on asset prices."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Annotated, ClassVar, Self

import numpy as np

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core.arithmetic import like, row_max
from deepbsde_tf.core.backend import Array, Tensor
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import Listed, NonNegative, Parameters, Real, in_order, labels_of
from deepbsde_tf.core.reuse.numeric import Numbers, Numeric
from deepbsde_tf.desk.contracts.contract import Delivery
from deepbsde_tf.desk.markets import LiborMarket, Market
from deepbsde_tf.solvers.stopping.ranking import crowding


class Payoff(Numeric, ABC):
    """What exercise pays. Only `intrinsic` is needed; the rest helps the networks."""

    @abstractmethod
    def intrinsic(self, t: Tensor, x: Tensor) -> Tensor:
        """The gain from exercise, [row], at times t [row, 1] and prices x [row, asset].

        It may be negative, and is best left so: the holder receives max(intrinsic, 0).
        """

    def ranking(self, x: Tensor) -> Tensor | None:
        """A score [row, asset] if the assets that score highest are the ones that matter."""
        return None

    def features(self, t: Tensor, x: Tensor) -> Tensor | None:
        """More inputs for the networks: [row, feature]."""
        return None

    def aligned(self, market: Market) -> "Payoff":
        """This payoff, with anything that has the assets' labels put into the market's order."""
        return self

    def on(self, market: Market) -> "Payoff":
        """This payoff, checked against and completed from the market that it is priced in."""
        return self

    def delivery(self, market: Market) -> Delivery:
        return Delivery()

    def caveats(self) -> list[str]:
        """Sentences about terms that are allowed but unlikely."""
        return []

    def summarises(self, market: Market) -> bool:
        """Whether the intrinsic value is a Markov process, so that no other input is needed."""
        return False

    def is_log_linear(self) -> bool:
        """Whether the payoff depends on the prices through a sum of their logarithms."""
        return False


class FunctionPayoff(Payoff):
    """A plain function of the prices, as a payoff."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        self.function = function

    def intrinsic(self, t: Tensor, x: Tensor) -> Tensor:
        return self.function(x)

    def runs_own_code(self) -> bool:
        return True

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", "function")


class StruckPayoff(Parameters, Payoff):
    """A built-in payoff: a call (`sign` 1) or a put (`sign` -1) on something."""

    strike: Real
    sign: ClassVar[int] = 1

    def numbers(self) -> Numbers:
        return {name: None if value is None else np.array(value) for name, value in self}


class OnUnderlying(StruckPayoff):
    """A call or a put on one number that is made of the prices."""

    strike: NonNegative

    @abstractmethod
    def underlying(self, x: Tensor) -> Tensor:
        """[row, asset] -> [row]."""

    def underlying_of(self, spots: Array) -> float:
        """The same for one row."""
        return float(self.underlying(spots[None])[0])

    def shares_in(self, spots: Array) -> Array | None:
        """The underlying's move in money, for a like share of each price: [asset].

        None if it follows one asset at a time.
        """
        return None

    def after_splits(self, ratios: Array) -> tuple[Self, float]:
        """On shares that have split by `ratios` [asset]; and what divides the underlying."""
        if np.ptp(ratios) > 0:
            raise InputError(
                "splits: leave the prices that this payoff compares in unlike units; state the "
                "market and the fixings in the old shares, and no splits"
            )
        return self, float(ratios[0])

    def intrinsic(self, t: Tensor, x: Tensor) -> Tensor:
        return self.sign * (self.underlying(x) - like(self.strike, x))

    def on(self, market: Market) -> Payoff:
        if isinstance(market, LiborMarket):
            raise InputError("payoff: the libor model takes payer-swaption or receiver-swaption")
        return self

    def summarises(self, market: Market) -> bool:
        return market.asset_count() == 1


class _Single(OnUnderlying):
    def underlying(self, x: Tensor) -> Tensor:
        return x[:, 0]

    def on(self, market: Market) -> Payoff:
        super().on(market)
        if market.asset_count() != 1:
            raise InputError(
                f"payoff: a plain call or put needs one asset, not {market.asset_count()}; "
                "choose a basket-, geometric-, max- or min- payoff"
            )
        return self


class _Geometric(OnUnderlying):
    def underlying(self, x: Tensor) -> Tensor:
        # An Euler step can take a price below zero: such an asset counts as worthless.
        x = ops.maximum(x, 1e-18)
        # Logarithms of ratios are small, so float32 keeps more of their digits.
        anchor = ops.fixed(row_max(x))
        return anchor * ops.exp(ops.row_mean(ops.log(x / anchor[:, None])))

    def shares_in(self, spots: Array) -> Array:
        return np.full(len(spots), self.underlying_of(spots) / len(spots))

    def after_splits(self, ratios: Array) -> tuple[Self, float]:
        return self, self.underlying_of(ratios)

    def summarises(self, market: Market) -> bool:
        return market.is_lognormal() or super().summarises(market)

    def is_log_linear(self) -> bool:
        return True


class _Basket(OnUnderlying):
    strike: Real
    weights: Annotated[tuple[Real, ...], Listed] | None = None

    def underlying(self, x: Tensor) -> Tensor:
        if self.weights is None:
            return ops.row_mean(x)
        return ops.last_sum(like(self.weights, x) * x)

    def shares_in(self, spots: Array) -> Array:
        return np.asarray(spots * (self.weights or 1 / len(spots)))

    def after_splits(self, ratios: Array) -> tuple[Self, float]:
        """A basket holds more of a share that has split."""
        return self.replace(weights=ratios * (self.weights or 1 / len(ratios))), 1.0

    def aligned(self, market: Market) -> Payoff:
        if labels_of(self.weights) is None:
            return self
        return self.replace(weights=in_order("weights", self.weights, market.asset_names()))

    def on(self, market: Market) -> Payoff:
        count = market.asset_count()
        if self.weights is not None and len(self.weights) != count:
            raise InputError(
                f"weights: has {len(self.weights)} entries, but there are {count} assets"
            )
        if self.weights is not None and not np.any(self.weights):
            raise InputError("weights: all are zero")
        super().on(market)
        return self


class _Extreme(OnUnderlying):
    side: ClassVar[int] = 1  # 1 for the highest price, -1 for the lowest

    def underlying(self, x: Tensor) -> Tensor:
        return self.side * row_max(self.ranking(x))

    def ranking(self, x: Tensor) -> Tensor:
        return self.side * x

    def features(self, t: Tensor, x: Tensor) -> Tensor | None:
        return crowding(self.ranking(x))


class Call(_Single):
    """(x - strike)^+ on one asset."""


class Put(_Single):
    """(strike - x)^+ on one asset."""

    sign: ClassVar[int] = -1


class GeometricCall(_Geometric):
    """((x_1 ... x_d)^(1/d) - strike)^+."""


class GeometricPut(_Geometric):
    """(strike - (x_1 ... x_d)^(1/d))^+."""

    sign: ClassVar[int] = -1


class BasketCall(_Basket):
    """(weights . x - strike)^+, with weights of 1/d unless given."""


class BasketPut(_Basket):
    """(strike - weights . x)^+, with weights of 1/d unless given."""

    sign: ClassVar[int] = -1


class MaxCall(_Extreme):
    """(max x - strike)^+."""


class MaxPut(_Extreme):
    """(strike - max x)^+."""

    sign: ClassVar[int] = -1


class MinCall(_Extreme):
    """(min x - strike)^+."""

    side: ClassVar[int] = -1


class MinPut(_Extreme):
    """(strike - min x)^+."""

    sign: ClassVar[int] = -1
    side: ClassVar[int] = -1
