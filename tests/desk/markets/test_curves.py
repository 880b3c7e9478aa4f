"""Curves, dividends and labelled inputs."""

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import deepbsde_tf as bsde
from deepbsde_tf import reference
from deepbsde_tf.core.backend import tf
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from experiments.common.trades import example
from tests.helpers import FAST, assert_brackets, market

RATES = bsde.Curve(times=[0.5, 1, 2], values=[0.05, 0.04, 0.03])
VOLATILITIES = bsde.Curve(times=[0.5, 2], values=[0.35, 0.25])


def step(model, t, h, xi=0.0):
    t, h, x = (tf.constant(each, "float64") for each in (t, h, model.x0[None]))
    return model.step(t, h, x, xi + 0 * x).numpy()[0]


def test_one_step_crosses_any_knots_exactly():
    model = market(rate=RATES, volatility=VOLATILITIES)
    variance = 0.35**2 * 0.5 + (0.25**2 * 2 - 0.35**2 * 0.5) * (3 - 0.5) / 1.5
    interest = 0.06 + (0.06 - 0.04)  # the last forward rate goes on
    assert step(model, 0, 3, 1.0) == pytest.approx(
        100 * np.exp(interest - variance / 2 + variance**0.5)
    )


def test_dividends_drop_the_named_asset_at_their_time_and_never_below_zero():
    paid = [{"time": 0.5, "amount": 30}, {"time": 0.5, "fraction": "10%", "asset": "B"}]
    model = market(names=["A", "B"], spot=[20, 100], volatility=0, rate=0, dividends=paid)
    assert step(model, 0, 0.5) == pytest.approx([0, 60])
    assert step(model, 0.5, 0.5) == pytest.approx([20, 100])


def test_a_falling_total_variance_is_refused_with_both_times():
    with pytest.raises(bsde.InputError, match=r"from time 1 to 2"):
        market(volatility={"times": [1, 2], "values": [0.4, 0.2]})


def test_a_quantlib_term_structure_is_a_curve():
    today = ql.Date(1, 1, 2030)
    structure = ql.DiscountCurve(
        [today, today + 365, today + 1095], [1, 0.96, 0.9], ql.Actual365Fixed()
    )
    grown = step(market(rate=structure, volatility=0), 0, 2)
    assert grown == pytest.approx(100 / structure.discount(2.0))


@pytest.mark.slow
@pytest.mark.xla
def test_a_bermudan_put_on_curves_with_cash_dividends(tmp_path):
    solution = bsde.price(*example("curves_and_dividends"), out=tmp_path, greeks="none", **FAST)
    assert_brackets(solution, 12.98873, width=0.003)
    assert len(solution.times) == 5
    assert bsde.load(tmp_path).value(1.0, 90.0) == solution.value(1.0, 90.0)


@pytest.mark.slow
def test_vega_and_rho_are_for_parallel_shifts():
    option = bsde.Option(bsde.Call(strike=100), maturity=2)
    curved = bsde.price(
        market(rate=RATES, volatility=VOLATILITIES), option, method="lsm", paths=2**18
    )
    flat = reference.geometric(market(rate=0.03, volatility=0.25), option)
    assert curved.vega == pytest.approx(flat.vega, abs=4 * curved.vega_std_error[0])
    assert curved.rho == pytest.approx(flat.rho, abs=4 * curved.rho_std_error)


def test_pandas_objects_are_matched_by_label():
    spots = pd.Series({"A": 10.0, "B": 20.0, "C": 30.0})
    order = ["C", "A", "B"]
    matrix = pd.DataFrame([[1, 0.1, 0.2], [0.1, 1, 0.9], [0.2, 0.9, 1]], order, order)
    model = market(spot=spots, volatility=(spots / 100)[order], correlation=matrix)
    assert (model.volatility, model.correlation[0]) == ((0.1, 0.2, 0.3), (1, 0.9, 0.1))
    option = bsde.Option(bsde.BasketPut(strike=1, weights=spots[order]), maturity=1)
    assert ResolvedTrade(model, option).option.payoff.weights == (10, 20, 30)
    with pytest.raises(bsde.InputError, match="'C'"):
        market(spot=spots, volatility=(spots / 100).rename({"C": "D"}))


@pytest.mark.slow
def test_a_real_500_percent():
    model = market(spot=105, volatility="500%", rate=0.0125)
    option = bsde.Option(bsde.Call(strike=100), maturity="30D")
    assert_brackets(bsde.price(model, option, greeks="none", **FAST), 56.5136, width=0.005)
