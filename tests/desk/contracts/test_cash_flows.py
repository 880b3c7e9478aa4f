"""Contracts on hand-made paths."""

import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf.core.backend import tf
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from tests.helpers import market


def payments(terms, *prices):
    """What each date pays on a path with these prices, if nobody uses a right before maturity."""
    prices = np.array(prices, float).reshape(len(prices), -1)
    problem = ResolvedTrade(market(assets=prices.shape[1]), terms)
    times = np.union1d(problem.key_dates, problem.observed)
    table, state, paid = problem.terms_on(times[times > 0]), tf.constant(problem.x0[None]), []
    for index, x in enumerate(prices):
        date = {name: tf.constant(values[index]) for name, values in table.items()}
        state = tf.concat([x[None], state[:, len(x) :]], axis=1)
        state, outcome = problem.walk.observe(date, state)
        paid.append(0.0 if outcome.cash is None else float(outcome.cash[0]))
        if outcome.ends is not None and outcome.ends[0] > 0:
            return paid
    final = "redemption" if isinstance(terms, bsde.Note) else "exercise_value"
    paid[-1] += max(float(problem.walk.amount(final, date, state)[0]), 0)
    return paid


@pytest.mark.parametrize(
    ("terms", "prices", "paid"),
    [
        ({}, [100, 50, 100, 80], [2, 2, 2, 82]),
        ({"strike": 0.8}, [100, 100, 100, 60], [2, 2, 2, 77]),
        ({"barrier": 0.6}, [100, 50, 100, 80], [2, 2, 2, 102]),
        ({"barrier": 0.6, "barrier_dates": 4}, [100, 60, 100, 80], [2, 2, 2, 82]),
        ({"barrier": 0.6, "barrier_dates": 4}, [100, 50, 100, 120], [2, 2, 2, 102]),
        ({"barrier": 0.6, "barrier_touched": True}, [100, 100, 100, 80], [2, 2, 2, 82]),
        ({"coupon_barrier": 0.7}, [70, 69, 69, 100], [2, 0, 0, 102]),
        ({"coupon_barrier": 0.7, "memory": True}, [60, 60, 70, 50], [0, 0, 6, 50]),
        ({"coupon_barrier": 0.7, "memory": True, "missed_coupons": 2}, [80] * 4, [6, 2, 2, 82]),
        ({"autocall": 1}, [99, 100, 100, 100], [2, 102]),
        ({"autocall": [1.1, 1, 0.9]}, [105, 95, 95, 100], [2, 2, 102]),
        ({"autocall": 1, "lockout": 0.75}, [120, 120, 120, 120], [2, 2, 102]),
        ({"initial": 200, "notional": 1000}, [100, 100, 100, 100], [20, 20, 20, 520]),
        ({"underlying": "worst"}, [[100, 100]] * 3 + [[60, 90]], [2, 2, 2, 62]),
        ({"underlying": "best"}, [[100, 100]] * 3 + [[60, 90]], [2, 2, 2, 92]),
        ({"underlying": "basket"}, [[100, 100]] * 3 + [[60, 90]], [2, 2, 2, 77]),
    ],
)
def test_a_notes_payments(terms, prices, paid):
    note = bsde.Note(maturity=1, coupon=0.08, coupon_dates=4, **terms)
    assert payments(note, *prices) == pytest.approx(paid)


@pytest.mark.parametrize(
    ("clauses", "paid"),
    [
        ({"barrier": {"kind": "up-and-out", "level": 160}}, 0),
        ({"barrier": {"kind": "up-and-out", "level": 161}}, 20),
        ({"barrier": {"kind": "down-and-in", "level": 90}}, 20),
        ({"barrier": {"kind": "down-and-in", "level": 89}}, 0),
        ({"average": {"kind": "arithmetic"}}, 70 / 3),
        ({"average": {"kind": "geometric"}}, 20),
        ({"average": {"kind": "maximum"}}, 60),
        ({"average": {"kind": "minimum"}}, 0),
        ({"average": {"past": [130]}}, 25),
        ({"average": {"past": [130]}, "barrier": {"kind": "up-and-in", "level": 150}}, 25),
    ],
)
def test_an_options_clauses(clauses, paid):
    option = bsde.Option(bsde.Call(strike=100), maturity=1, exercise=3, **clauses)
    assert sum(payments(option, 90, 160, 120)) == pytest.approx(paid)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"barrier": 70}, r"barrier: 70 .*0\.7"),
        ({"autocall": [100, 95, 90]}, "autocall.*100"),
        ({"autocall": [1, 0.9]}, "2 levels for 3 call dates"),
        ({"missed_coupons": 1}, "without memory = true"),
        ({"barrier_dates": 12}, "without a barrier"),
        ({"call_dates": [0.5]}, "without an autocall"),
        ({"issuer_call": True, "call_dates": [2]}, "call_dates: 2"),
    ],
)
def test_terms_that_cannot_be_meant_are_refused(terms, message):
    with pytest.raises(bsde.InputError, match=message):
        bsde.Note(maturity=1, coupon=0.08, coupon_dates=4, **terms)
