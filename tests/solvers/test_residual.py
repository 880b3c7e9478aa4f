"""The value as one function of time and state: coupled equations, and any equation's `value`."""

import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf.core.backend import tf
from experiments.nonlinear import hard_equations as hard
from experiments.nonlinear.drivers import errors_along_paths


class Correlated(bsde.Equation):
    """A constant NumPy matrix for sigma, f = 0 and g = x_1 x_2, so u = x_1 x_2 + 0.15 (T - t)."""

    x0, maturity = (1.0, 1.0), 1.0

    def diffusion(self, t, x):
        return np.array([[0.5, 0.0], [0.3, 0.4]])

    def driver(self, t, x, y, z):
        return tf.zeros_like(y)

    def terminal(self, x):
        return x[:, 0] * x[:, 1]


@pytest.mark.xla
@pytest.mark.slow
def test_a_coupled_equation_has_its_exact_value_and_z():
    equation = hard.CoupledInZ()
    solution = bsde.solve(equation, iterations=300, steps=8, paths=4096)
    assert solution.method == "residual"
    assert solution.price == pytest.approx(np.sin(1.5), rel=5e-3)
    u_error, z_error = errors_along_paths(equation, solution)
    assert u_error < 0.01
    assert z_error < 0.2


@pytest.mark.slow
def test_any_equation_has_a_value_that_is_exported_and_drawn(tmp_path):
    solution = bsde.solve(Correlated(), steps=8, iterations=300, paths=8192)
    assert solution.price == pytest.approx(1.15, abs=4 * solution.std_error)
    x = np.array([[1.2, 1.1], [0.8, 0.7]])
    values = solution.value(0.5, x)
    assert values == pytest.approx(x.prod(axis=1) + 0.075, abs=0.04)
    solution.export(tmp_path / "model")
    model = tf.saved_model.load(str(tmp_path / "model"))
    served = model.signatures["serving_default"](time=[0.5, 0.5], state=x.tolist())
    assert served["value"].numpy() == pytest.approx(values, abs=1e-4)
    assert solution.plot().axes
