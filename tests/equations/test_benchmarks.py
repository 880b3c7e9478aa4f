import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf.core.backend import tf
from deepbsde_tf.equations.discretised import ResolvedEquation
from experiments.nonlinear.benchmarks import EQUATIONS
from experiments.nonlinear.equations import allen_cahn_value


def burgers(t, x):
    return tf.sigmoid(t + tf.reduce_mean(x, axis=1))


def quadratic(t, x):
    return tf.sin((1 - t + tf.reduce_mean(x * x, axis=1)) ** 0.4)


def reaction(t, x):
    return 1.6 + tf.sin(tf.reduce_sum(x, axis=1) / 3**0.5) * tf.exp((t - 1) / 2)


@pytest.mark.parametrize(
    ("name", "u"),
    [("BurgersType", burgers), ("QuadraticGradient", quadratic), ("ReactionDiffusion", reaction)],
)
def test_benchmark_equations_are_solved_by_their_known_solutions(name, u):
    equation = getattr(bsde.equations, name)(dim=3)
    t, x = tf.constant(0.1, tf.float64), tf.constant([[0.3, -0.8, 0.1]], tf.float64)
    with tf.GradientTape() as outer:
        outer.watch(x)
        with tf.GradientTape() as inner:
            inner.watch([t, x])
            y = u(t, x)
        u_t, u_x = inner.gradient(y, [t, x])
    sigma, laplacian = equation.diffusion(t, x), np.trace(outer.jacobian(u_x, x)[0, :, 0])
    f = equation.driver(t, x, y[:, None], sigma * u_x[:, None])
    assert float(u_t + 0.5 * sigma**2 * laplacian + f[0, 0]) == pytest.approx(0, abs=1e-7)
    assert np.ravel(equation.terminal(x)) == pytest.approx(u(0 * t + equation.maturity, x).numpy())


def test_pricing_drivers_on_hand_made_values():
    y, z = tf.constant([[40.0], [60.0], [80.0]]), tf.fill([3, 1, 2], 6.0)
    default = bsde.equations.PricingDefaultRisk().driver(None, None, y, z).numpy()[:, 0]
    assert default == pytest.approx(-(np.array([0.2, 0.11, 0.02]) / 3 + 0.02) * [40, 60, 80])
    rates = bsde.equations.PricingDiffRate().driver(None, None, y, z).numpy()[:, 0]
    assert rates == pytest.approx([-1.6 - 1.2 + 0.4, -2.4 - 1.2, -3.2 - 1.2])
    assert float(bsde.equations.AllenCahn().driver(None, None, tf.constant(2.0), z)) == -6


def test_a_driver_of_the_wrong_shape_is_refused():
    class Careless(bsde.equations.HJBLQ):
        def driver(self, t, x, y, z):
            return y - tf.reduce_sum(x, axis=1)

    with pytest.raises(bsde.InputError, match="driver: returned shape"):
        ResolvedEquation(Careless(dim=2)).coefficients("float32")


def test_the_reference_of_allen_cahn_is_that_of_its_radial_equation():
    value = allen_cahn_value(bsde.equations.AllenCahn())
    assert value == pytest.approx(EQUATIONS["AllenCahn"][1], abs=1e-6)
