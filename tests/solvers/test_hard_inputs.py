"""Trades of the kinds that break pricers."""

import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf.core.backend import tf
from experiments.common.trades import HEAVY_HESTON_VALUE, heavy_heston, max_call
from experiments.early_exercise import coverage
from tests.helpers import FAST, assert_brackets, market, put


def bermudan(payoff, maturity=1.0):
    return bsde.Option(payoff, maturity=maturity, exercise=10)


@pytest.mark.slow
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
    assert_brackets(bsde.price(*trade, greeks="none", **FAST, **settings), value, width=0.01)


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("iterations", [0, 5])
def test_a_barely_trained_network_still_brackets_the_truth(iterations):
    solution = bsde.price(*put(), iterations=iterations, paths=8192, greeks="none")
    assert solution.interval[0] < 4.44253 < solution.interval[1]
    assert "interval is wide" in solution.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bracket", "backward"])
def test_far_out_of_the_money(method):
    """One path in a thousand pays."""
    trade = market(rate=0.05), bermudan(bsde.Put(strike=55))
    settings = FAST | {"steps": 10, "stepping": "exact", "greeks": "none", "paths": 2**18}
    found, exact = bsde.price(*trade, method=method, **settings), bsde.reference.geometric(*trade)
    assert found.std_error < 0.1 * exact.value
    assert exact.value - 4 * found.std_error < found.upper < 4 * exact.value
    assert (found.lower or 0) < exact.value + 4 * found.std_error


@pytest.mark.parametrize("units", [1e-4, 1e4])
def test_units(units):
    model, option = market(spot=36 * units, rate=0.06), bermudan(bsde.Put(strike=40 * units))
    solution = bsde.price(model, option, greeks="none", **FAST)
    assert solution.price / units == pytest.approx(4.44253, rel=1e-3)
    assert (solution.interval[1] - solution.interval[0]) / solution.price < 0.005


@pytest.mark.slow
def test_a_long_call_with_all_its_value_in_the_tail():
    option = bsde.Option(bsde.Call(strike=1), maturity=10, exercise=10)
    solution = bsde.price(
        market(spot=1, volatility=0.8, rate=0.0022), option, iterations=300, paths=2**15
    )
    assert_brackets(solution, 0.796354, width=0.02)
    assert solution.delta[0] == pytest.approx(0.8986, abs=4 * solution.delta_std_error[0])


@pytest.mark.slow
@pytest.mark.xla
def test_a_heston_call_with_no_second_moment():
    solution = bsde.price(
        *heavy_heston(), steps=5, substeps=8, iterations=100, paths=2**16, greeks="none"
    )
    assert solution.price == pytest.approx(HEAVY_HESTON_VALUE, rel=0.03)
    assert solution.std_error < 0.01 * solution.price


def test_a_sample_too_heavy_tailed_for_its_error_says_so():
    option = bsde.Option(bsde.Call(strike=100), maturity=10)
    solution = bsde.price(
        market(volatility="150%"), option, method="lsm", paths=8192, greeks="none"
    )
    assert any("heavy-tailed" in warning for warning in solution.warnings)


def test_a_books_first_trade_does_not_set_the_width_of_the_next():
    trades = [
        (market(rate=0.05), bsde.Option(bsde.Put(strike=k), maturity=1, exercise=2))
        for k in (45, 100)
    ]
    assert_brackets(bsde.price_many(trades, greeks="none", **FAST)[1], 5.83871, width=0.002)


@pytest.mark.slow
def test_a_tolerance_allows_for_rounding():
    trade = market(), bsde.Option(bsde.Put(strike=100), maturity=1)
    assert bsde.price(*trade, tolerance=2e-4, greeks="none").tolerance_reached
    beyond = bsde.price(*trade, tolerance=1e-5, greeks="none", **FAST)
    assert "use dtype float64" in beyond.warnings[-1]


@pytest.mark.slow
def test_forward_grows_by_exactly_what_it_discounts():
    trade = market(rate=0.05), bsde.Option(bsde.Call(strike=100), maturity=5)
    settings = {"method": "forward", "greeks": "none", "paths": 2**18}
    call = bsde.price(*trade, steps=5, stepping="exact", iterations=200, **settings)
    assert call.price == pytest.approx(29.139, abs=4 * call.std_error)
    rates = bsde.LiborMarket(period=1, periods=10, forward=0.05, volatility=0.25)
    payer = bsde.Option(bsde.PayerSwaption(strike=0.05, notional=100), maturity=5)
    settings |= {"steps": 5, "iterations": 0, "paths": 2**15}
    forward, backward = (
        bsde.price(rates, payer, **settings | {"method": m}) for m in ("forward", "backward")
    )
    assert forward.price == pytest.approx(backward.price, rel=1e-4)


@pytest.mark.slow
def test_a_plain_function_finds_the_ranking_of_assets_in_unlike_units():
    model, option = max_call(5)
    units = np.geomspace(0.01, 100, 5, dtype="float32")
    plain = option.replace(payoff=lambda x: tf.reduce_max(x / units, axis=1) - 100)
    solution = bsde.price(model.replace(spot=100 * units), plain, greeks="none", **FAST)
    assert_brackets(solution, 26.156, width=0.004)


@pytest.mark.slow
def test_intervals_and_greeks_of_varied_trades_hold():
    rows = [coverage.run(case) for case in range(0, 64, coverage.KINDS)]
    assert sum(row["low"] <= row["exact"] <= row["high"] for row in rows) >= 7
    assert sum(row[f"{greek}_within"] for row in rows for greek in ("delta", "vega", "rho")) >= 23


def test_a_jump_that_few_paths_cross_in_one_period_still_sets_the_scales():
    touch = bsde.Option(
        lambda x: tf.cast(x[:, 0] >= 100, x.dtype), maturity=1, exercise=[0.5, 0.99]
    )
    solution = bsde.price(market(spot=90, rate=0.04), touch, greeks="none", **FAST)
    assert np.ptp(solution.interval) < 0.02 * solution.price
