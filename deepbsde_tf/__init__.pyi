from . import equations
from ._version import __version__
from .api import load, solve, study
from .core.errors import InputError, RunError
from .core.reuse.compile_cache import use_compile_cache
from .desk.contracts import Option, Payoff
from .desk.contracts.clauses import Average, Barrier
from .desk.contracts.contract import Contract
from .desk.contracts.note import Note
from .desk.contracts.payoffs import (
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
from .desk.contracts.scripts.script import Script
from .desk.contracts.swaptions import PayerSwaption, ReceiverSwaption
from .desk.markets import (
    BlackScholes,
    Curve,
    Heston,
    LiborMarket,
    LocalVolatility,
    Market,
)
from .desk.markets.jumps import Jumps
from .equations import (
    ControlProblem,
    CoupledEquation,
    Equation,
    MeanFieldEquation,
    SecondOrderEquation,
)
from .solution import Solution
from .solvers.backward import Backward
from .solvers.bsde_scheme import BsdeScheme
from .solvers.forward import Forward
from .solvers.stopping.claim import Outcome
from .trade_api import price, price_book, price_many, quote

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
    "Jumps",
    "LiborMarket",
    "LocalVolatility",
    "Market",
    "MaxCall",
    "MaxPut",
    "MeanFieldEquation",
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
    "SecondOrderEquation",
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
