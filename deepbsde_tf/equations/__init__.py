"""The FBSDE interface and the nonlinear benchmark equations."""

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
from deepbsde_tf.equations.equation import CoupledEquation, Equation

__all__ = [
    "HJBLQ",
    "AllenCahn",
    "BurgersType",
    "ControlProblem",
    "CoupledEquation",
    "Equation",
    "PricingDefaultRisk",
    "PricingDiffRate",
    "QuadraticGradient",
    "ReactionDiffusion",
]
