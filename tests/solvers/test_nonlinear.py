"""The backward and forward methods on general equations."""

import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.backend import tf
from deepbsde_tf.solvers import estimation
from experiments.nonlinear.equations import Linear, Ridges, Stiff, diff_rate_bounds, z_error

SMALL = {"steps": 10, "iterations": 200, "paths": 2**13}


def warned(solution):
    return any("not converged" in warning for warning in solution.warnings)


@pytest.mark.slow
@pytest.mark.xla
def test_z_is_learned_in_high_dimension_and_can_be_stored_and_served(tmp_path):
    equation = bsde.equations.HJBLQ()
    solution = bsde.solve(equation, out=tmp_path / "run", **SMALL)
    assert solution.price == pytest.approx(4.59016, rel=0.001)
    assert z_error(equation, solution, paths=20) < 0.05
    assert not warned(solution)
    x = np.random.default_rng(0).normal(size=(3, 100)).astype("float32")
    z = solution.z(0.5, x)
    assert solution.subnetwork(5)(x).numpy() == pytest.approx(z, abs=1e-5)
    bsde.load(tmp_path / "run").export(tmp_path / "model")
    serve = tf.saved_model.load(tmp_path / "model").signatures["serving_default"]
    assert serve(time=[0.5] * 3, state=x)["z"].numpy() == pytest.approx(z, abs=1e-5)


@pytest.mark.slow
def test_z_is_learned_without_symmetry():
    equation = Ridges(10)
    solution = bsde.solve(equation, method="guided", **SMALL | {"iterations": 400})
    assert z_error(equation, solution, paths=50) < 0.1


@pytest.mark.slow
def test_an_infinite_gradient_of_g_does_no_harm():
    solution = bsde.solve(bsde.equations.QuadraticGradient(dim=20), **SMALL)
    assert solution.price == pytest.approx(np.sin(1), rel=0.003)


@pytest.mark.slow
def test_the_bias_of_the_time_steps_is_removed_and_what_is_left_is_in_the_error():
    solution = bsde.solve(Linear(), iterations=300, batch_size=32, paths=1024)
    assert solution.price == pytest.approx(5.795705, rel=0.002)
    assert solution.price == pytest.approx(5.795705, abs=3 * solution.std_error)
    assert solution.delta == pytest.approx([np.e / 2], rel=0.03)
    assert solution.warnings == []


@pytest.mark.slow
def test_a_poor_z_widens_the_error_to_cover_its_bias():
    solution = bsde.solve(Ridges(10), iterations=0, paths=2**13)
    exact = float(Ridges(10).exact(0.0, tf.constant(Ridges(10).x0[None]))[0, 0])
    assert abs(solution.price - exact) < 3 * solution.std_error
    assert warned(solution)


@pytest.mark.slow
def test_two_rates_give_a_value_between_bounds_that_need_no_network():
    equation = bsde.equations.PricingDiffRate(dim=5, low_strike=100, high_strike=115)
    lower, upper = diff_rate_bounds(equation, 50_000)
    linear, _ = diff_rate_bounds(equation.replace(lending_rate=0.06), 1)
    assert upper - lower < 0.2 * (lower - linear)
    price = bsde.solve(equation, **SMALL | {"steps": 19, "paths": 2**15}).price
    assert price == pytest.approx((lower + upper) / 2, abs=0.2 * (lower - linear))


@pytest.mark.slow
def test_a_stiff_driver_is_solved_on_steered_paths_and_warns_without():
    solution = bsde.solve(Stiff(), **SMALL | {"steps": 19, "iterations": 400})
    assert solution.price == pytest.approx(-0.700104, rel=0.02)
    assert warned(bsde.solve(Stiff(), network="paper", **SMALL))


@pytest.mark.slow
def test_the_hedged_input_cures_the_bias_of_a_driver_that_bends_in_y():
    equation = bsde.equations.ReactionDiffusion(dim=4)
    hedged, paper = (
        bsde.solve(equation, driver_input=y, **SMALL).price - 1.6 for y in ("hedged", "paper")
    )
    assert abs(hedged) < paper / 3


class Threshold(Linear):
    def driver(self, t, x, y, z):
        return 0 * y

    def terminal(self, x):
        return like(x > 0, x)


def test_z_is_learned_across_a_jump_of_g():
    solution = bsde.solve(Threshold(), **SMALL)
    assert solution.delta == pytest.approx([(2 * np.pi) ** -0.5], rel=0.1)


class Rotation(bsde.Equation):
    """Three states, two noises and two values: Y_t = R(T - t) (X_1, X_2), with R a rotation."""

    x0, maturity = (1.0, 0.0, 5.0), 0.5

    def diffusion(self, t, x):
        return [[[1.0, 0.0], [0.5, 0.5], [0.0, 2.0]]]

    def driver(self, t, x, y, z):
        return tf.stack([-y[:, 1], y[:, 0]], axis=1)

    def terminal(self, x):
        return x[:, :2]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["backward", "guided"])
@pytest.mark.xla
def test_a_vector_y_with_a_full_sigma_in_float64(method):
    settings = SMALL | {"steps": 16, "iterations": 400}
    solution = bsde.solve(Rotation(), method=method, dtype="float64", **settings)
    rotation = np.array([[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]])
    assert solution.price == pytest.approx(rotation[:, 0], abs=0.01)
    z = solution.z(0.0, Rotation.x0)
    assert z == pytest.approx(rotation @ [[1.0, 0.0], [0.5, 0.5]], abs=0.04)
    assert z.dtype == np.float64


def test_a_noisy_y0_on_a_stated_grid_gets_a_sample_that_grows_with_the_training(monkeypatch):
    monkeypatch.setattr(estimation, "_WORK", 1)

    def paths(aim, iterations):
        monkeypatch.setattr(estimation, "_NOISY", aim)
        equation = bsde.equations.BurgersType(dim=2)
        return bsde.solve(equation, steps=2, iterations=iterations, batch_size=2048).paths

    assert paths(aim=1e-6, iterations=10) == 3 * paths(aim=1.0, iterations=10)
    assert paths(aim=1e-6, iterations=40) == 40 * 2048 / 2
