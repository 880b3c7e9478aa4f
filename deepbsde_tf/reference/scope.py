"""What the reference values cover."""

from deepbsde_tf.core.errors import InputError
from deepbsde_tf.desk.contracts import Option
from deepbsde_tf.desk.markets import BlackScholes, Curve


def check_plain(market: BlackScholes, option: Option) -> None:
    if not isinstance(market, BlackScholes) or not isinstance(option, Option):
        raise InputError("market: the reference covers an Option under BlackScholes")
    values = (market.rate, *market.volatility, *market.dividend)
    if market.dividends or market.quanto or any(isinstance(value, Curve) for value in values):
        raise InputError("market: the reference covers flat rates, yields and volatilities")
    if market.jump_law is not None:
        raise InputError("market: the reference covers no jumps")
    if option.barrier or option.average or option.rights > 1 or option.min_rights:
        raise InputError("option: the reference covers one free right, with no barrier or average")
