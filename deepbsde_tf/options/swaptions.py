"""Options to enter an interest rate swap."""

from typing import Any, ClassVar

import numpy as np

from deepbsde_tf._backend import Tensor, like, tf
from deepbsde_tf.errors import InputError
from deepbsde_tf.markets import LiborMarket, Market
from deepbsde_tf.numeric import Numbers
from deepbsde_tf.options.payoffs import Payoff, StruckPayoff
from deepbsde_tf.parameters import Positive, Rate


class _Swaption(StruckPayoff):
    strike: Rate
    notional: Positive = 1.0
    period: ClassVar[Any]  # the market's, from `on`

    def on(self, market: Market) -> Payoff:
        if not isinstance(market, LiborMarket):
            raise InputError('payoff: a swaption needs model = "libor"')
        return self.with_numbers({"period": market.period})

    def numbers(self) -> Numbers:
        return super().numbers() | {"period": self.period}

    def _annuities(self, t: Tensor, x: Tensor) -> Tensor:
        """period P(t, T_{j+1}) for each period that starts at t or later, else 0: [row, rate]."""
        count = x.shape[1]
        ahead = like(like(np.arange(count) + 1e-3, x) * self.period >= t, x)
        growth = ahead * tf.math.log1p(self.period * x)
        # A triangular product is a much faster running sum than tf.cumsum under XLA.
        return self.period * ahead * tf.exp(-growth @ like(np.triu(np.ones((count, count))), x))

    def intrinsic(self, t: Tensor, x: Tensor) -> Tensor:
        """sign notional sum_j period P(t, T_{j+1}) (F_j - strike)."""
        coupons = self._annuities(t, x) * (x - like(self.strike, x))
        return self.sign * self.notional * tf.reduce_sum(coupons, axis=1)


class PayerSwaption(_Swaption):
    """The right to pay `strike` and receive the floating rate until the curve ends."""


class ReceiverSwaption(_Swaption):
    """The right to receive `strike` and pay the floating rate until the curve ends."""

    sign: ClassVar[int] = -1
