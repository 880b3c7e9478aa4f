"""Closes, levels and dates that would give a wrong number in silence."""

import re

import numpy as np
import pandas as pd
import pytest

import deepbsde_tf as bsde
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.readers.documents.trades import read_trade
from tests.helpers import market

DAYS = pd.bdate_range("2027-01-04", "2027-03-10", name="Date")
NOTE = 'start = 2027-01-04\nmaturity = 2028-01-04\nbarrier = 0.6\nbarrier_dates = "daily"\n'
PUT = 'start = 2027-01-04\nmaturity = 2028-01-04\npayoff = "put"\nstrike = 400\n'
PUT += 'barrier = { kind = "down-and-out", level = 240, dates = "daily" }\n'
SPLIT = "splits = [{ date = 2027-02-01, ratio = 4 }]\n"
RAW = pd.Series(np.where(DAYS < "2027-02-01", 400.0, 100.0), DAYS, name="Close")


@pytest.fixture
def read(tmp_path):
    def read(closes, terms=NOTE, spot=100):
        closes.to_csv(tmp_path / "t.csv")
        (tmp_path / "trade.toml").write_text(
            f'valuation_date = 2027-03-10\ncalendar = "weekends"\n[market]\nspot = {spot}\n'
            f"volatility = 0.2\nrate = 0\n[{'option' if 'payoff' in terms else 'note'}]\n"
            f'{terms}fixings = "t.csv"'
        )
        job = read_trade(tmp_path / "trade.toml")
        job.problem.refuse_doubts()
        return job.problem, " ".join([*job.notes, *job.problem.caveats()])

    return read


@pytest.mark.parametrize("terms", [NOTE, PUT])
def test_a_split_is_named_with_its_row_and_its_line(read, terms):
    with pytest.raises(bsde.InputError, match=r"t\.csv, row 22: .* is 100, after 400") as refusal:
        read(RAW, terms)
    assert SPLIT.strip() in str(refusal.value)


@pytest.mark.parametrize("initial", ["", "initial = 400\n"])
def test_a_stated_split_divides_closes_and_initial_prices(read, initial):
    problem, said = read(RAW, NOTE + SPLIT + initial)
    assert (problem.contract.initial.tolist(), problem.contract.memory, said) == ([100], [0], "")
    later = problem.option.replace(valuation_date="2027-03-11")
    assert ResolvedTrade(market(), later).contract.initial.tolist() == [100]
    with pytest.raises(bsde.InputError, match="adjusted for it already"):
        read(RAW * 0 + 100, NOTE + SPLIT)


def test_a_stated_split_divides_an_options_strike_and_barrier(read):
    option = read(RAW, PUT + SPLIT)[0].option
    assert (option.payoff.strike, option.barrier.level, option.barrier.touched) == (100, 60, False)


def test_a_basket_holds_more_of_a_split_share_and_other_splits_change_nothing():
    def resolved(payoff, time):
        splits = [{"asset": "B", "date": time, "ratio": 4}]
        option = bsde.Option(payoff(strike=100), start=-1, maturity=1, splits=splits)
        return ResolvedTrade(market(names=["A", "B"]), option).option.payoff

    assert resolved(bsde.BasketCall, -0.5).weights == (0.5, 2)
    assert resolved(bsde.GeometricPut, -0.5).strike == pytest.approx(50)
    assert resolved(bsde.MaxCall, -2) == resolved(bsde.MaxCall, 0.5) == bsde.MaxCall(strike=100)
    with pytest.raises(bsde.InputError, match="unlike units"):
        resolved(bsde.MaxCall, -0.5)


def flat(**columns):
    return pd.DataFrame({"Close": 100.0} | columns, DAYS)


@pytest.mark.parametrize(
    ("closes", "words"),
    [
        (flat(Close=np.where(DAYS == "2027-01-06", 1, 100)), "row 4: .* is 1, after 100, and the"),
        (flat(Close=10_000), "the spot is 100, after 10000"),
        (flat().rename(columns={"Close": "Adj Close"}), "row 1: it has adjusted closes alone"),
        (flat(Dividends=1.0 * (DAYS == "2027-01-06")), "row 4: .* auto_adjust=False"),
        (flat(Close=np.where(DAYS < "2027-02-01", 98.5012, 100)), "row 21: .* not in whole cents"),
        (flat(Close=RAW.clip(upper=125), **{"Adj Close": 100}), "row 22: .* split of 1.25 for 1"),
    ],
)
def test_suspect_closes_are_named_with_their_row(read, closes, words):
    with pytest.raises(bsde.InputError, match=words):
        read(closes)


def test_closes_from_python_get_the_same_scrutiny():
    note = bsde.Note(valuation_date="2027-03-10", start="2027-01-04", maturity="1Y", fixings=RAW)
    assert "on 2027-02-01 is 100, after 400" in ResolvedTrade(market(), note).doubts()[0]
    confirmed = note.replace(fixings={"table": RAW, "confirmed": ["2027-02-01"]})
    assert ResolvedTrade(market(), confirmed.replace(valuation_date="2027-03-11")).doubts() == []


def test_a_time_of_day_is_the_named_cause(read):
    with pytest.raises(bsde.InputError, match=r"row 2: .* has a time of day"):
        read(RAW.tz_localize("Europe/Berlin").tz_convert("UTC"))


def test_every_close_in_whole_cents_that_is_on_a_level_counts_as_on_it():
    for cents in range(1000, 3000, 50):
        ended = {"start": -1, "maturity": 0, "payment_lag": 3, "initial": cents / 100}

        def paid(level, ended=ended, cents=cents, **terms):
            model = market(spot=round(level * cents) / 100)
            return ResolvedTrade(model, bsde.Note(**ended, **terms)).contract.standing.unpaid[0][1]

        assert paid(0.6, barrier=0.6) == pytest.approx(60)
        assert paid(0.7, barrier=0.5, coupon_amount=8, coupon_barrier=0.7) == pytest.approx(108)


@pytest.mark.xla
@pytest.mark.parametrize(("volatility", "most"), [(0, 102), (1e-6, 104.375)])
def test_a_note_that_stays_on_its_autocall_level_is_redeemed_once(volatility, most):
    note = bsde.Note(initial=100, maturity=1, coupon=0.08, coupon_dates=4, autocall=1, barrier=0.6)
    found = bsde.price(market(volatility=volatility, rate=0), note, paths=4096, greeks="none")
    assert 102 - 1e-4 <= found.price <= most + 1e-4 + 4 * found.std_error


@pytest.mark.parametrize(
    ("today", "first"), [("2027-04-20", "2027-04-01"), ("2027-03-30", "2027-03-31")]
)
def test_two_days_with_one_time_keep_their_own_closes(today, first):
    closes = {"2027-01-04": 100, "2027-03-30": 102, "2027-03-31": 101, "2027-04-01": 98}
    terms = {"start": "2027-01-04", "maturity": "2028-01-04", "call_dates": [first], "autocall": 1}
    note = bsde.Note(valuation_date=today, day_count="30/360", fixings=closes, **terms)
    assert not ResolvedTrade(market(spot=102), note).contract.standing.ended


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"payment_lag": 2, "barrier": 0.6, "barrier_dates": "daily"}, "^$"),
        ({"payment_lag": 2, "calendar": "NYSE"}, "^$"),
        ({"maturity": "30Y", "calendar": "TARGET+UK+Japan"}, "^$"),
        *(
            ({"maturity": "30Y", "calendar": f"NYSE+{name}"}, "only the fixed holidays")
            for name in ("HongKong", "China", "India", "Taiwan")
        ),
    ],
)
def test_holidays_that_are_not_known_are_named(terms, words):
    note = bsde.Note(**{"valuation_date": "15/01/2027", "maturity": "1Y"} | terms)
    assert re.search(words, " ".join(note.notes()))


def test_a_long_schedule_is_told_its_limit():
    with pytest.raises(bsde.InputError, match="schedule: has 2,001 rows, above the limit of 2,000"):
        bsde.Note(schedule={"observation": np.linspace(0.01, 10, 2001)})
