"""Continuous averages and lookbacks, and window and double barriers."""

from datetime import date

import numpy as np
import pytest
from scipy.stats import norm

import deepbsde_tf as bsde
from experiments.desk.games_and_jumps import TRADES
from tests.helpers import market

QUICK = {"paths": 2**16, "greeks": "none"}
CALL = bsde.Call(strike=100)


def assert_holds(found, exact, width=0.04):
    low, high = found.interval
    assert low - 2 * found.std_error <= exact <= high + 2 * found.std_error
    assert high - low < width * exact


@pytest.mark.parametrize("name", [k for k in TRADES if "Continuous" in k or "barrier" in k])
def test_each_clause_has_its_known_value_and_survives_saving(name, tmp_path):
    make, exact = TRADES[name]
    found = bsde.price(*make(), **QUICK, out=tmp_path / "run")
    assert_holds(found, exact)
    assert bsde.load(tmp_path / "run").price == found.price


@pytest.mark.parametrize(("start", "past"), [(None, ()), (-0.5, [90.0])])
def test_a_continuous_geometric_mean_is_lognormal_with_or_without_a_past(start, past):
    share = 1 / (1 - (start or 0))
    centre = share * np.log(100) + (1 - share) * np.log(90)  # The log price has no drift here.
    spread = share * 0.2 / 3**0.5
    d = (centre - np.log(100)) / spread
    exact = np.exp(centre + spread**2 / 2) * norm.cdf(d + spread) - 100 * norm.cdf(d)
    average = {"kind": "geometric", "dates": "continuous", "past": past}
    option = bsde.Option(CALL, maturity=1, start=start, average=average)
    assert_holds(bsde.price(market(), option, **QUICK), np.exp(-0.02) * exact)


def test_a_double_knock_in_and_knock_out_add_up_to_the_plain_option():
    plain = bsde.Option(CALL, maturity=1)
    barrier = {"level": [85, 125], "dates": 12, "start": 0.2, "end": 0.8}
    both = [
        bsde.price(market(), plain.replace(barrier=barrier | {"kind": kind}), **QUICK)
        for kind in ("double-in", "double-out")
    ]
    exact = bsde.reference.geometric(market(), plain).value
    assert sum(each.price for each in both) == pytest.approx(exact, rel=0.002)
    assert min(each.price for each in both) > 0.25 * exact


def test_a_window_keeps_the_dates_between_its_ends():
    barrier = {"kind": "up-and-out", "level": 120, "dates": "1M"}
    window = {"start": date(2027, 3, 1), "end": date(2027, 6, 20)}
    keys = {"maturity": date(2028, 1, 4), "valuation_date": date(2027, 1, 4)}
    option = bsde.Option(CALL, barrier=barrier | window, **keys)
    assert np.multiply(option.barrier.dates, 365) == pytest.approx([59, 90, 120, 151])


def test_a_price_beyond_a_barrier_that_has_not_begun_touches_nothing():
    barrier = {"kind": "down-and-out", "level": 105, "dates": "continuous", "start": 0.5}
    assert bsde.price(market(), bsde.Option(CALL, maturity=1, barrier=barrier), **QUICK).price > 3


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"barrier": {"kind": "double-out", "level": 120, "dates": 4}}, "two levels"),
        ({"barrier": {"kind": "up-and-out", "level": [80, 120], "dates": 4}}, "one level"),
        ({"barrier": {"kind": "double-in", "level": [120, 80], "dates": 4}}, "lower level"),
        ({"barrier": {"kind": "up-and-in", "level": 120, "dates": 4, "end": 2}}, "after maturity"),
        ({"barrier": {"kind": "up-and-in", "level": 120, "dates": 2, "end": 0.2}}, "none of its"),
        ({"average": {"dates": "continuous"}, "start": -0.5}, "past: is needed"),
        ({"average": {"dates": "continuous", "past": [99]}}, "one number"),
    ],
)
def test_a_clause_that_cannot_be_meant_is_refused(keys, cause):
    with pytest.raises(bsde.InputError, match=cause):
        bsde.Option(CALL, maturity=1, **keys)
