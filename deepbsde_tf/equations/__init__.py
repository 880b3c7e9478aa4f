"""The FBSDE interface and the nonlinear benchmark equations."""

from deepbsde_tf.equations.base import Equation
from deepbsde_tf.equations.benchmarks import (
    HJBLQ,
    AllenCahn,
    BurgersType,
    PricingDefaultRisk,
    PricingDiffRate,
    QuadraticGradient,
    ReactionDiffusion,
)

__all__ = [
    "HJBLQ",
    "AllenCahn",
    "BurgersType",
    "Equation",
    "PricingDefaultRisk",
    "PricingDiffRate",
    "QuadraticGradient",
    "ReactionDiffusion",
]
