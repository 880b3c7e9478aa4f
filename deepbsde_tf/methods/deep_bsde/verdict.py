"""How far a nonlinear Y_0 may be off, and whether to say so."""

import math
from typing import Any

import numpy as np

from deepbsde_tf._backend import Array
from deepbsde_tf.methods.deep_bsde import steering
from deepbsde_tf.methods.deep_bsde.scheme import DeepBsdeScheme

_UNEXPLAINED = 0.15  # Var[Y_0] / Var[g] above which a nonlinear driver sees too poor a Z
_UNSETTLED = 0.003  # of the size of Y: an error of the extrapolation that draws a warning
_STEERABLE = 30.0  # the largest leverage at which steered training was seen to find the value


def extrapolated(grids: list[Any]) -> tuple[Array, Array, Array]:
    """2 Y(h) - Y(2h) from (Y_0, its standard error, its variance) on three grids, coarse to fine.

    The error joins that of sampling and the change from the same formula one grid coarser, which
    shows what is left of the steps' bias and how far training falls short. The variance is
    extrapolated too: what the steps cause drops out, and the error in Z stays.
    """
    coarse, (middle, middle_error, middle_variance), (fine, fine_error, variance) = grids
    value, before = 2 * fine - middle, 2 * middle - coarse[0]
    error = np.sqrt((2 * fine_error) ** 2 + middle_error**2 + (0.5 * (value - before)) ** 2)
    return value, error, 2 * variance - middle_variance


def unsettled(scheme: DeepBsdeScheme, value: Array, error: Array) -> list[str]:
    size = np.maximum(np.abs(value), scheme.spread.numpy())
    share = float(np.max(error / size))
    if share <= _UNSETTLED:
        return []
    return [
        f"Y_0 has not converged: its error over three grids is {share:.1%} of its size. Raise "
        "iterations and paths, or state more steps, and compare with the other method."
    ]


def doubts(scheme: DeepBsdeScheme, variance: Array) -> list[str]:
    """Of Z, from the variance that it leaves in Y_0 and the driver's strength in z."""
    unexplained = float(np.max(variance / scheme.spread.numpy() ** 2))
    if unexplained > _UNEXPLAINED:
        return [
            f"Z has not converged, or the steps are too few: Var[Y_0] is still {unexplained:.0%} "
            "of the variance of g. The more nonlinear the driver, the further off the value is. "
            "Try more iterations or steps, a larger batch_size or the other method."
        ]
    leverage = _leverage(scheme)
    if leverage > (_STEERABLE if scheme.steers else steering.STRONG if scheme.guided else 1):
        return [
            "Var[Y_0] is small, but the value has perhaps not converged: the driver is so "
            f"sensitive to z (the integral of |df/dz|^2 is {leverage:.3g}) that rare paths decide "
            "it. Compare with the other method and with more steps."
        ]
    return []


def _leverage(scheme: DeepBsdeScheme) -> float:
    """Along the solution, from a few of the steps."""
    problem, few = scheme.traced(), slice(None, None, math.ceil(scheme.steps / 8))
    paths = problem.simulate(problem.x0[None], scheme.calibration_noise()[:, :256])
    x = paths.x[:-1]
    z = scheme.z(problem, x)
    y = scheme.values(problem, paths, z)
    theta = steering.slopes(problem, problem.starts[few], x[few], y[few], z[few])
    return float(steering.leverage(problem, theta))
