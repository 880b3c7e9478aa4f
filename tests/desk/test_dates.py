from datetime import date

import numpy as np
import pytest
import QuantLib as ql

import deepbsde_tf as bsde
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from tests.helpers import EXAMPLES

PUT = bsde.Put(strike=100)


def days(**terms):
    option = bsde.Option(PUT, **{"valuation_date": date(2026, 12, 21), **terms})
    return np.round(365 * option.dates, 6).tolist()


@pytest.mark.parametrize("maturity", ["1Y", "12M", "21 Dec 2027", "2027-12-21", date(2027, 12, 21)])
def test_every_spelling_of_a_time(maturity):
    assert days(maturity=maturity) == [365]


def test_schedules_follow_the_calendar_and_leave_quantlibs_today_alone():
    before = ql.Settings.instance().evaluationDate
    assert days(maturity="2026-12-29", exercise="daily", calendar="NYSE")[-5:] == [1, 2, 3, 7, 8]
    assert days(maturity="3M", exercise="monthly")[-3:] == [31, 62, 90]
    assert days(maturity="3M", exercise="monthly", calendar="TARGET")[-3:] == [31, 63, 91]
    assert days(maturity="1Y", day_count="ACT/360") == [pytest.approx(365 * 365 / 360)]
    assert days(maturity=3, exercise=date(2027, 12, 21)) == [365, 3 * 365]
    assert ql.Settings.instance().evaluationDate == before


def test_a_spreadsheets_serial_number_is_named():
    with pytest.raises(bsde.InputError, match="2027-12-20"):
        days(maturity=46741)


def test_check_lists_the_dates(run_cli):
    assert "2027-05-19 2027-11-19 2028-05-19" in run_cli("check", EXAMPLES / "autocall.toml")[1]


def test_a_swaption_takes_anniversaries_and_refuses_other_dates():
    today = {"valuation_date": date(2026, 12, 21)}
    curve = bsde.Curve(times=[1, 10], values=[0.03, 0.04])
    market = bsde.LiborMarket(period="1Y", periods=6, discount_curve=curve, volatility=0.2, **today)
    assert np.prod(1 + market.tau[:1] * market.x0[:1]) == pytest.approx(np.exp(0.03))
    payer = bsde.PayerSwaption(strike=0.03)
    anniversary = bsde.Option(payer, maturity="2030-12-21", **today)
    assert ResolvedTrade(market, anniversary).maturity == pytest.approx(4.00274, abs=1e-5)
    with pytest.raises(bsde.InputError, match=r"2029-12-21.*2030-12-21"):
        ResolvedTrade(market, bsde.Option(payer, maturity="2030-06-03", **today))
