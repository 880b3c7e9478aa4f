"""Markets that jump, against the series of Merton (1976)."""

import numpy as np
import pytest
from scipy.stats import norm, poisson

import deepbsde_tf as bsde
from experiments.desk.games_and_jumps import JUMPS, bates_put, merton_put
from tests.helpers import assert_brackets, market


def series(spot=100.0, term=1.0, rate=2.0, mean=-0.1, deviation=0.15, volatility=0.2):
    """The European put at 100, at an interest of 2%."""
    counts = np.arange(200)
    spread = np.sqrt(volatility**2 * term + counts * deviation**2)
    growth = mean + deviation**2 / 2
    forward = spot * np.exp((0.02 - rate * np.expm1(growth)) * term + counts * growth)
    d = np.log(100 / forward) / spread + spread / 2
    puts = 100 * norm.cdf(d) - forward * norm.cdf(d - spread)
    return np.exp(-0.02 * term) * poisson.pmf(counts, rate * term) @ puts


PUT = bsde.Option(bsde.Put(strike=100), maturity=1)
OWN = {"rate": 2, "mean": -0.1, "deviation": 0.15}


def test_a_put_has_the_price_and_the_greeks_of_the_series():
    found = bsde.price(market(jumps=[OWN]), PUT, greeks="all", paths=2**18)
    exact = {
        "delta": (series(100.01) - series(99.99)) / 0.02,
        "vega": (series(volatility=0.2001) - series(volatility=0.1999)) / 2e-4,
        "theta": (series(term=0.999) - series(term=1.001)) / 2e-3,
        "gamma": series(101) - 2 * series() + series(99),
    }
    assert abs(found.price - series()) < 4 * found.std_error < 0.01 * series()
    for name, value in exact.items():
        error = np.max(getattr(found, f"{name}_std_error"))
        assert np.max(np.abs(getattr(found, name) - value)) < 4 * error < 0.3 * abs(value), name


def test_frequent_jumps_are_all_counted_even_on_one_stated_step():
    jumps = {"rate": 40, "mean": -0.02, "deviation": 0.03}
    found = bsde.price(market(jumps=jumps), PUT, steps=1, paths=2**16, greeks="none")
    assert abs(found.price - series(**jumps)) < 4 * found.std_error < 0.3


def test_common_jumps_move_a_geometric_mean_as_one_asset_and_own_ones_do_not():
    option = bsde.Option(bsde.GeometricPut(strike=100), maturity=1)
    common, own = (
        bsde.price(
            market(assets=3, correlation=1, jumps=[OWN | {"common": is_common}]),
            option,
            paths=2**16,
            greeks="none",
        )
        for is_common in (True, False)
    )
    assert abs(common.price - series()) < 4 * common.std_error
    assert own.price < series() - 0.5


def test_a_bates_put_has_its_fourier_value_and_survives_saving(tmp_path):
    found = bsde.price(*bates_put("european"), paths=2**17, greeks="none", out=tmp_path / "run")
    assert (
        found.interval[0] - 2 * found.std_error < 6.5899 < found.interval[1] + 2 * found.std_error
    )
    assert found.std_error < 0.02
    assert bsde.load(tmp_path / "run").price == found.price


def test_a_book_gives_each_trade_the_jumps_of_its_own_assets():
    jumps = [{"rate": [0, 2], "mean": -0.1, "deviation": 0.15}]
    both = market(names=["A", "B"], correlation=0, jumps=jumps)
    assert both.of_assets([1]).jump_law.rates.tolist() == [0, 2]
    assert both.of_assets([0]).jump_law is None


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"jumps": [OWN | {"rate": -1}]}, "jumps: entry 1: rate"),
        ({"jumps": [OWN | {"rate": 101}]}, "rate.*100"),
        ({"jumps": [OWN | {"mean": -10}]}, "mean.*percent"),
        ({"jumps": [OWN | {"size": 1}]}, "size"),
        ({"jumps": [OWN | {"rate": [1, 2]}], "assets": 3}, "rate: has 2 entries"),
        ({"jumps": [OWN | {"rate": [1, 2], "common": True}], "assets": 2}, "one rate"),
        ({"jumps": JUMPS, "borrowing_rate": 0.05}, "borrowing_rate"),
        ({"jumps": 3}, "jumps: must be a list"),
    ],
)
def test_bad_jumps_are_refused_by_name(keys, cause):
    with pytest.raises(bsde.InputError, match=cause):
        market(**keys)


def test_methods_without_jumps_refuse_them():
    with pytest.raises(bsde.InputError, match="its market jumps"):
        bsde.price(market(jumps=JUMPS), PUT, method="finite-differences")
    with pytest.raises(bsde.InputError, match="no jumps"):
        bsde.reference.geometric(market(jumps=JUMPS), PUT)


@pytest.mark.slow
def test_a_bermudan_put_under_jumps_has_both_bounds_and_its_reports(tmp_path):
    found = bsde.price(*merton_put(), iterations=150, paths=2**15)
    assert_brackets(found, 3.22858, 0.03)
    assert found.exercise(0.125, [[50.0], [110.0]]).tolist() == [True, False]
    assert found.sample(8).dw.shape == (10, 8, 1)
    assert found.exposure()["expected"][0] == pytest.approx(found.price, rel=0.05)
    assert len(found.plot().axes) > 1
    found.export(tmp_path / "model")


@pytest.mark.slow
def test_tensorflows_own_walk_jumps_as_the_kernel_does():
    option = bsde.Option(lambda x: 100 - x[:, 0], maturity=1)
    found = bsde.price(market(jumps=OWN), option, iterations=40, paths=2**14, greeks="theta")
    assert abs(found.price - series()) < 4 * found.std_error < 0.5
    theta = (series(term=0.999) - series(term=1.001)) / 2e-3
    assert abs(found.theta - theta) < 4 * found.theta_std_error < 0.4 * abs(theta)
