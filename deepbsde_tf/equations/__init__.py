"""The classes of equation, the paper's two examples and the nonlinear benchmarks."""

from deepbsde_tf.equations.benchmarks import (
    HJBLQ,
    AllenCahn,
    BurgersType,
    PricingDefaultRisk,
    PricingDiffRate,
    QuadraticGradient,
    ReactionDiffusion,
)
from deepbsde_tf.equations.control import ControlProblem
from deepbsde_tf.equations.equation import (
    CoupledEquation,
    Equation,
    MeanFieldEquation,
    SecondOrderEquation,
)
from deepbsde_tf.equations.paper_examples import BasketCallOption, GeometricPutOption

__all__ = [
    "HJBLQ",
    "AllenCahn",
    "BasketCallOption",
    "BurgersType",
    "ControlProblem",
    "CoupledEquation",
    "Equation",
    "GeometricPutOption",
    "MeanFieldEquation",
    "PricingDefaultRisk",
    "PricingDiffRate",
    "QuadraticGradient",
    "ReactionDiffusion",
    "SecondOrderEquation",
]
