"""DBDP, its multistep form, deep splitting and multilevel Picard iteration."""

import keras
import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf.core.backend import tf
from tests.equations.stated import equation
from tests.helpers import market

# With f = y / 2 and g = x^2, u = exp((T - t) / 2) (x^2 + T - t).
GROWING = {
    "driver": lambda t, x, y, z: y / 2,
    "exact": lambda t, x: tf.exp((1 - t) / 2) * (x * x + 1 - t),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "growth"), [("dbdp", 1 / 0.875), ("mdbdp", 1 / 0.875), ("deep-splitting", 1.125)]
)
def test_each_scheme_finds_the_value_of_its_own_steps(method, growth, tmp_path):
    """The first two step the driver implicitly, and the third explicitly."""
    stated = equation(**GROWING)
    found = bsde.solve(stated, method=method, steps=4, iterations=1000, paths=4096)
    assert found.y0 == pytest.approx(growth**4, rel=0.015)
    assert found.y0_error == pytest.approx(abs(found.y0 - np.exp(0.5)), abs=1e-5)
    assert abs(found.price - np.exp(0.5)) < 3 * found.std_error
    assert 0.5 < found.z_error < 1.1  # The steps alone leave about 0.85, and Z = 0 leaves 2.9.
    found.save(tmp_path / "run")
    loaded = bsde.load(tmp_path / "run", equation=stated)
    assert loaded.z(0.5, [0.7]) == pytest.approx(found.z(0.5, [0.7]))
    loaded.export(tmp_path / "model")


@pytest.mark.slow
def test_dbdp_takes_a_users_network_and_an_obstacle():
    def network(inputs, outputs):
        layers = [keras.layers.Dense(16, "tanh") for _ in range(2)]
        return keras.Sequential([keras.Input([inputs]), *layers, keras.layers.Dense(outputs)])

    option = bsde.Option(bsde.GeometricPut(strike=1), maturity=1, exercise=4)
    trade = market(assets=2, spot=1, rate=0.06), option
    found = bsde.price(*trade, method="dbdp", network=network, steps=4, iterations=1600)
    exact = bsde.reference.geometric(*trade).value
    assert found.price == pytest.approx(exact, rel=0.015)
    assert found.value(0, [1, 1]) == pytest.approx(exact, rel=0.05)
    assert found.exercise(0.5, [[0.8, 0.8], [1, 1]]).tolist() == [True, False]
    with pytest.raises(bsde.InputError, match="mdbdp takes no early exercise"):
        bsde.price(*trade, method="mdbdp")


def test_picard_gives_y0_and_z0_with_an_error_and_nothing_else():
    found = bsde.solve(equation(x0=(1.0,), **GROWING), method="picard", paths=20_000)
    assert abs(found.price - 2 * np.exp(0.5)) < 3 * found.std_error < 0.15
    assert found.z(0, 1.0) == pytest.approx([2 * np.exp(0.5)], rel=0.05)
    with pytest.raises(bsde.InputError, match="Y_0 and Z_0 alone"):
        found.value(0, 2.0)


@pytest.mark.slow
def test_the_errors_of_y_and_z_are_those_of_the_first_theorem():
    """For u = x, an untrained Z = 0 misses by T, and the recursion's Y_i = W_T by T - t_i."""
    stated = equation(terminal=lambda x: x, exact=lambda t, x: x)
    found = bsde.solve(stated, method="backward", steps=4, iterations=0, paths=1024)
    assert (found.y_error, found.z_error) == pytest.approx((1, 1), rel=0.08)


@pytest.mark.parametrize("name", ["HJBLQ", "BurgersType", "QuadraticGradient", "ReactionDiffusion"])
def test_a_benchmarks_exact_solution_solves_its_equation(name):
    stated = getattr(bsde.equations, name)(dim=3)
    t, x = tf.constant(0.1, "float64"), tf.constant([[0.3, -0.2, 0.5]], "float64")
    with tf.GradientTape() as outer:
        outer.watch(x)
        with tf.GradientTape() as inner:
            inner.watch([t, x])
            u = tf.reshape(stated.exact(t, x), [1, 1])
        rate, gradient = inner.gradient(u, [t, x])
    sigma, laplacian = stated.diffusion(t, x), np.trace(outer.jacobian(gradient, x)[0, :, 0])
    f = stated.driver(t, x, u, sigma * gradient[:, None])
    assert float(np.sum(rate + sigma**2 / 2 * laplacian + f)) == pytest.approx(0, abs=1e-5)
