"""An equation's error covers the truth, or there is no price."""

import math

import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf.core.backend import keras, tf
from deepbsde_tf.core.extrapolation import extrapolate
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.solvers.registry import make_plan
from deepbsde_tf.training.settings import Settings
from tests.equations.stated import equation
from tests.helpers import market

BRIEF = {"iterations": 60, "batch_size": 64, "paths": 4096}


def assert_covered(solution, exact, largest_error):
    assert np.all(np.abs(solution.price - np.array(exact)) <= 3 * solution.std_error)
    assert np.all(solution.std_error <= largest_error)


@pytest.mark.parametrize(
    ("terms", "order"), [({1: 1}, 1), ({1: 1, 2: 3}, 1), ({0.5: 1}, 0.5), ({0.5: 1, 1: -1}, 0.5)]
)
def test_the_extrapolation_measures_the_order_and_covers_what_it_leaves(terms, order):
    values = [7 + sum(size * h**power for power, size in terms.items()) for h in (0.04, 0.02, 0.01)]
    limit = extrapolate(values)
    assert limit.order == pytest.approx(order)
    assert limit.value == pytest.approx(7, abs=1e-12)
    assert limit.remainder < 2 * abs(values[-1] - 7)


def test_noise_is_not_taken_for_an_order():
    limit = extrapolate([1.03, 1.02, 1.01], 1e-4 * np.eye(3))
    assert (limit.order, limit.value) == (1, pytest.approx(1))
    assert limit.sampling_error == pytest.approx(0.01 * 5**0.5)


def test_z_is_learned_under_a_constant_terminal_value_and_the_steps_bias_is_in_the_error():
    running_cost = equation(
        driver=lambda t, x, y, z: x * x - 0.5 * tf.reduce_sum(z * z, axis=2),
        terminal=lambda x: 0 * x,
    )
    found = bsde.solve(running_cost, steps=10, iterations=200, paths=4096)
    assert_covered(found, math.log(math.cosh(2**0.5)) / 2, 0.03)
    assert found.step_bias < -2 * found.step_bias_std_error
    assert found.z(0.5, [1.0]) == pytest.approx(0.8611, abs=0.13)  # Ten steps take about 0.1.
    assert found.value(0, [0.0]) == pytest.approx(found.price, abs=1e-6)


@pytest.mark.slow
def test_each_component_of_y_has_its_own_scale():
    def driver(t, x, y, z):
        value, funding = y[:, :1], y[:, 1:]
        return tf.concat([-0.02 * value, 0.02 * value - 0.04 * funding], axis=1)

    forward = equation(
        [100.0],
        drift=lambda t, x: 0.02 * x,
        diffusion=lambda t, x: 0.25 * x,
        driver=driver,
        terminal=lambda x: tf.concat([x - 100, 0 * x], axis=1),
    )
    found = bsde.solve(forward, steps=20, iterations=400, paths=2**14)
    assert_covered(found, [1.980133, 0.039209], [0.02, 0.004])
    assert found.z(0, [100.0])[0, :, 0] == pytest.approx([25, 0.495], rel=0.1)


@pytest.mark.slow
@pytest.mark.xla
@pytest.mark.parametrize(
    ("stated", "exact", "largest_error"),
    [
        pytest.param(
            equation(
                maturity=10,
                driver=lambda t, x, y, z: 1 + tf.cos(24 * math.pi * t) + 0 * y,
                terminal=lambda x: 0.2 * x,
            ),
            10,
            0.05,
            id="a cycle that every grid meets at its peaks",
        ),
        pytest.param(
            equation(diffusion=lambda t, x: tf.where((t >= 0.302) & (t < 0.306), 3.0, 0.2)),
            0.07584,
            0.01,
            id="a pulse between two times",
        ),
        pytest.param(
            equation(
                [0.0, 0.0],
                diffusion=lambda t, x: np.array([[1.0], [0.0]]),
                exact_step=lambda t, h, x, dw: tf.concat(
                    [x[:, :1] + dw, tf.maximum(x[:, :1] + dw, x[:, 1:])], axis=1
                ),
                terminal=lambda x: x[:, 1] - x[:, 0],
            ),
            (2 / math.pi) ** 0.5,
            0.025,
            id="a running maximum, whose bias has the order 1/2",
        ),
        pytest.param(
            equation(
                maturity=100,
                drift=lambda t, x: -2 * x,
                driver=lambda t, x, y, z: x * x - 0.05 * y,
                terminal=lambda x: 0 * x,
            ),
            4.9046,
            0.2,
            id="a drift on which the usual steps are unstable",
        ),
    ],
)
def test_what_the_usual_grid_would_miss(stated, exact, largest_error):
    found = bsde.solve(stated, without="coarse-grids", **BRIEF | {"paths": 8192})
    assert_covered(found, exact, largest_error)
    assert (found.delta is None) == (len(stated.x0) == 2)  # The maximum has no noise of its own.


@pytest.mark.slow
@pytest.mark.xla
def test_the_residuals_error_holds_for_a_stiff_driver_and_at_a_boundary():
    stiff = equation(driver=lambda t, x, y, z: -1000 * (y - tf.cos(x)), terminal=tf.cos)
    found = bsde.solve(stiff, method="residual", iterations=200, paths=2048)
    assert_covered(found, 1000 / 1000.5, 1e-3)

    def inside(x):
        return tf.cast(tf.reduce_sum(x * x, axis=1, keepdims=True) < 1, x.dtype)

    ball = equation(
        np.zeros(10),
        0.6,
        diffusion=lambda t, x: inside(x) + 0 * x,
        driver=lambda t, x, y, z: inside(x),
        terminal=lambda x: 0 * x[:, 0],
    )
    assert_covered(bsde.solve(ball, method="residual", iterations=400, paths=2048), 0.1, 0.03)


def test_moves_that_the_precision_cannot_hold_are_refused():
    with pytest.raises(bsde.InputError, match=r'x0: state 2 .* dtype="float64"'):
        bsde.solve(equation([0.0, 1e8]))


def test_an_equation_has_the_limit_on_maturity_that_a_trade_has():
    with pytest.raises(bsde.InputError, match="maturity: 101 is above the limit of 100"):
        bsde.solve(bsde.equations.HJBLQ(dim=1, total_time=101))


def test_a_run_that_has_diverged_gives_no_number_whatever_was_stated():
    unstable = equation(drift=lambda t, x: -12 * x)
    with pytest.raises(bsde.RunError, match="4 steps are too long for this stiff equation"):
        bsde.solve(unstable, method="backward", network="paper", steps=4, iterations=0, paths=256)


@pytest.mark.slow
@pytest.mark.xla
def test_a_forward_run_that_has_strayed_gives_no_number():
    burgers = bsde.equations.BurgersType(dim=50, total_time=1)
    with pytest.raises(bsde.RunError, match="diverged"):
        bsde.solve(burgers, method="forward", steps=30, iterations=200, paths=4096)


@pytest.mark.slow
def test_batch_normalisation_at_the_start_where_all_paths_are_one():
    def network(inputs, outputs):
        norms = [keras.layers.BatchNormalization(epsilon=1e-6) for _ in range(2)]
        return keras.Sequential([keras.Input([inputs]), norms[0], keras.layers.Dense(2), norms[1]])

    settings = {"steps": 2, "iterations": 400, "paths": 1024}
    found = bsde.solve(equation([1.0, -0.5]), method="forward", network=network, **settings)
    assert found.z(0, [1.0, -0.5]) == pytest.approx([2, -1], abs=0.15)


@pytest.mark.slow
def test_a_study_finds_the_order_on_any_grids_and_keeps_every_component():
    growth = equation(
        driver=lambda t, x, y, z: y, terminal=lambda x: tf.concat([1 + 0 * x, 5 + 0 * x], axis=1)
    )
    settings = {"network": "paper", "iterations": 0, "paths": 128}
    study = bsde.study(growth, seeds=1, steps=[12, 16, 24], **settings)
    assert study.order == pytest.approx(0.9, abs=0.05)  # That of (1 + 1/n)^n on these grids.
    prices = study.to_frame().set_index(["component", "steps"]).price
    assert prices[2, 24] == pytest.approx(5 * (25 / 24) ** 24, rel=1e-5)


def test_a_european_under_two_rates_gets_both_bounds_by_default():
    trade = market(borrowing_rate=0.06), bsde.Option(bsde.Call(strike=100), maturity=1)
    assert make_plan(ResolvedTrade(*trade), Settings()).method == "bracket"
