"""P&L is what the book has made, and value at risk says what it has moved."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

import deepbsde_tf as bsde
from deepbsde_tf.desk.book.value_at_risk import value_at_risk

QUICK = {"paths": 2**14, "greeks": "none"}
DAYS = ["2027-01-04", "2027-01-05"]


def run(folder, day, trades, spot=100, **keys):
    market = bsde.BlackScholes(
        valuation_date=day, names=["A"], spot=spot, volatility=0.2, rate=0.03
    )
    return bsde.price_book(market, trades, out=folder, **QUICK | keys)


def shares(quantity, **keys):
    return {"id": "shares", "share": "A", "quantity": quantity, **keys}


def calls(quantity, strike=100):
    option = {"payoff": "call", "strike": strike, "maturity": "2028-01-04"}
    return {"id": "calls", "quantity": quantity, "option": option}


def test_trading_makes_a_profit_only_away_from_the_price(tmp_path):
    run(tmp_path, DAYS[0], [shares(10)])
    bought = run(tmp_path, DAYS[1], [shares(1010), calls(5)])
    assert bought.pnl == pytest.approx(0, abs=1e-9)
    assert bought.cash == pytest.approx(-100_000 - bought.lines[1].value)
    assert bought.funding == pytest.approx(1000 * np.expm1(0.03 / 365))
    cheaply = run(tmp_path, DAYS[1], [shares(1010, trade_price=99.5)])
    assert (cheaply.pnl, cheaply.explain["trades"]) == pytest.approx((500, 500))


def test_a_trade_that_has_left_was_sold_at_todays_price(tmp_path):
    run(tmp_path, DAYS[0], [shares(10), calls(5), shares(1) | {"id": "rest"}])
    kept = run(tmp_path, DAYS[1], [shares(10), calls(5), shares(1) | {"id": "rest"}], 103)
    sold = run(tmp_path, DAYS[1], [shares(1) | {"id": "rest"}], 103)
    assert sold.removed == ["shares", "calls"]
    assert sold.pnl == pytest.approx(kept.pnl, abs=0.01)
    assert sold.explain["spot"] == pytest.approx(kept.explain["spot"])
    assert not sold.warnings


def test_a_split_makes_no_profit(tmp_path):
    run(tmp_path, DAYS[0], [shares(10), calls(10)])
    book = run(tmp_path, DAYS[1], [shares(40), calls(40, 25)], 25)
    assert book.cash == 0
    assert max(map(abs, [book.pnl, *book.explain.values()])) < 0.2
    assert "split 4 for 1" in book.warnings[0]
    crash = run(tmp_path, DAYS[1], [shares(40, trade_price=25)], 25)
    assert crash.lines[0].pnl == -750


def test_the_move_on_a_fixing_day_is_the_spots(tmp_path):
    event = {"do": "pay(max(spot - spot / performance, 0))"}
    script = {"maturity": "2028-01-04", "initial_dates": DAYS[1:], "event": [event]}
    trade = {"id": "struck", "quantity": 100, "script": script}
    first = run(tmp_path, DAYS[0], [trade])
    book = run(tmp_path, DAYS[1], [trade], 103)
    assert book.explain["spot"] == pytest.approx(0.03 * first.value, rel=0.01)
    assert abs(book.explain["time"]) < 0.05 * book.explain["spot"]


def test_an_amendment_leaves_the_other_causes_as_they_were(tmp_path):
    def note(coupon):
        terms = {"start": DAYS[0], "initial": 100, "maturity": "2028-01-04", "barrier": 0.7}
        return [{"id": "n", "note": terms | {"coupon": coupon, "coupon_dates": "6M"}}]

    run(tmp_path, DAYS[0], note(0.08))
    same, amended = (run(tmp_path, DAYS[1], note(coupon), 101).explain for coupon in (0.08, 0.1))
    for cause in ("time", "spot"):
        assert amended[cause] == pytest.approx(same[cause], rel=1e-3)
    assert amended["trades"] == pytest.approx(1.955, abs=0.01)


@pytest.mark.slow
def test_a_random_month_adds_up(tmp_path):
    """The expected cash is worked out here, from the terms and the trades alone."""
    random, days = np.random.default_rng(3), pd.bdate_range("2027-01-04", periods=21).date
    split, coupon_day, expiry = days[12], days[6], days[16]
    spot, held, closes, cash, pnl, books = 100.0, np.array([100, 20, 5]), {}, 0.0, 0.0, []
    for day in days:
        ratio = 2 if day == split else 1
        spot *= np.exp(0.012 * random.normal()) / ratio
        closes[day], held = spot, held * [ratio, ratio, 1]
        change = random.integers(-3, 4, 3) * (day != split and random.random() < 0.5)
        change[1] *= day < expiry
        put = {"payoff": "put", "strike": 52.5 if day >= split else 105, "maturity": expiry}
        note = {"start": days[0], "initial": 100, "maturity": "2027-07-12", "barrier": 0.6}
        note |= {"coupon_amount": 2 if day < days[9] else 2.5, "fixings": dict(closes)}
        note |= {
            "coupon_dates": [coupon_day, "2027-07-12"],
            "splits": [{"date": split, "ratio": 2}],
        }
        now = (held + change).tolist()
        trades = [shares(now[0]), {"id": "put", "quantity": now[1], "option": put}]
        books.append(
            run(tmp_path, day, [*trades, {"id": "n", "quantity": now[2], "note": note}], spot)
        )
        if day != days[0]:
            cash -= change @ [line.price for line in books[-1].lines]
            cash += 2 * held[2] * (day == coupon_day)
            cash += held[1] * max(52.5 - closes.get(expiry, 0), 0) * (day == days[17])
            pnl += books[-1].pnl
            assert abs(books[-1].explain["unexplained"]) < 0.5
            assert (books[-1].explain["trades"] == 0) == (day != days[9])
        held = held + change
    assert pnl == pytest.approx(books[-1].value - books[0].value + cash, abs=1e-3)


def test_the_shortfall_weighs_a_tie_at_the_quantile_by_what_is_left():
    changes = np.zeros((250, 2))
    changes[:2] = [[-7263], [-182]]
    found = value_at_risk(changes, list(map(str, range(250))), [])
    assert (found["value"], found["expected_shortfall"]) == (0, pytest.approx(2978))


def history(tmp_path, step=1, **columns):
    days = [date(2027, 1, 4) - timedelta(step * k) for k in range(2, -1, -1)]
    pd.DataFrame({"date": days, **columns}).to_csv(tmp_path / "h.csv", index=False)
    return tmp_path / "h.csv"


def test_value_at_risk_moves_the_volatilities_and_the_rate_that_it_is_given(tmp_path):
    columns = {"A": [100] * 3, "volatility A": ["20%", "21%", "21%"], "rate": [0.03, 0.03, 0.029]}
    book = run(None, DAYS[0], [calls(-1)], var=history(tmp_path, **columns), greeks="vega,rho")
    assert book.var["factors"] == ["spot A", "volatility A", "rate"]
    changes = [day["change"] for day in book.var["worst"]]
    assert changes == pytest.approx([book.vega_cash["A"], -10 * book.rho_cash], rel=0.01)
    assert "spots only" in repr(run(None, DAYS[0], [calls(1)], var=history(tmp_path, A=[1, 1, 1])))


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"step": 30}, "monthly"), ({"vol B": [0.2] * 3}, "no asset"), ({"vol": [20, 21, 20]}, "%")],
)
def test_a_history_with_two_readings_is_refused(tmp_path, keys, message):
    with pytest.raises(bsde.InputError, match=message):
        run(None, DAYS[0], [calls(1)], var=history(tmp_path, A=[100, 101, 102], **keys))


def test_a_day_of_the_history_calls_a_note_that_is_observed_today_as_a_stress_does(tmp_path):
    note = {"start": "2026-07-04", "initial": 100, "maturity": "2027-07-05", "coupon": 0.08}
    note |= {"coupon_dates": [DAYS[0], "2027-07-05"], "autocall": 1.0, "barrier": 0.6}
    (tmp_path / "s.csv").write_text("name,spot\nup,1%\n")
    tables = {"var": history(tmp_path, A=[100, 101, 102.01]), "stress": tmp_path / "s.csv"}
    book = run(None, DAYS[0], [{"id": "n", "note": note}], 99.5, **tables)
    assert book.var["worst"][0]["change"] == pytest.approx(book.stress[0]["change"], abs=0.05)


def test_a_days_theta_follows_the_day_count():
    dates = {"valuation_date": DAYS[0], "calendar": "Brazil", "day_count": "BUS/252"}
    market = bsde.BlackScholes(**dates, names=["A"], spot=100, volatility=0.2, rate=0.03)
    book = bsde.price_book(market, [calls(1)], paths=4096, greeks="theta")
    assert book.theta_cash == pytest.approx(book.theta / 252)
