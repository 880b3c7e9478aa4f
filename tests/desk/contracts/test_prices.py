"""Contracts, priced."""

import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf import reference
from deepbsde_tf.core.backend import tf
from deepbsde_tf.desk.risk.repricing import repricing
from experiments.desk.term_sheets import one_asset
from tests.helpers import FAST, assert_brackets, market, put

CONTRACTS = one_asset()
PLAIN = FAST | {"greeks": "none"}


@pytest.mark.slow
@pytest.mark.xla
@pytest.mark.parametrize("name", ["up-and-out call", "put with 3 rights", "callable note"])
def test_both_bounds_hold_the_value(name):
    model, terms, value = CONTRACTS[name]
    solution = bsde.price(model, terms, **PLAIN | {"iterations": 120})
    assert_brackets(solution, value, width=0.015)
    assert solution.end_probability.sum() == pytest.approx(1, abs=1e-5)
    assert 0 < solution.expected_life < terms.maturity


@pytest.mark.slow
@pytest.mark.xla
def test_an_autocall_has_greeks_across_its_jumps_and_can_be_stored_served_and_drawn(tmp_path):
    model, note, value = CONTRACTS["autocall"]
    solution = bsde.price(model, note, out=tmp_path / "run", **FAST | {"paths": 2**15})
    assert_brackets(solution, value, width=0.003)
    assert solution.delta[0] == pytest.approx(0.28890, abs=4 * solution.delta_std_error[0] + 0.002)
    assert solution.vega[0] == pytest.approx(-42.389, abs=4 * solution.vega_std_error[0] + 0.3)
    first_call = reference.geometric(model, bsde.Option(bsde.Call(strike=100), maturity=0.25))
    chance = (100 * first_call.delta[0] - first_call.value) / 100 * np.exp(0.03 * 0.25)
    assert solution.end_probability[0] == pytest.approx(chance, abs=0.012)
    assert solution.expected_life == pytest.approx(
        solution.end_dates @ solution.end_probability, rel=1e-4
    )
    states = [[80.0, 0, 0], [80.0, 0, 4]]  # the price, the barrier's flag, the coupons owed
    values = bsde.load(tmp_path / "run").value(1.0, states)
    assert values.tolist() == solution.value(1.0, states).tolist()
    solution.export(tmp_path / "model")
    serve = tf.saved_model.load(tmp_path / "model").signatures["serving_default"]
    assert serve(time=[1.0, 1.0], state=states)["value"].numpy() == pytest.approx(values, rel=1e-4)
    assert "Probability of ending" in [axes.get_title() for axes in solution.plot().axes]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["callable note", "put with 3 rights"])
def test_an_untrained_network_still_brackets_the_truth(name):
    model, terms, value = CONTRACTS[name]
    low, high = bsde.price(model, terms, iterations=0, paths=4096, greeks="none").interval
    assert low < value < high


@pytest.mark.slow
def test_lsm_errs_against_the_issuer_and_a_call_never_raises_a_notes_value():
    model, note, value = CONTRACTS["callable note"]
    settings = {"method": "lsm", "steps": 4, "paths": 2**16, "greeks": "none"}
    called = bsde.price(model, note, **settings)
    assert (called.lower, called.upper) == (None, called.price)
    assert value - 4 * called.std_error < called.price < 1.003 * value
    held = note.replace(issuer_call=False, call_dates=None)
    assert called.price < bsde.price(model, held, **settings).price


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lsm", "backward"])
def test_in_plus_out_is_the_european_on_the_same_paths(method):
    def price(kind, level):
        barrier = bsde.Barrier(kind=kind, level=level, dates=6)
        option = bsde.Option(bsde.Put(strike=100), maturity=1, barrier=barrier)
        settings = {"steps": 2, "iterations": 0, "paths": 2**14, "stepping": "exact"}
        return bsde.price(market(), option, method=method, greeks="none", **settings)

    knocked_in, knocked_out, plain = (
        price("down-and-in", 85),
        price("down-and-out", 85),
        price("down-and-out", 5),
    )
    assert knocked_in.price + knocked_out.price == pytest.approx(plain.price, rel=1e-5)
    assert plain.price == pytest.approx(6.93590, abs=4 * plain.std_error)
    assert min(knocked_in.price, knocked_out.price) > 0.5


@pytest.mark.slow
def test_one_right_is_the_plain_option_and_all_rights_are_the_europeans():
    model, option = put([0.3, 0.6])
    one, stated, every = (
        bsde.price(model, each, **PLAIN)
        for each in (option, option.replace(rights=1), option.replace(rights=3))
    )
    assert one.price == stated.price
    europeans = [
        reference.geometric(model, bsde.Option(option.payoff, maturity=t)).value
        for t in option.dates
    ]
    assert_brackets(every, sum(europeans), width=0.005)
    assert (
        every.value(0.3, [36.0, 2]) > every.value(0.3, [36.0, 1]) > every.value(0.3, [36.0, 0]) == 0
    )


@pytest.mark.slow
@pytest.mark.xla
def test_a_geometric_average_matches_its_formula():
    average = bsde.Average(kind="geometric", dates=8)
    option = bsde.Option(bsde.Call(strike=100), maturity=1, average=average)
    times = np.arange(1, 9) / 8
    variance = 0.04 * np.minimum.outer(times, times).mean()  # the logarithm's mean is 0
    twin = market(volatility=variance**0.5, dividend=0.02 - variance / 2)
    exact = reference.geometric(twin, option.replace(average=None))
    solution = bsde.price(market(), option, **FAST)
    assert_brackets(solution, exact.value, width=0.005)
    assert solution.delta == pytest.approx(exact.delta, abs=4 * solution.delta_std_error[0])


@pytest.mark.parametrize(
    ("method", "name", "reason"),
    [
        ("backward", "callable note", "an issuer's call"),
        ("backward", "put with 3 rights", "several rights"),
        ("forward", "callable note", "value of waiting"),
    ],
)
def test_a_method_refuses_what_it_cannot_soundly_price(method, name, reason):
    with pytest.raises(bsde.InputError, match=reason):
        bsde.price(*CONTRACTS[name][:2], method=method)


class ForwardStart(bsde.Contract):
    """A call that is struck at the money after half a year."""

    maturity, payment_dates, memory = 1.0, (0.5,), (100.0,)

    def __init__(self, share=1.0):
        self.share = share

    def observe(self, date, x, memory):
        return bsde.Outcome(memory=x)

    def redemption(self, date, x, memory):
        return self.share * tf.nn.relu(x[:, 0] - memory[:, 0])


def test_a_users_contract_is_priced_and_known_again(tmp_path):
    solution = bsde.price(market(), ForwardStart(), out=tmp_path, **FAST)
    exact = reference.geometric(market(), bsde.Option(bsde.Call(strike=100), maturity=0.5))
    assert_brackets(solution, exact.value, width=0.01)
    assert solution.vega == pytest.approx(exact.vega, abs=4 * solution.vega_std_error[0])
    assert bsde.load(tmp_path, contract=ForwardStart()).price == solution.price
    with pytest.raises(bsde.InputError, match="other answers"):
        bsde.load(tmp_path, contract=ForwardStart(1.01))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("payoff", "method"),
    [
        (bsde.Put(strike=100), "bracket"),
        (lambda x: 100 - x[:, 0], "bracket"),
        (lambda x: 100 - x[:, 0] + 0.01 * tf.cast(x[:, 0] > 55, x.dtype), "lsm"),
    ],
    ids=["kernel", "own code", "own code that jumps"],
)
def test_a_right_that_is_used_today_counts_in_the_greeks_and_in_other_markets(payoff, method):
    """So far in the money, the two rights go today and at 0.5, and never at 0.5 and 1."""
    model = market(spot=50, rate=0.2, volatility=0.1)
    option = bsde.Option(payoff, maturity=1, exercise=2, rights=2)
    training = {"iterations": 30} if method == "bracket" else {}
    found = bsde.price(model, option, method=method, paths=4096, greeks="delta,rho", **training)
    later = 100 * np.exp(-0.1)
    assert found.exercise_probability == pytest.approx([1, 1, 0])
    assert (found.price, *found.delta, found.rho) == pytest.approx([later, -2, -later / 2], 0.01)
    if isinstance(payoff, bsde.Put):
        with repricing(found._record, 1e7) as price_in:
            assert price_in(model.replace(spot=51)).mean() == pytest.approx(later - 2, 0.001)
