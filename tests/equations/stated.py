"""Equations that are written in a line."""

import deepbsde_tf as bsde
from deepbsde_tf.core.backend import tf


def equation(x0=(0.0,), maturity=1.0, **methods):
    """By default X is W, f is 0 and g is x^2."""
    usual = {
        "diffusion": lambda t, x: 1.0,
        "driver": lambda t, x, y, z: 0 * y,
        "terminal": lambda x: tf.reduce_sum(x * x, axis=1),
    }
    members = {name: staticmethod(method) for name, method in (usual | methods).items()}
    return type("Stated", (bsde.Equation,), members | {"x0": x0, "maturity": maturity})()
