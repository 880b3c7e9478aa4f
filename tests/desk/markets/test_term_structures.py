"""QuantLib's objects, calendars, and markets seen from another day."""

import pickle

import numpy as np
import pytest
import QuantLib as ql

import deepbsde_tf as bsde
from deepbsde_tf.core.backend import tf
from deepbsde_tf.desk.markets.curves import accumulated, forward_rates
from tests.helpers import FAST, market

TODAY, LATER = "2026-12-21", "2027-02-01"
REFERENCE = ql.Date(21, 12, 2026)


def smile():
    volatilities = ql.Matrix([[v, v] for v in (0.36, 0.28, 0.2, 0.18)])
    dates, strikes = [REFERENCE + 182, REFERENCE + 365], [60, 80, 100, 130]
    return ql.BlackVarianceSurface(
        REFERENCE, ql.NullCalendar(), dates, strikes, volatilities, ql.Actual365Fixed()
    )


@pytest.mark.slow
def test_a_smile_is_not_thrown_away():
    assert "LocalVolatility" in market(volatility=smile(), valuation_date=TODAY).caveats()[0]
    local = bsde.LocalVolatility(spot=100, rate=0.02, surface=smile(), valuation_date=TODAY)
    put = bsde.Option(bsde.Put(strike=80), maturity=1)
    assert bsde.price(local, put, greeks="none", **FAST).price == pytest.approx(2.622, rel=0.015)


def test_an_older_structure_has_spent_its_past_variance():
    flat = ql.BlackConstantVol(REFERENCE - 30, ql.NullCalendar(), 0.2, ql.Actual365Fixed())
    model = market(volatility=flat, valuation_date=TODAY)
    assert np.array(model.volatility[0].values) == pytest.approx(0.2)
    assert model.caveats() == []
    assert "counts from its own" in market(volatility=flat).caveats()[0]


def test_business_days_are_those_of_the_calendar():
    curve = {
        "times": ["2028-12-21"],
        "values": [0.14],
        "compounding": "annual",
        "day_count": "BUS/252",
    }
    brazil = {"valuation_date": TODAY, "calendar": "Brazil"}
    rate = forward_rates(market(rate=curve, **brazil).rate)
    assert np.exp(-accumulated(rate, np.array([731 / 365]))[0, 0]) == pytest.approx(
        0.77067, abs=1e-5
    )
    assert "counts business days" in market(rate=curve, valuation_date=TODAY).caveats()[0]
    libor = bsde.LiborMarket(
        period="1Y", periods=2, forward=0.1, volatility=0.2, accrual_day_count="BUS/252", **brazil
    )
    assert 1.14 ** -libor.tau.sum() == pytest.approx(0.77067, abs=1e-5)


def test_a_new_valuation_date_leaves_every_date_where_it_is():
    def stated(day, first):
        times, values = (
            ["2027-01-10", "2027-06-01", "2028-01-01"][first:],
            [0.01, 0.02, 0.03][first:],
        )
        paid = [{"time": "2027-01-15", "amount": 5}, {"time": "2027-03-21", "amount": 1}]
        rows = [(t, k, 0.2) for t in ("2027-01-20", "2027-12-01") for k in (90, 110)]
        keys = {"rate": {"times": times, "values": values}, "dividends": paid, "surface": rows}
        return bsde.LocalVolatility(spot=100, valuation_date=day, **keys)

    assert stated(TODAY, 0).replace(spot=90).valuation_date.isoformat() == TODAY
    assert stated(TODAY, 0).replace(valuation_date=LATER) == stated(LATER, 1)
    by_tenor = market(dividends=[{"time": "3M", "amount": 1}], valuation_date=TODAY)
    assert by_tenor.replace(valuation_date=LATER).dividend_times() * 365 == pytest.approx([48])
    option = bsde.Option(bsde.Put(strike=1), maturity="3M", exercise="1M", valuation_date=TODAY)
    assert option.replace(valuation_date=LATER).dates * 365 == pytest.approx([20, 48])


def test_a_quantlib_calendar_does_not_keep_a_contract_from_pickling():
    option = bsde.Option(
        bsde.Put(strike=1), maturity="3M", valuation_date=TODAY, calendar=ql.TARGET()
    )
    assert pickle.loads(pickle.dumps(option)).replace(rights=1) == option


def test_a_payoff_that_reduces_over_one_asset_can_be_queried():
    option = bsde.Option(lambda x: tf.reduce_max(x, 1) - 100, maturity=1, exercise=2)
    solution = bsde.price(market(), option, greeks="none", **FAST)
    assert solution.value(0.0, 100.0) == pytest.approx(8.916, rel=0.02)
