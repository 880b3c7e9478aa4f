"""An option as a contract."""

from collections.abc import Hashable, Sequence

from deepbsde_tf._backend import Array, Tensor, tf
from deepbsde_tf.markets import Market
from deepbsde_tf.numeric import Numbers, numbers_of
from deepbsde_tf.options.contract import Contract, Terms
from deepbsde_tf.options.payoffs import FunctionPayoff, Payoff
from deepbsde_tf.options.walk import column


class OptionContract(Contract):
    """The right to take a payoff, and nothing else."""

    never_negative = True

    def __init__(self, payoff: Payoff, dates: Array, notes: Sequence[str]) -> None:
        self.payoff, self.exercise_dates, self.maturity = payoff, dates, dates[-1]
        self._notes = list(notes)

    def numbers(self) -> Numbers:
        return {"payoff": numbers_of(self.payoff)}

    def shape(self) -> Hashable:
        return self.payoff.shape()

    def parts(self) -> list[object]:
        return [self.payoff.function if isinstance(self.payoff, FunctionPayoff) else self.payoff]

    def caveats(self) -> list[str]:
        return self._notes

    def exercise_value(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor:
        return column("payoff", self.payoff.intrinsic(_times(date, x), x), x)

    def moneyness(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor:
        return self.exercise_value(date, x, memory)

    def ranking(self, x: Tensor) -> Tensor | None:
        return self.payoff.ranking(x)

    def features(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor | None:
        return self.payoff.features(_times(date, x), x)

    def summarises(self, market: Market) -> bool:
        return self.payoff.summarises(market)

    def is_log_linear(self) -> bool:
        return self.payoff.is_log_linear()


def _times(date: Terms, x: Tensor) -> Tensor:
    """[row, 1], as a payoff takes them."""
    return (date["time"] * tf.ones_like(x[:, 0]))[:, None]
