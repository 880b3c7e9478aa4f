"""The type of a scheme that prices a trade."""

from deepbsde_tf.desk.contracts.traced_trade import TracedTrade
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.training.scheme import Scheme

TradeScheme = Scheme[ResolvedTrade, TracedTrade]
