"""Deep BSDE solvers for high-dimensional early-exercise options and nonlinear equations."""

from deepbsde_tf import equations
from deepbsde_tf._version import __version__
from deepbsde_tf.api import load, price, price_many, solve
from deepbsde_tf.equations import Equation
from deepbsde_tf.errors import InputError, RunError
from deepbsde_tf.markets import BlackScholes, Heston, LiborMarket, Market
from deepbsde_tf.options import Option, Payoff
from deepbsde_tf.options.contract import Contract, Outcome
from deepbsde_tf.options.payoffs import (
    BasketCall,
    BasketPut,
    Call,
    GeometricCall,
    GeometricPut,
    MaxCall,
    MaxPut,
    MinCall,
    MinPut,
    Put,
)
from deepbsde_tf.options.swaptions import PayerSwaption, ReceiverSwaption
from deepbsde_tf.solution import Solution

__all__ = [
    "BasketCall",
    "BasketPut",
    "BlackScholes",
    "Call",
    "Contract",
    "Equation",
    "GeometricCall",
    "GeometricPut",
    "Heston",
    "InputError",
    "LiborMarket",
    "Market",
    "MaxCall",
    "MaxPut",
    "MinCall",
    "MinPut",
    "Option",
    "Outcome",
    "PayerSwaption",
    "Payoff",
    "Put",
    "ReceiverSwaption",
    "RunError",
    "Solution",
    "__version__",
    "equations",
    "load",
    "price",
    "price_many",
    "solve",
]
