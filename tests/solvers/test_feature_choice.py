import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf.core.backend import tf
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.solvers.registry import make_plan
from deepbsde_tf.solvers.stopping.feature_choice import with_features_chosen
from deepbsde_tf.training.settings import Settings
from tests.helpers import FAST, market

BASKET = bsde.BasketPut(strike=100)


def spread(x):
    return tf.reduce_mean(x[:, :40], axis=1) - tf.reduce_mean(x[:, 40:], axis=1)


@pytest.mark.parametrize(
    ("assets", "payoff", "terms", "choices"),
    [
        (20, BASKET, {}, []),
        (80, BASKET, {}, ["pooled"]),
        (80, BASKET, {"average": bsde.Average(dates=2)}, ["pooled"]),
        (80, spread, {}, []),
        (300, spread, {}, ["pooled"]),
        (80, lambda x: tf.reduce_mean(tf.nn.relu(x - 100), axis=1) - 5, {}, []),
        (80, lambda x: tf.reduce_max(x, axis=1) - 100, {}, ["ranking"]),
    ],
)
def test_only_a_large_basket_or_a_huge_payoff_is_pooled(assets, payoff, terms, choices):
    option = bsde.Option(payoff, maturity=1, exercise=2, **terms)
    problem = ResolvedTrade(market(assets=assets), option)
    assert (
        list(with_features_chosen(problem, make_plan(problem, Settings())).feature_choices)
        == choices
    )


@pytest.mark.slow
def test_a_pooled_basket_is_tight_and_can_be_revalued():
    many = market(assets=80, correlation=0.4, rate=0.05)
    found = bsde.price(many, bsde.Option(BASKET, maturity=1, exercise=3), greeks="none", **FAST)
    moved = found.revalue(many.replace(spot=[98] * 80), paths=4096)
    for each in (found, moved):
        assert np.ptp(each.interval) < 0.003 * each.price
    delta = found.hedge(0.0, many.x0).sum()
    assert moved.price - found.price == pytest.approx(-2 * delta, rel=0.2)
