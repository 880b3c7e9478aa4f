import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf import reference
from experiments.baselines import oracles
from experiments.common.trades import paper_trade, random_geometric
from tests.helpers import market, put


@pytest.mark.parametrize(
    ("d", "european", "bermudan"),
    [(1, 6.93590, 7.08619), (5, 3.31050, 3.34546), (20, 1.70093, 1.71216), (100, 0.77239, 0.77595)],
)
def test_geometric_put_has_the_known_values(d, european, bermudan):
    for style, value in {"european": european, "bermudan": bermudan}.items():
        found = reference.geometric(*paper_trade("geometric", d, style)).value
        assert found == pytest.approx(value, abs=1e-5)


@pytest.mark.parametrize(
    ("exercise", "value"), [(50, 4.47781), ([0.98, 1], 3.86838), ([0.1, 0.37, 0.371, 1], 4.33429)]
)
def test_put_has_the_known_values(exercise, value):
    assert reference.geometric(*put(exercise)).value == pytest.approx(value, abs=1e-5)


@pytest.mark.parametrize("payoff", [bsde.Put(strike=105), bsde.Call(strike=95)])
def test_bermudan_value_and_delta_agree_with_quantlib(payoff):
    trade = market(rate=0.05, dividend=0.07), bsde.Option(payoff, maturity=2, exercise=[0.25, 1.5])
    exact, (value, delta) = reference.geometric(*trade), oracles.bermudan(*trade)
    assert exact.value == pytest.approx(value, abs=2e-4)
    assert exact.delta[0] == pytest.approx(delta, abs=1e-4)


def test_greeks_are_the_derivatives_of_the_value():
    unlike, option = random_geometric(0)
    exact, first = reference.geometric(unlike, option), np.eye(unlike.assets)[0]

    def difference(field, step, of="value"):
        moved = [{**dict(unlike), field: getattr(unlike, field) + s * step} for s in (1, -1)]
        up, down = (getattr(reference.geometric(bsde.BlackScholes(**m), option), of) for m in moved)
        return (up - down) / (2 * np.max(step))

    assert exact.delta[0] == pytest.approx(difference("spot", 0.1 * first), rel=1e-3)
    assert exact.vega[0] == pytest.approx(difference("volatility", 1e-3 * first), rel=1e-3)
    assert exact.rho == pytest.approx(difference("rate", 1e-4), rel=1e-3)
    assert exact.gamma[0] == pytest.approx(difference("spot", first, "delta"), rel=1e-2)


@pytest.mark.parametrize(("n", "value"), [(2, 1.74156), (10, 1.70863), (200, 1.70131)])
def test_euler_expectation_has_the_known_values(n, value):
    found = reference.euler_geometric(*paper_trade("geometric", 20, "european"), n)
    assert found == pytest.approx(value, abs=2e-5)


def test_sobol_basket_has_the_known_value_and_agrees_with_quantlib():
    value, error = reference.european_basket(*paper_trade("basket", 20, "european"), points=2**14)
    assert value == pytest.approx(2.94514, abs=4 * error + 5e-5)
    assert error < 3e-4
    unlike = market(spot=[90, 100, 120], volatility=[0.1, 0.3, 0.2], correlation=0.4)
    option = bsde.Option(bsde.BasketPut(strike=60, weights=[0.5, 0.7, -0.4]), maturity=1.0)
    value, _ = reference.european_basket(unlike, option)
    assert value == pytest.approx(oracles.european_basket(unlike, option), rel=2e-4)
