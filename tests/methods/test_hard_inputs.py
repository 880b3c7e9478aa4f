"""Trades of the kinds that break pricers."""

import pytest

import deepbsde_tf as bsde
from tests.helpers import FAST, assert_brackets, market, put


def bermudan(payoff, maturity=1.0):
    return bsde.Option(payoff, maturity=maturity, exercise=10)


@pytest.mark.parametrize(
    ("trade", "settings", "value"),
    [
        (put(50, rate=-0.012), {}, 5.79508),
        (put([0.98, 1]), {}, 3.86838),
        (put([0.1, 0.37, 0.371, 1]), {"steps": 9}, 4.33429),
        (
            (
                market(assets=3, rate=0.05, correlation=1),
                bsde.Option(bsde.MaxCall(strike=100), maturity=1),
            ),
            {},
            10.45058,
        ),
    ],
    ids=["negative rate", "late window", "uneven dates", "singular correlation"],
)
def test_the_bracket_holds_the_value(trade, settings, value):
    assert_brackets(bsde.price(*trade, **FAST, **settings), value, width=0.01)


@pytest.mark.parametrize(
    ("model", "option", "delta"),
    [
        (market(rate=-0.05, volatility=0.03), bermudan(bsde.Call(strike=80), 3.0), 1),
        (
            market(spot=80, rate=0.05, dividend=0.02, volatility=0),
            bermudan(bsde.Put(strike=100), 0.5),
            -1,
        ),
        (
            market(spot=80, rate=0.05, dividend=0.02, volatility=1e-3),
            bermudan(bsde.Put(strike=100), 0.5),
            -1,
        ),
    ],
    ids=["call", "no volatility", "little volatility"],
)
def test_exercise_today(model, option, delta):
    solution = bsde.price(model, option, **FAST)
    assert (solution.price, solution.std_error, solution.delta[0]) == (20, 0, delta)
    assert solution.interval == pytest.approx((20, 20), abs=1e-3)
    assert solution.exercise_probability[0] == 1


@pytest.mark.parametrize("method", ["bracket", "backward", "forward", "lsm"])
def test_expiry(method):
    option = bsde.Option(bsde.Put(strike=100), maturity=0)
    prices = [bsde.price(market(spot=spot), option, method=method).price for spot in (90, 100, 110)]
    assert prices == [10, 0, 0]


@pytest.mark.parametrize("iterations", [0, 5])
def test_a_barely_trained_network_still_brackets_the_truth(iterations):
    solution = bsde.price(*put(), iterations=iterations, paths=8192)
    assert solution.interval[0] < 4.44253 < solution.interval[1]
    assert "interval is wide" in solution.warnings[0]


@pytest.mark.parametrize("method", ["bracket", "backward"])
def test_far_out_of_the_money(method):
    trade = market(rate=0.05), bermudan(bsde.Put(strike=40))
    assert 0 <= bsde.price(*trade, method=method, steps=10, **FAST).price < 1e-3


@pytest.mark.parametrize("units", [1e-4, 1e4])
def test_units(units):
    model, option = market(spot=36 * units, rate=0.06), bermudan(bsde.Put(strike=40 * units))
    solution = bsde.price(model, option, **FAST)
    assert solution.price / units == pytest.approx(4.44253, rel=1e-3)
    assert (solution.interval[1] - solution.interval[0]) / solution.price < 0.005
