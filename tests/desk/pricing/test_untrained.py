"""Sobol points for trades with no early exercise, and Greeks from the kernel's reverse pass."""

import pickle

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import deepbsde_tf as bsde
from deepbsde_tf import reference
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.risk import scenarios
from deepbsde_tf.training.trainer import Trainer
from experiments.baselines.quadrature import Lattice
from experiments.common.trades import HEAVY_HESTON_VALUE, heavy_heston
from experiments.early_exercise import swept_trades
from tests.helpers import assert_brackets, market


def assert_within_errors(solution, exact, largest):
    """Each estimate is within four of its errors, which are no more than the `largest` share."""
    for name, value in exact.items():
        found = np.ravel(getattr(solution, name))[0]
        error = solution.std_error if name == "price" else getattr(solution, f"{name}_std_error")
        assert abs(found - value) <= 4 * np.ravel(error)[0] + 1e-4 * abs(value), name
        assert np.ravel(error)[0] <= largest.get(name, np.inf) * abs(value), name


@pytest.mark.parametrize(
    ("kind", "case"),
    [
        ("Autocall", 0),
        ("Barrier observed tomorrow", 1),
        ("Barrier observed tomorrow", 2),
        ("European option", 0),
    ],
)
def test_price_and_greeks_agree_with_quadrature_and_nothing_is_trained(monkeypatch, kind, case):
    monkeypatch.delattr(Trainer, "fit")
    *trade, exact = swept_trades.drawn(kind, np.random.default_rng(case))
    solution = bsde.price(*trade, paths=2**16, gamma=True)
    # Beside a barrier gamma passes through zero, and so has no relative accuracy.
    largest = {"price": 1e-3, "delta": 0.03, "vega": 0.1} | (
        {} if "Barrier" in kind else {"gamma": 0.3}
    )
    assert_within_errors(solution, exact, largest)
    assert sum(row.present_value for row in solution.cash_flows()) == pytest.approx(solution.price)
    assert solution.end_probability.sum() == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.xla
def test_a_callable_notes_greeks_follow_its_policy_and_brief_scenarios_hold(monkeypatch):
    *trade, exact = swept_trades.drawn("Callable, monitored barrier", np.random.default_rng(0))
    solution = bsde.price(*trade, paths=2**16, iterations=200)
    assert solution.interval[0] <= exact["price"] <= solution.interval[1]
    wanted = {name: exact[name] for name in ("delta", "vega", "rho")}
    assert_within_errors(solution, wanted, {"delta": 0.03, "vega": 0.03})

    monkeypatch.setattr(scenarios, "_effort", lambda record: (2**13, np.inf))  # as for long paths
    same, down = solution.scenarios(spot=[0, -0.02])
    assert same.interval[0] <= exact["price"] <= same.interval[1] < same.interval[0] + 0.5
    assert down.change == pytest.approx(-0.02 * trade[0].spot[0] * exact["delta"], rel=0.2)


def test_gamma_and_cega_of_several_assets():
    three = market(spot=[100, 90, 110], volatility=[0.2, 0.3, 0.25], correlation=0.4)
    option = bsde.Option(bsde.GeometricPut(strike=100), maturity=1)
    solution, exact = (
        bsde.price(three, option, greeks="all", paths=2**15),
        reference.geometric(three, option),
    )
    assert_brackets(solution, exact.value, 2e-3)
    assert solution.gamma == pytest.approx(exact.gamma, abs=0.03 * np.abs(exact.gamma).max())
    up, down = (
        reference.geometric(three.replace(correlation=0.4 + h), option) for h in (1e-3, -1e-3)
    )
    assert solution.cega.sum() / 2 == pytest.approx((up.value - down.value) / 2e-3, rel=0.01)


def test_the_networks_are_trained_when_first_asked_also_from_a_saved_run(tmp_path):
    option = bsde.Option(bsde.Put(strike=100), maturity=1)
    solution, exact = (
        bsde.price(market(), option, out=tmp_path),
        reference.geometric(market(), option),
    )
    printed, loaded = solution.to_dict(), pickle.loads(pickle.dumps(bsde.load(tmp_path)))
    assert solution.history == {}
    assert solution.value(0.0, [100]) == pytest.approx(exact.value, rel=0.01)
    assert loaded.hedge(0.0, [100]) == pytest.approx(np.array([exact.delta]), rel=0.03)
    assert loaded.value(0.0, [95]) == solution.value(0.0, [95])
    assert solution.history["loss"]
    assert solution.to_dict() == printed


def test_a_price_that_a_few_paths_make_up_is_still_narrow():
    trade = market(volatility=0.9), bsde.Option(bsde.Call(strike=100), maturity=10)
    assert_brackets(bsde.price(*trade, greeks="none"), reference.geometric(*trade).value, 5e-4)


def test_the_error_holds_over_seeds_where_most_samples_miss_the_tail():
    trade = market(volatility=1.2), bsde.Option(bsde.Call(strike=100), maturity=10)
    runs = [bsde.price(*trade, greeks="none", seed=seed) for seed in range(20)]
    misses = [(run.price - reference.geometric(*trade).value) / run.std_error for run in runs]
    assert 0.5 < np.sqrt(np.mean(np.square(misses))) < 1.5


@pytest.mark.parametrize("kind", ["down-and-out", "down-and-in", "up-and-out"])
def test_a_barrier_option_has_every_greek_that_a_note_has(kind):
    """Against quadrature, for a call whose barrier is looked at on 12 dates."""
    level = 90 if "down" in kind else 130

    def exact(spot=100.0, volatility=0.25, rate=0.02):
        lattice = Lattice(100, 0.25)
        period, above = (rate / 12, volatility**2 / 12, rate / 12), lattice.above(level)
        plain = alive = np.maximum(lattice.prices - 100, 0)
        for _ in range(12):
            alive = lattice.back(alive * (above if "down" in kind else 1 - above), *period)
            plain = lattice.back(plain, *period)
        values = plain - alive if kind.endswith("in") else alive
        return CubicSpline(lattice.prices, values)(spot)

    barrier = {"kind": kind, "level": level, "dates": 12}
    option = bsde.Option(bsde.Call(strike=100), maturity=1, barrier=barrier)
    greeks = {
        "price": exact(),
        "delta": (exact(100.1) - exact(99.9)) / 0.2,
        "gamma": (exact(100.5) - 2 * exact() + exact(99.5)) / 0.25,
        "vega": (exact(volatility=0.251) - exact(volatility=0.249)) / 0.002,
        "rho": (exact(rate=0.021) - exact(rate=0.019)) / 0.002,
    }
    solution = bsde.price(market(volatility=0.25), option, gamma=True, paths=2**20)
    assert_within_errors(solution, greeks, {"delta": 0.04, "vega": 0.04, "gamma": 0.2})


def test_a_callable_note_keeps_its_shape_on_the_next_day_and_under_another_schedule():
    def shape(day, **terms):
        dated = {"valuation_date": day, "start": "2027-01-04", "calendar": "NYSE"}
        dated |= {"initial": 100, "barrier": 0.6}
        note = bsde.Note(coupon=0.08, issuer_call=True, barrier_dates="daily", **dated | terms)
        problem = ResolvedTrade(market(assets=2), note)
        return problem.on_grid(problem.grid(12), uses_kernel_paths=True).shape.key

    usual = {"maturity": "3Y", "coupon_dates": "3M"}
    assert shape("2027-01-04", **usual) == shape("2027-01-05", **usual)
    assert shape("2027-01-04", **usual) == shape("2027-07-06", maturity="2Y", coupon_dates="6M")


def test_scenarios_and_the_next_day_need_no_networks(monkeypatch):
    monkeypatch.delattr(Trainer, "fit")
    flat, note, _ = swept_trades.drawn("Autocall", np.random.default_rng(0))
    solution = bsde.price(flat, note, paths=2**16)
    down, up = solution.scenarios(spot=[-0.02, 0.02])
    slope = (up.price - down.price) / (0.04 * flat.spot[0])
    assert slope == pytest.approx(solution.delta[0], rel=0.1)
    assert up.change_std_error < up.std_error
    assert solution.revalue(flat.shifted(0.02, 0), greeks="none").price == up.price


def test_a_call_with_no_second_moment_is_priced_as_its_put_would_be(monkeypatch):
    monkeypatch.delattr(Trainer, "fit")
    solution = bsde.price(*heavy_heston(), paths=2**15, greeks="none")
    assert_within_errors(solution, {"price": HEAVY_HESTON_VALUE}, {"price": 0.006})
    assert solution.variance < 250  # the put's is 201
    assert np.ptp(solution.interval) < 0.5
