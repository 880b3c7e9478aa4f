"""Notes as issuers state them: their tables, their past, their cash flows and their quotes."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

import deepbsde_tf as bsde
from deepbsde_tf import reference
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from experiments.desk import issued_notes
from tests.desk.contracts.plain_note import drawn_path, drawn_terms, plain_payments
from tests.desk.contracts.test_cash_flows import payments
from tests.helpers import FAST, assert_brackets, market

SMALL = FAST | {"iterations": 100, "greeks": "none"}
HALF_YEARS = [date(2026, 12, 3), date(2027, 6, 3), date(2027, 12, 3), date(2028, 6, 5)]
AUTOCALL = {
    "start": date(2026, 6, 3),
    "maturity": HALF_YEARS[-1],
    "coupon_dates": HALF_YEARS,
    "coupon_amount": 4.6,
    "coupon_barrier": 0.65,
    "autocall": 1,
    "barrier": 0.65,
    "memory": True,
    "payment_lag": 3,
    "calendar": "NYSE",
}


def on(day, closes, **changes):
    fixings = dict(zip([AUTOCALL["start"], *HALF_YEARS], closes, strict=False))
    return bsde.Note(**AUTOCALL | changes, valuation_date=day, fixings=fixings)


@pytest.mark.parametrize("seed", range(40))
def test_payments_agree_with_a_plain_reading_of_random_terms(seed):
    random = np.random.default_rng(seed)
    terms, path = drawn_terms(random), drawn_path(random)
    expected = plain_payments(terms, path)
    note = bsde.Note(**terms)
    problem = ResolvedTrade(market(assets=2), note)
    looks = np.round(np.union1d(problem.key_dates, problem.observed) * 12).astype(int)
    found = dict(zip(looks, payments(note, *path[looks]), strict=False))
    assert [found.get(month, 0) for month in range(13)] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("terms", "coupons"),
    [
        ({"coupon": 0.075, "coupon_day_count": "30/360"}, [3.75, 3.75]),
        ({"coupon": 0.073}, [3.66, 3.64]),
        ({"coupon_amount": [1, 2]}, [1, 2]),
    ],
)
def test_a_running_notes_coupons_count_from_its_start(terms, coupons):
    dates = {"start": "2026-06-03", "maturity": "1Y", "coupon_dates": "6M"}
    note = bsde.Note(**dates, **terms, initial=100, valuation_date="2026-11-03")
    assert note.schedule.coupon == pytest.approx(coupons)


def test_a_tenor_invents_no_period_just_after_the_start():
    terms = {"maturity": "2028-06-05", "coupon_dates": "6M", "coupon": 0.092}
    trade = ResolvedTrade(market(), bsde.Note(**terms, valuation_date="2026-06-04"))
    assert len(trade.contract.payment_dates) == 4
    assert "left out" in trade.caveats()[0]


def test_owed_coupons_are_whole_ones_and_show_that_the_next_is_too():
    terms = {"coupon": 0.08, "coupon_dates": [0.01, 0.26, 0.51], "coupon_barrier": 0.9}
    note = bsde.Note(maturity=0.51, **terms, memory=True, missed_coupons=3, initial=110)
    assert note.schedule.coupon == pytest.approx([2, 2, 2])
    assert ResolvedTrade(market(), note).contract.memory == pytest.approx([6])


@pytest.mark.slow
def test_a_put_that_is_revalued_on_its_own_date_may_be_exercised():
    def put(today):
        terms = {"maturity": "2027-12-21", "exercise": "6M", "valuation_date": today}
        return bsde.Option(bsde.Put(strike=100), **terms)

    run = bsde.price(market(rate=0.06), put("2026-12-21"), **SMALL)
    assert run.revalue(market(rate=0.06, spot=70), put("2027-06-21")).price == pytest.approx(30)


def test_the_lockout_counts_from_the_start_and_names_the_calls_that_it_removes():
    note = on(date(2026, 11, 3), [100], lockout="1Y")
    assert note.schedule.autocall == (0, 1, 1, 0)
    assert "2026-12-03" in ResolvedTrade(market(), note).caveats()[0]


def test_payments_skip_the_holidays_of_joined_calendars():
    def paid(calendar):
        note = bsde.Note(
            maturity="2027-03-25", payment_lag=1, valuation_date="2027-01-04", calendar=calendar
        )
        return date(2027, 1, 4) + timedelta(round(365 * note.schedule.payment[0]))

    assert (paid("NYSE"), paid("NYSE+TARGET")) == (date(2027, 3, 29), date(2027, 3, 30))


def test_a_call_between_coupons_pays_the_accrued_part_if_told_to():
    terms = {"maturity": 1, "coupon": 0.1, "coupon_dates": 2, "call_dates": [0.4]}
    note = bsde.Note(**terms, issuer_call=True, call_accrued=True)
    assert note.schedule.call_amount[0] == pytest.approx(104)
    note = bsde.Note(**terms, issuer_call=True, call_accrued=False)
    assert note.schedule.call_amount[0] == 100


def test_fixings_give_the_initial_price_and_the_coupons_owed():
    closes = pd.Series([200.0, 120.0, 125.0], pd.to_datetime([AUTOCALL["start"], *HALF_YEARS[:2]]))
    note = bsde.Note(**AUTOCALL, valuation_date="2027-07-01", fixings=closes)
    contract = ResolvedTrade(market(spot=150), note).contract
    assert (list(contract.initial), contract.memory) == ([200], pytest.approx([0, 9.2]))


def test_a_called_note_says_when_and_for_how_much():
    unpaid, paid = (
        bsde.price(market(rate=0.0365), on(day, [100, 60, 101]), **SMALL)
        for day in (date(2027, 6, 4), date(2027, 7, 1))
    )
    assert (unpaid.price, paid.price) == pytest.approx((109.2 * np.exp(-4e-4), 0))
    assert "called on 2027-06-03, for 109.2" in paid.warnings[0]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: on(date(2027, 7, 1), [100, 90]), "needed on 2027-06-03"),
        (lambda: bsde.Note(maturity=1, initial=15.28, barrier=9.932), "write 0.65"),
        (lambda: bsde.Note(maturity=1, coupon=0.1, coupon_amount=2), "contradicts coupon"),
        (lambda: bsde.Note(maturity=1, cap=0.3), "without a participation"),
        (lambda: bsde.Note(maturity=1, buffer=0.1, redemption=[[0, 1]]), "whole profile"),
        (lambda: bsde.Note(schedule={"observation": [1, 0.5, 2]}), "row 2"),
        (lambda: bsde.Note(maturity=1, call_dates=[0.5], autocall=1, call_amount=1.07), "107"),
    ],
)
def test_bad_terms_are_named_with_their_fix(build, message):
    with pytest.raises(bsde.InputError, match=message):
        ResolvedTrade(market(), build())


def test_a_file_with_tables_reads_back_from_what_check_prints(run_cli, tmp_path):
    (tmp_path / "dates.csv").write_text(
        "Observation,Payment,Coupon,Coupon barrier,Autocall\n"
        "2026-12-03,2026-12-08,4.6,65%,\n2027-06-03,2027-06-08,4.6,60%,100%\n"
        "2027-12-03,2027-12-08,4.6,60%,\n"
    )
    (tmp_path / "closes.csv").write_text("Date,Close\n2026-06-03,200\n2026-12-03,120\n")
    (tmp_path / "note.toml").write_text(
        "valuation_date = 2027-01-04\n[market]\nspot = 150\nvolatility = 0.2\nrate = 0.03\n"
        '[note]\nstart = 2026-06-03\nschedule = "dates.csv"\nfixings = "closes.csv"\n'
        "memory = true\n"
    )
    status, printed, _ = run_cli("check", tmp_path / "note.toml")
    assert status == 0
    assert "2027-06-03  2027-06-08" in printed
    (tmp_path / "again.toml").write_text(printed)
    again = run_cli("check", tmp_path / "again.toml")[1]
    assert again.split("[_comment")[0] == printed.split("[_comment")[0]


@pytest.mark.slow
@pytest.mark.xla
def test_a_running_note_holds_its_exact_value_and_its_cash_flows_add_up_to_it():
    build, exact = issued_notes.EXACT["Running, paid late, with a credit spread"]
    solution = bsde.price(*build(), **SMALL)
    assert_brackets(solution, exact, 3e-3)
    flows = solution.cash_flows()
    assert [row.date for row in flows] == ["2026-12-08", "2027-06-08", "2027-12-08", "2028-06-08"]
    assert sum(row.present_value for row in flows) == pytest.approx(solution.price)
    growth = np.exp(0.047 * np.array([row.time for row in flows]))
    amounts = [row.expected_amount for row in flows]
    assert amounts == pytest.approx(growth * [row.present_value for row in flows], rel=1e-4)


@pytest.mark.slow
@pytest.mark.xla
@pytest.mark.parametrize("case", ["Express", "Quanto autocall", "Continuous barrier"])
def test_other_kinds_hold_their_exact_values(case):
    build, exact = issued_notes.EXACT[case]
    low, high = bsde.price(*build(), **SMALL).interval
    assert low - (high - low) / 2 < exact < high + (high - low) / 2
    assert high - low < 0.006 * exact


@pytest.mark.slow
def test_a_later_day_is_worth_the_first_days_remaining_cash_flows():
    """With no volatility to speak of, the path is the forward, and so are the fixings."""
    rate, later = 0.03, date(2027, 7, 1)

    def forward(day):
        return 100 * np.exp(-0.27 * (day - AUTOCALL["start"]).days / 365)

    def priced(day):
        model = market(spot=forward(day), rate=rate, dividend=0.3, volatility=1e-4)
        closes = [forward(each) for each in [AUTOCALL["start"], *HALF_YEARS]]
        return bsde.price(model, on(day, closes), **SMALL | {"iterations": 10})

    flows, elapsed = priced(AUTOCALL["start"]).cash_flows(), (later - AUTOCALL["start"]).days / 365
    remaining = sum(row.present_value for row in flows if row.time > elapsed)
    assert remaining > 50
    assert priced(later).price == pytest.approx(remaining * np.exp(rate * elapsed), rel=1e-4)


@pytest.mark.slow
def test_a_still_exchange_rate_under_equal_rates_is_no_quanto():
    note, quanto = bsde.Note(maturity=1, buffer=0.1), {"fx_volatility": 0, "fx_correlation": -0.5}
    plain, same, other = (
        bsde.price(market(quanto=rate and quanto | {"rate": rate}), note, **SMALL).price
        for rate in (None, 0.02, 0.06)
    )
    assert same == pytest.approx(plain, rel=1e-5)
    assert other > plain + 0.3


def test_a_quote_holds_the_coupon_of_a_closed_form(run_cli, tmp_path):
    put = reference.geometric(market(), bsde.Option(bsde.Put(strike=100), maturity=1)).value
    fair = ((98 + put) * np.exp(0.02) - 100) / 100
    note = bsde.Note(maturity=1, coupon_dates=1)
    quoted = bsde.quote(market(), note, solve="coupon", price=98, **SMALL)
    low, high = quoted.value_interval
    assert low - (high - low) / 2 < fair < high + (high - low) / 2
    assert high - low < 1e-3

    (tmp_path / "note.toml").write_text(
        "[market]\nspot = 100\nvolatility = 0.2\nrate = 0.02\n[note]\nmaturity = 1\n"
        "coupon_dates = 1\n"
    )
    small = "--iterations", 20, "--paths", 2048
    status, _, error = run_cli(
        "quote", tmp_path / "note.toml", "--solve", "coupon", "--price", 60, *small
    )
    assert (status, "cannot be reached" in error) == (2, True)
