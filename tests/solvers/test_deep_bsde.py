"""The backward and forward methods, trained."""

import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf import reference
from deepbsde_tf.core.backend import tf
from experiments.baselines import oracles
from experiments.common.trades import paper_trade
from experiments.research.known_solutions import Wave, true_errors
from tests.helpers import market, put, relative_error

SMALL = {"steps": 16, "iterations": 400, "paths": 2**15}


@pytest.fixture(scope="module")
def european():
    trade = paper_trade("geometric", 5, "european")
    return trade, bsde.price(*trade, method="backward", steps=40, iterations=800, paths=2**16)


def test_backward_matches_the_closed_form(european):
    trade, solution = european
    euler = reference.euler_geometric(*trade, 40)
    assert solution.price == pytest.approx(euler, abs=4 * solution.std_error)
    assert solution.price == pytest.approx(3.31050, rel=0.004)
    assert relative_error(solution.delta, reference.geometric(*trade).delta) < 0.03


def test_training_cuts_the_variance_tenfold_and_finds_z(european):
    trade, solution = european
    untrained = bsde.price(
        *trade, method="backward", greeks="none", steps=10, iterations=0, paths=2**13
    )
    assert solution.variance < untrained.variance / 10
    assert sorted(set(solution.history["steps"])) == [10, 40]
    states = 100 * np.exp(np.random.default_rng(0).normal(0, 0.14, (30, 5)))
    rest = bsde.Option(trade[1].payoff, maturity=0.5)
    deltas = np.array([reference.geometric(market(spot=x), rest).delta for x in states])
    assert relative_error(solution.z(0.5, states), 0.2 * states * deltas) < 0.1
    assert relative_error(solution.hedge(0.5, states), deltas) < 0.1


def test_log_inputs_survive_saving_and_export(european, tmp_path):
    solution, states = european[1], np.linspace(80, 120, 10, dtype="float32").reshape(2, 5)
    solution.save(tmp_path / "run")
    bsde.load(tmp_path / "run").export(tmp_path / "model")
    model = tf.saved_model.load(tmp_path / "model")
    served = model.signatures["serving_default"](time=[0.5, 0.5], state=states)
    assert served["z"].numpy() == pytest.approx(solution.z(0.5, states), rel=1e-4)


def test_backward_and_forward_agree_on_the_basket_call():
    trade = paper_trade("basket", 5, "european")
    backward, forward = (
        bsde.price(*trade, method=m, greeks="none", **SMALL) for m in ("backward", "forward")
    )
    assert forward.price == pytest.approx(backward.price, rel=0.003)
    assert forward.price == pytest.approx(4.63666, rel=0.005)
    assert forward.history["price"][-1] == pytest.approx(4.63666, rel=0.01)
    assert forward.variance == pytest.approx(backward.variance, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trade", "value", "excess"),
    [
        (put(50, rate=-0.012), 5.79508, 0.04),
        (put([0.1, 0.37, 0.371, 1]), 4.33429, 0.04),
        (put(spot=32, volatility=0), 8, 1e-6),
    ],
    ids=["negative rate", "uneven dates", "no volatility"],
)
def test_the_bermudan_price_is_an_upper_bound(trade, value, excess):
    solution = bsde.price(*trade, method="backward", greeks="none", **SMALL | {"steps": 30})
    assert value - 4 * solution.std_error <= solution.price <= value * (1 + excess)
    assert (solution.upper, solution.lower, solution.interval[0]) == (solution.price, None, None)
    assert "upper bound" in solution.warnings[0]


@pytest.mark.slow
@pytest.mark.xla
def test_the_same_seed_gives_the_same_result_in_any_units():
    def run(units, seed):
        option = bsde.Option(bsde.MaxCall(strike=100 * units), maturity=1.0)
        model = market(assets=3, spot=100 * units, rate=0.05, correlation=1)
        settings = SMALL | {"seed": seed, "stepping": "exact", "iterations": 100}
        return bsde.price(model, option, method="backward", **settings)

    first, tiny = run(1, 1), run(1e-4, 1)
    assert first.price == pytest.approx(10.45058, abs=4 * first.std_error)
    assert run(1, 1).to_dict() | {"seconds": 0} == first.to_dict() | {"seconds": 0}
    assert 1e4 * tiny.price == pytest.approx(first.price, rel=1e-4)
    assert 1e8 * tiny.variance == pytest.approx(first.variance, rel=0.05)


@pytest.mark.slow
def test_two_rates_match_finite_differences():
    option = bsde.Option(bsde.Call(strike=100), maturity=1.0, exercise=[0.5])
    linear, dear = (market(dividend=0.05, borrowing_rate=rate) for rate in (0.02, 0.08))
    value = reference.geometric(market(dividend=0.05), option).value
    assert oracles.two_rates(linear, option) == pytest.approx(value, rel=1e-3)
    settings = {"method": "backward", "steps": 64, "iterations": 500, "paths": 2**15}
    solution, nonlinear = bsde.price(dear, option, **settings), oracles.two_rates(dear, option)
    assert nonlinear > 1.3 * value
    assert solution.price == pytest.approx(nonlinear, rel=0.02)
    assert solution.upper is None


@pytest.mark.slow
def test_a_diverged_run_fails_and_says_what_to_change():
    with pytest.raises(bsde.RunError, match=r"diverged.*learning_rate"):
        bsde.solve(bsde.equations.HJBLQ(dim=2), steps=2, iterations=20, learning_rate=1e20)


@pytest.mark.slow
def test_second_theorem_the_loss_is_linear_in_h_and_in_the_error_of_z():
    wave = Wave()

    def variance(n, shift=0.0):
        return true_errors(wave, n, lambda t, x: wave.exact_z(t, x) + shift)["variance"]

    assert np.log(variance(8) / variance(64)) / np.log(8) == pytest.approx(1, abs=0.1)
    excess = [variance(64, shift) - variance(64) for shift in (0.1, 0.2)]
    assert excess[1] / excess[0] == pytest.approx(4, rel=0.1)
