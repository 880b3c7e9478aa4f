"""Payoffs, options, notes, and the contract interface that they share."""

from deepbsde_tf.desk.contracts.option import Option
from deepbsde_tf.desk.contracts.payoffs import (
    BasketCall,
    BasketPut,
    Call,
    GeometricCall,
    GeometricPut,
    MaxCall,
    MaxPut,
    MinCall,
    MinPut,
    Payoff,
    Put,
    StruckPayoff,
)
from deepbsde_tf.desk.contracts.swaptions import PayerSwaption, ReceiverSwaption

PAYOFFS: dict[str, type[StruckPayoff]] = {
    "call": Call,
    "put": Put,
    "geometric-call": GeometricCall,
    "geometric-put": GeometricPut,
    "basket-call": BasketCall,
    "basket-put": BasketPut,
    "max-call": MaxCall,
    "max-put": MaxPut,
    "min-call": MinCall,
    "min-put": MinPut,
    "payer-swaption": PayerSwaption,
    "receiver-swaption": ReceiverSwaption,
}

__all__ = ["Option", "Payoff"]
