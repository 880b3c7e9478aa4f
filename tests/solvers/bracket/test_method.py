import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf import reference
from deepbsde_tf.core.backend import tf
from deepbsde_tf.core.reuse import pool
from deepbsde_tf.desk.greeks import pathwise
from experiments.common.trades import max_call
from tests.helpers import FAST, assert_brackets, market, put, relative_error

UNLIKE = market(
    spot=[90, 100, 120],
    volatility=[0.35, 0.2, 0.25],
    dividend=[0.0, 0.03, 0.01],
    rate=0.07,
    correlation=[[1, 0.6, -0.2], [0.6, 1, 0.1], [-0.2, 0.1, 1]],
)
OPTION = bsde.Option(bsde.GeometricPut(strike=105), maturity=1.5, exercise=[0.3, 0.5, 1.1])


@pytest.fixture(scope="module")
def solution():
    return bsde.price(UNLIKE, OPTION, iterations=500, gamma=True)


def test_the_interval_is_tight_and_the_greeks_are_right(solution):
    exact = reference.geometric(UNLIKE, OPTION)
    assert_brackets(solution, exact.value, width=0.001)
    for greek, tolerance in {"delta": 0.01, "vega": 0.02, "rho": 0.02, "gamma": 0.05}.items():
        assert relative_error(getattr(solution, greek), getattr(exact, greek)) < tolerance
        assert np.all(np.asarray(getattr(solution, f"{greek}_std_error")) > 0)
    assert solution.lower <= solution.upper
    assert (
        solution.interval[0]
        > reference.geometric(UNLIKE, bsde.Option(OPTION.payoff, maturity=1.5)).value
    )


def test_value_hedge_and_policy_on_a_later_date(solution):
    states = UNLIKE.x0 * np.exp(np.random.default_rng(0).normal(-0.02, 0.15, (16, 3)))
    rest = bsde.Option(OPTION.payoff, maturity=1.0, exercise=[0.0, 0.6])
    exact = [reference.geometric(market(**{**dict(UNLIKE), "spot": x}), rest) for x in states]
    values = np.array([each.value for each in exact])
    stops = np.isclose(values, 105 - np.exp(np.log(states).mean(axis=1)))
    assert relative_error(solution.value(0.5, states), values) < 0.005
    assert relative_error(solution.hedge(0.5, states), [each.delta for each in exact]) < 0.03
    assert 0 < stops.sum() < len(stops)
    assert np.array_equal(solution.exercise(0.5, states), stops)
    assert solution.value(1.5, states) == pytest.approx(
        np.maximum(105 - np.exp(np.log(states).mean(axis=1)), 0), abs=1e-4
    )


def test_exercise_probabilities_are_those_of_the_policy(solution):
    normals = np.random.default_rng(0).normal(size=(20_000, 3))
    first = UNLIKE.step(0.0, tf.constant(0.3, "float64"), tf.constant(UNLIKE.x0), normals).numpy()
    share = solution.exercise(0.3, first).mean()
    assert solution.exercise_probability[0] == pytest.approx(share, abs=0.02)
    assert share < solution.exercise_probability.sum() < 1


def test_many_states_at_once_equal_single_calls(solution):
    states = UNLIKE.x0 * np.random.default_rng(1).uniform(0.7, 1.3, (100, 3))
    for ask in (solution.value, solution.hedge):
        singly = np.array([ask(0.3, state) for state in states])
        assert ask(0.3, states) == pytest.approx(singly, rel=1e-4, abs=1e-4)
    with pytest.raises(bsde.InputError, match=r"time: 0.4 is not on the grid"):
        solution.value(0.4, states)
    with pytest.raises(bsde.InputError, match=r"states: must have shape \[batch, 3\]"):
        solution.value(0.3, states[:, :2])


@pytest.mark.slow
@pytest.mark.xla
def test_a_book_is_monotone_in_strike_and_each_trade_meets_the_tolerance():
    options = [bsde.Option(bsde.Put(strike=k), maturity=1.0, exercise=5) for k in (38, 40, 42)]
    model, settings = put()[0], {"tolerance": 0.002, "greeks": "none"}
    solutions = bsde.price_many([(model, option) for option in options], **settings)
    for option, found in zip(options, solutions, strict=True):
        assert_brackets(found, reference.geometric(model, option).value, width=0.002)
        assert found.tolerance_reached
    assert solutions[0].price < solutions[1].price < solutions[2].price
    pool.forget()
    alone = bsde.price(model, options[2], **settings)
    assert alone.to_dict() | {"seconds": 0} == solutions[2].to_dict() | {"seconds": 0}
    assert solutions[0].value(0.0, 36.0) == pytest.approx(solutions[0].price, rel=0.01)


def test_a_tolerance_out_of_reach_ends_at_the_time_limit_and_says_so():
    found = bsde.price(*put(3), tolerance=7e-5, time_limit=1, greeks="none")
    assert found.tolerance_reached is False
    assert "not reached within the time limit" in found.warnings[-1]
    assert_brackets(found, reference.geometric(*put(3)).value, width=0.5)


def test_lsm_lies_just_below_the_binomial_value_of_the_max_call():
    lsm = bsde.price(*max_call(2), method="lsm", paths=2**19, greeks="none")
    assert 13.902 * 0.995 < lsm.price < 13.902 + 4 * lsm.std_error
    assert (lsm.upper, lsm.interval[1]) == (None, None)
    assert lsm.exercise(2.0, [[180, 90], [100, 100]]).tolist() == [True, False]


def test_a_noisy_vega_gets_more_paths(monkeypatch):
    monkeypatch.setattr(pathwise, "_CHUNKS", 32)
    # A higher volatility widens the geometric mean but lowers its drift, and the two nearly cancel.
    trade = market(assets=4), bsde.Option(bsde.GeometricCall(strike=85), maturity=1.0)
    settings = {"method": "backward", "steps": 1, "stepping": "exact", "iterations": 0}
    sized, fixed = (bsde.price(*trade, **settings, paths=paths) for paths in (None, 2**17))
    assert np.linalg.norm(sized.vega_std_error) < 0.7 * np.linalg.norm(fixed.vega_std_error)
    error = sized.vega - reference.geometric(*trade).vega
    assert np.all(np.abs(error) < 4 * sized.vega_std_error)


@pytest.mark.slow
def test_the_order_of_assets_does_not_matter():
    option, order = bsde.Option(bsde.MinPut(strike=100), maturity=1, exercise=3), [2, 0, 1]
    fields = {k: np.array(getattr(UNLIKE, k))[order] for k in ("spot", "volatility", "dividend")}
    correlation = np.array(UNLIKE.correlation)[np.ix_(order, order)]
    one = bsde.price(UNLIKE, option, **FAST)
    other = bsde.price(market(**fields, rate=0.07, correlation=correlation), option, **FAST)
    assert_brackets(other, one.price, width=0.01)
    assert other.delta == pytest.approx(one.delta[order], abs=0.02)


@pytest.mark.slow
def test_american_is_an_estimate_with_no_upper_bound(tmp_path):
    found = bsde.price(*put("american"), out=tmp_path, greeks="none", **FAST | {"batch_size": 128})
    assert found.price == pytest.approx(4.48667, rel=0.001)
    assert found.lower < found.price
    assert (found.upper, found.interval[1]) == (None, None)
    assert "estimate" in found.warnings[0]
    assert bsde.load(tmp_path).exercise(0.5, [30.0, 40.0]).tolist() == [True, False]
