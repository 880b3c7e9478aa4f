import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.solvers.stopping.american import extrapolate
from deepbsde_tf.solvers.stopping.problem import PERIODS
from experiments.common.trades import HARD_AMERICANS
from tests.helpers import market


def legs(prices, european=0.0):
    exercise = {
        "exercise_dates": np.array([0, 1.0]),
        "exercise_probability": np.array([0, 0.5]),
    }
    results = [
        Result(price=p, std_error=1e-6, lower=p, interval=(p, None), **exercise) for p in prices
    ]
    results[-1].european = european
    return results


@pytest.mark.parametrize("order", [1, 0.7, 0.5])
def test_the_order_is_measured(order):
    found = extrapolate(legs([10 - n**-order for n in PERIODS]))
    assert found.price == pytest.approx(10, abs=1e-6)
    assert f"order of {order}" in found.warnings[0]


def test_the_error_covers_what_the_extrapolation_leaves():
    found = extrapolate(legs([10 - 1 / n - 5 / n**2 - 20 / n**3 for n in PERIODS]))
    assert 0 < abs(found.price - 10) < found.std_error


def test_noise_never_takes_the_price_below_the_european_or_its_own_bound():
    assert extrapolate(legs([5.0, 5.1, 5.0])).price == 5.1
    assert extrapolate(legs([5.0, 5.0, 5.0], european=5.2)).price == 5.2


@pytest.mark.xla
@pytest.mark.slow
def test_a_one_touch_converges_like_the_root_of_the_step():
    touch = bsde.Option(lambda x: like(x[:, 0] >= 100, x), maturity=1, exercise="american")
    found = bsde.price(market(spot=90, rate=0.04), touch, method="lsm", paths=2**18, greeks="none")
    assert found.price == pytest.approx(0.621327, abs=3 * found.std_error)
    assert found.lower < 0.59


@pytest.mark.slow
def test_exercise_just_before_a_dividend():
    model = market(spot=2900, rate=0, dividends=[{"time": "27D", "amount": 40}])
    call = bsde.Option(bsde.Call(strike=2800), maturity="28D", exercise="american")
    dates = call.american_dates(model, np.array([0, 1]))
    assert 365 * dates == pytest.approx([0, 27, 27, 28], abs=0.01)
    once = call.replace(exercise=dates)
    assert bsde.price(model, once, greeks="none").price == pytest.approx(124.3031, rel=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "tolerance"),
    [("near the boundary", 1e-3), ("put with a dividend", 5e-4)],
)
def test_americans_whose_schedules_converge_irregularly(name, tolerance):
    model, option, exact = HARD_AMERICANS[name]
    found = bsde.price(model, option, iterations=200, paths=2**15, greeks="none")
    assert found.price == pytest.approx(exact, rel=tolerance)
    assert 0 < found.std_error < 2 * tolerance * exact
    assert found.exercise_probability[0] == 0


@pytest.mark.slow
def test_an_american_that_is_exercised_today_keeps_the_error_of_that_choice():
    put = bsde.Option(bsde.Put(strike=100), maturity=1, exercise="american")
    found = bsde.price(market(spot=60, rate=0.06), put, method="lsm", paths=2**13, greeks="delta")
    assert (found.price, found.delta[0], found.exercise_probability[0]) == (40, -1, 1)
    assert found.std_error > 0
