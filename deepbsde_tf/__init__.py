"""Deep BSDE solvers for high-dimensional early-exercise options and nonlinear equations."""

from deepbsde_tf import equations
from deepbsde_tf._version import __version__
from deepbsde_tf.api import load, price, price_book, price_many, quote, solve, study
from deepbsde_tf.core.errors import InputError, RunError
from deepbsde_tf.core.reuse.compile_cache import use_compile_cache
from deepbsde_tf.desk.contracts import Option, Payoff
from deepbsde_tf.desk.contracts.clauses import Average, Barrier
from deepbsde_tf.desk.contracts.contract import Contract, Outcome
from deepbsde_tf.desk.contracts.note import Note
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
    Put,
)
from deepbsde_tf.desk.contracts.scripts.script import Script
from deepbsde_tf.desk.contracts.swaptions import PayerSwaption, ReceiverSwaption
from deepbsde_tf.desk.markets import (
    BlackScholes,
    Curve,
    Heston,
    LiborMarket,
    LocalVolatility,
    Market,
)
from deepbsde_tf.equations import ControlProblem, CoupledEquation, Equation
from deepbsde_tf.solution import Solution
from deepbsde_tf.solvers.backward import Backward
from deepbsde_tf.solvers.bsde_scheme import BsdeScheme
from deepbsde_tf.solvers.forward import Forward

__all__ = [
    "Average",
    "Backward",
    "Barrier",
    "BasketCall",
    "BasketPut",
    "BlackScholes",
    "BsdeScheme",
    "Call",
    "Contract",
    "ControlProblem",
    "CoupledEquation",
    "Curve",
    "Equation",
    "Forward",
    "GeometricCall",
    "GeometricPut",
    "Heston",
    "InputError",
    "LiborMarket",
    "LocalVolatility",
    "Market",
    "MaxCall",
    "MaxPut",
    "MinCall",
    "MinPut",
    "Note",
    "Option",
    "Outcome",
    "PayerSwaption",
    "Payoff",
    "Put",
    "ReceiverSwaption",
    "RunError",
    "Script",
    "Solution",
    "__version__",
    "equations",
    "load",
    "price",
    "price_book",
    "price_many",
    "quote",
    "solve",
    "study",
    "use_compile_cache",
]
