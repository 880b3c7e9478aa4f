"""Scenarios on a day when the spot decides a payment."""

import math

import pytest

import deepbsde_tf as bsde

MARKET = bsde.BlackScholes(spot=98, volatility=0.25, rate=0.03)
DAYS = {"start": "2025-12-15", "valuation_date": "2026-06-15", "initial": 100}
DATES = ["2026-06-15", "2026-12-15"]
COUPON = 8 * 182 / 365


def note(**terms):
    return bsde.Note(**DAYS, maturity=DATES[-1], coupon=0.08, coupon_dates=DATES, **terms)


def script():
    event = {"dates": DATES, "do": "if worst >= 1:\n    pay(104)\n    end()"}
    return bsde.Script(**DAYS, maturity=DATES[-1], event=[event, {"do": "pay(100 * worst)"}])


def knock_out(dates):
    barrier = bsde.Barrier(kind="up-and-out", level=100, dates=dates, rebate=3)
    return bsde.Option(bsde.Put(strike=100), maturity=0.25, barrier=barrier)


def cells(terms, spot, shifted):
    run = bsde.price(MARKET.replace(spot=spot), terms, greeks="none", paths=4096)
    return run.scenarios(spot=[0, shifted / spot - 1])


@pytest.mark.parametrize("way", [1, -1], ids=["there", "back"])
@pytest.mark.parametrize(
    ("terms", "spot", "more_cash"),
    [
        pytest.param(note(autocall=1.0), 103, 100, id="autocall"),
        pytest.param(note(coupon_barrier=0.9), 88, -COUPON, id="missed coupon"),
        pytest.param(script(), 103, 104, id="script"),
        pytest.param(knock_out([0, 0.25]), 103, 3, id="rebate"),
    ],
)
def test_the_change_includes_what_a_shift_pays_today(terms, spot, more_cash, way):
    base, cell = cells(terms, *(98, spot)[::way])
    assert base["change"] == 0
    assert cell["change"] == pytest.approx(cell["price"] - base["price"] + way * more_cash)
    assert f"includes {way * more_cash:+.6g} in what is paid today" in cell["warnings"][-1]


def test_a_continuous_barrier_pays_its_rebate_once_and_no_shift_undoes_a_touch():
    base, cell = cells(knock_out("continuous"), 98, 103)
    assert cell["change"] == pytest.approx(3 - base["price"])
    _, cell = cells(knock_out("continuous"), 103, 98)
    assert (cell["price"], cell["change"]) == (0, 0)


def test_a_call_that_is_paid_later_is_in_the_price_and_counts_once():
    base, cell = cells(note(autocall=1.0, payment_lag=2), 98, 103)
    assert cell["price"] == pytest.approx((100 + COUPON) * math.exp(-0.03 * 2 / 365))
    assert cell["change"] == pytest.approx(cell["price"] - base["price"])
