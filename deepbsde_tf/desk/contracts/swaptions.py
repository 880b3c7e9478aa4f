"""Options to enter an interest rate swap."""

from typing import Annotated, ClassVar, Literal

import numpy as np

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core.arithmetic import last_sum, like
from deepbsde_tf.core.backend import Tensor, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import USUAL_RATE, Positive, Rate, one_of
from deepbsde_tf.core.reuse.numeric import Numbers
from deepbsde_tf.desk.contracts.contract import Delivery
from deepbsde_tf.desk.contracts.payoffs import Payoff, StruckPayoff
from deepbsde_tf.desk.markets import LiborMarket, Market
from deepbsde_tf.desk.markets.libor import SLACK
from deepbsde_tf.desk.schema.doubts import unusual

Settlement = Literal["cash", "physical"]


_CASH_BY_DEFAULT = (
    "The swaption is taken to be settled in cash, so exposure ends at exercise. If exercise starts "
    'the swap, set settlement = "physical".'
)


class _Swaption(StruckPayoff):
    strike: Rate
    notional: Positive = 1.0
    settlement: Annotated[Settlement, one_of(Settlement)] | None = (
        None  # it bears on exposure alone
    )
    resets: ClassVar[Tensor]  # the market's, with its accruals, from `on`
    tau: ClassVar[Tensor]

    def on(self, market: Market) -> Payoff:
        if not isinstance(market, LiborMarket):
            raise InputError('payoff: a swaption needs model = "libor"')
        return self.with_numbers({"resets": market.resets, "tau": market.tau})

    def numbers(self) -> Numbers:
        return {name: getattr(self, name) for name in ("strike", "notional", "resets", "tau")}

    def delivery(self, market: Market) -> Delivery:
        assert isinstance(market, LiborMarket)
        if self.settlement == "physical":
            return Delivery(market.tenor, self._swap_with_coupon)
        return Delivery(caveats=() if self.settlement else (_CASH_BY_DEFAULT,))

    def _swap_with_coupon(self, t: Tensor, x: Tensor) -> Tensor:
        """The swap's value with the coupon that is due at t. A rate stays once it is fixed."""
        begun = like(like(self.resets, x) + SLACK < t, x)
        running = begun - tf.pad(begun[:, 1:], [[0, 0], [0, 1]])
        coupon = last_sum(running * like(self.tau, x) * (x - like(self.strike, x)))
        return self.intrinsic(t, x) + self.sign * like(self.notional, x) * coupon

    def caveats(self) -> list[str]:
        return unusual("strike", self.strike, USUAL_RATE)

    def _annuities(self, t: Tensor, x: Tensor) -> Tensor:
        """tau_j P(t, T_{j+1}) for each period that starts at t or later, else 0: [row, rate]."""
        count, tau = x.shape[1], like(self.tau, x)
        ahead = like(like(self.resets, x) + SLACK >= t, x)
        growth = ahead * ops.log1p(tau * x)
        # A triangular product is a much faster running sum than tf.cumsum under XLA.
        return tau * ahead * ops.exp(ops.matmul(growth, like(-np.tri(count).T, x)))

    def intrinsic(self, t: Tensor, x: Tensor) -> Tensor:
        """sign notional sum_j tau_j P(t, T_{j+1}) (F_j - strike)."""
        coupons = self._annuities(t, x) * (x - like(self.strike, x))
        return self.sign * like(self.notional, x) * last_sum(coupons)


class PayerSwaption(_Swaption):
    """The right to pay `strike` and receive the floating rate until the curve ends."""


class ReceiverSwaption(_Swaption):
    """The right to receive `strike` and pay the floating rate until the curve ends."""

    sign: ClassVar[int] = -1
