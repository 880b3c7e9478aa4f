"""A book's Greeks, its profit by cause, and its scenarios."""

import csv
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import deepbsde_tf as bsde
from tests.desk.book.plain_book import CALLS, MARKET, SETTINGS, call, digits, exact, write

SHARES = {"id": "hedge", "share": "A", "quantity": -6}


def market(day="2027-01-04", **changes):
    return bsde.BlackScholes(valuation_date=day, **MARKET | changes)


def test_every_greek_has_a_total_in_units_and_in_cash():
    book = bsde.price_book(market(), [*CALLS, SHARES], greeks="all", **SETTINGS)
    delta, gamma = (
        sum(t["quantity"] * np.ravel(getattr(exact(t), name))[0] for t in CALLS[::2])
        for name in ("delta", "gamma")
    )
    assert book.delta_sticky_strike["A"] == pytest.approx(delta - 6, abs=0.01)
    assert book.delta_cash["A"] == pytest.approx(100 * (delta - 6), abs=1)
    assert book.gamma["A"] == {"A": pytest.approx(gamma, rel=0.03), "B": 0, "C": 0}
    assert book.gamma_cash["A"]["A"] == pytest.approx(100 * book.gamma["A"]["A"])
    assert book.theta == pytest.approx(sum(line.quantity * line.theta for line in book.lines))
    of_b = sum(row["value"] for row in book.vega_buckets_cash if row["asset"] == "B")
    assert of_b == pytest.approx(book.vega["B"] / 100, rel=1e-3)
    assert book.lines[-1].value == -600


def test_a_share_leaves_the_page_its_buckets(tmp_path):
    book = bsde.price_book(market(), [CALLS[0], SHARES], report=tmp_path / "page.html", **SETTINGS)
    assert sum(row["value"] for row in book.vega_buckets) == pytest.approx(book.vega["A"], rel=1e-3)


def test_sampling_errors_cancel_in_a_hedged_book_and_are_honest_in_any():
    flat = bsde.price_book(market(), [CALLS[0], call("back", "A", -10, 100)], **SETTINGS)
    assert (flat.std_error, flat.delta_std_error["A"]) == (0, 0)
    assert np.ptp(flat.interval) < np.ptp(flat.lines[0].interval) * 10 / 2
    books = [
        bsde.price_book(market(), CALLS, seed=s, greeks="delta", paths=2048) for s in range(24)
    ]
    for values, errors in (
        np.transpose([(book.value, book.std_error) for book in books]),
        np.transpose([(book.delta["A"], book.delta_std_error["A"]) for book in books]),
    ):
        assert 0.6 < values.std() / errors.mean() < 1.5


@pytest.mark.slow
def test_the_gap_between_the_bounds_never_cancels():
    put = {"payoff": "put", "strike": 110, "maturity": 1, "exercise": [0.5]}
    trades = [{"id": q, "assets": "A", "quantity": q, "option": put} for q in (1, -1)]
    book = bsde.price_book(market(), trades, iterations=5, greeks="none", paths=2**15)
    gap = book.lines[0].upper - book.lines[0].lower
    assert book.interval[0] <= -gap < 0 < gap <= book.interval[1]


def test_each_cause_gets_what_its_own_move_makes(tmp_path):
    def value(years=1.0, spot=100, volatility=0.2, rate=0.03, dividend=0.0):
        one = bsde.BlackScholes(spot=spot, volatility=volatility, rate=rate, dividend=dividend)
        return (
            10
            * bsde.reference.geometric(
                one, bsde.Option(bsde.Call(strike=100), maturity=years)
            ).value
        )

    bsde.price_book(market(), [CALLS[0], CALLS[1], SHARES], out=tmp_path)
    moves = {"spot": [102, 50, 20], "volatility": [0.21, 0.3, 0.4], "rate": 0.035, "dividend": 0.01}
    trades = [CALLS[0] | {"quantity": 12}, CALLS[2], SHARES]
    for _ in range(2):  # the second time from the folder
        book = bsde.price_book(market("2027-01-11", **moves), trades, out=tmp_path)
        steps = [358 / 365, 102, 0.21, 0.035, 0.01]
        parts = np.diff([value(*steps[:k]) for k in range(6)])
        causes = book.lines[0].explain
        assert list(causes.values())[:5] == pytest.approx(parts, abs=0.02)
        assert causes["trades"] == 0  # The two more were bought at the model's price.
        assert abs(causes["unexplained"]) < 0.02
        assert book.lines[2].explain["spot"] == book.lines[2].pnl == -12
        assert sum(book.explain.values()) == pytest.approx(book.pnl)
        assert abs(book.explain["unexplained"]) < 0.02


NOTE = {"start": "2026-07-06", "initial": 100, "maturity": "2027-07-06", "coupon_amount": 4}
NOTE |= {"coupon_dates": ["2027-01-06", "2027-07-06"], "barrier": 0.5}
CLOSES = {"2026-07-06": 100, "2027-01-06": 104}
SCRIPT = {"start": "2026-07-06", "maturity": "2027-07-06"}
SCRIPT |= {"event": [{"dates": ["2027-01-06", "2027-07-06"], "do": "pay(spot / 10)"}]}


@pytest.mark.parametrize(
    ("kind", "terms", "today", "cash"),
    [
        ("note", NOTE, {}, 4),
        ("note", NOTE | {"payment_lag": 5}, {}, 0),
        ("note", NOTE | {"autocall": 1.03}, {"fixings": CLOSES}, 104),
        ("note", NOTE | {"maturity": "2027-01-08", "coupon_dates": 1}, {}, 104),
        ("script", SCRIPT, {"fixings": CLOSES}, 10.4),
        ("option", {"payoff": "call", "strike": 90, "maturity": "2027-01-04"}, {}, 10),
        ("option", {"payoff": "call", "strike": 90, "maturity": "2027-01-06"}, {}, 11),
        ("option", {"payoff": "call", "strike": 90, "maturity": "2027-01-08"}, {}, 0),
    ],
)
def test_what_was_paid_is_cash_and_no_profit(tmp_path, kind, terms, today, cash):
    def run(day, terms, spot):
        trade = {"id": "x", "assets": "A", "quantity": -3, kind: terms}
        given = market(day, spot=[spot, 50, 20])
        return bsde.price_book(given, [trade], out=tmp_path, greeks="none", paths=2**16)

    run("2027-01-04", terms, 100)
    book = run("2027-01-08", terms | today, 101)
    assert book.cash == pytest.approx(-3 * cash)
    assert book.pnl == pytest.approx(book.change + book.cash)
    assert abs(book.pnl) < 3 * 3  # three units, none of which moves by as much as a coupon
    assert abs(book.explain["unexplained"]) < 0.1


def test_a_shares_dividend_is_cash_and_an_amendment_is_a_trade(tmp_path):
    paid = [{"time": "2027-01-05", "amount": 2, "asset": "A"}]
    bsde.price_book(market(dividends=paid), [SHARES, CALLS[1]], out=tmp_path, **SETTINGS)
    later = market("2027-01-05", dividends=paid, spot=[98, 50, 20])
    share, option = bsde.price_book(later, [SHARES, call("b", "B", -30, 50)], out=tmp_path).lines
    assert (share.cash, share.pnl) == (-12, 0)
    assert option.explain["trades"] == pytest.approx(option.pnl, rel=0.01)


def test_stresses_move_each_asset_and_a_bad_row_loses_no_other(run_cli, tmp_path):
    rows = ["scenario,spot,spot B,vol A (%),rate,correlation", "crash,-10%,-0.2,,,", "slip,-10,,,,"]
    rows += ["wide,1,2,3,4,5,6", "apart,,,,,-1.4", "crash,0.1,,,,", "rates,,,5,0.01,0.2"]
    (tmp_path / "stress.csv").write_text("\n".join(rows))
    file = write(tmp_path, [*CALLS, SHARES])
    status, output, _ = run_cli("book", file, "--json", "--stress", tmp_path / "stress.csv")
    crash, *bad, rates = digits(output)[-1]["stress"]
    shifts = {"A": -0.1, "B": -0.2}
    value = sum(t["quantity"] * exact(t, shifts[t["assets"][0]]).value for t in CALLS) - 540
    assert crash["value"] == pytest.approx(value, abs=4 * crash["std_error"])
    assert [row["error"][:18] for row in bad] == [f"stress.csv, row {k}:" for k in range(3, 7)]
    moved = bsde.price_book(market(rate=0.04, volatility=[0.25, 0.3, 0.4]), [*CALLS, SHARES])
    assert rates["value"] == pytest.approx(moved.value, abs=4 * rates["std_error"])
    assert status == 2


def test_value_at_risk_is_that_of_blacks_prices_on_each_days_moves(tmp_path):
    moves = np.random.default_rng(0).normal(0, 0.02, (121, 3))
    days = pd.bdate_range(end="2027-01-04", periods=121, name="date")
    closes = pd.DataFrame(50 * np.cumprod(1 + moves, axis=0), days, MARKET["names"])
    closes[["C", "A", "B"]].to_csv(tmp_path / "closes.csv")
    with ThreadPoolExecutor(1) as workers:
        keys = {"var": tmp_path / "closes.csv", "executor": workers, "greeks": "none"}
        found = bsde.price_book(market(), [*CALLS[:2], SHARES], **keys).var
    losses = np.array(
        [
            600 * a
            + sum(
                t["quantity"] * (exact(t).value - exact(t, s).value)
                for t, s in zip(CALLS, (a, b), strict=False)
            )
            for a, b, _ in moves[1:]
        ]
    )
    assert (found["days"], found["quantile"]) == (120, 0.99)
    assert found["value"] == pytest.approx(np.sort(losses)[-2], rel=0.005)
    assert found["expected_shortfall"] == pytest.approx(
        np.average(np.sort(losses)[-2:], weights=[0.2, 1]), rel=0.005
    )
    assert found["worst"][0]["date"] == str(days[1 + losses.argmax()].date())


BLOTTER = """\
Trade ID,Side,Qty,Assets,share,payoff,strike,maturity,coupon (%),coupon dates,barrier,Desk
a,buy,10,A,,call,100,2028-01-04,,,,x
n,sell,2,B; A,,,,1Y,8,6M; 1Y,60%,x
s,buy,5,,C,,,,,,,
typo,buy,ten,A,,call,100,1Y,,,,
wide,buy,1,A,,call,1,000,1Y,,,,,x
lost,buy,1,D,,call,100,1Y,,,,
"""


def test_a_blotter_stands_beside_the_files_trades_and_csv_has_one_number_a_cell(run_cli, tmp_path):
    (tmp_path / "blotter.csv").write_text(BLOTTER)
    terms = {"maturity": "1Y", "coupon": 0.08, "coupon_dates": ["6M", "1Y"], "barrier": 0.6}
    file = write(tmp_path, [{"id": "same", "assets": ["B", "A"], "note": terms}])
    file.write_text(f'trades = "blotter.csv"\n{file.read_text()}')
    status, output, error = run_cli("book", file, "--json", "--csv", tmp_path / "out.csv")
    same, option, note, share, *bad, total = digits(output)
    assert option["price"] == pytest.approx(exact(CALLS[0]).value, abs=4 * option["std_error"])
    assert (note["value"], share["value"]) == (-2 * same["price"], 100)
    assert [line["error"][:19] for line in bad] == [f"blotter.csv, row {k}:" for k in (5, 6, 7)]
    assert (status, "'Desk' of blotter.csv was ignored" in error) == (2, True)
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert [float(rows[0][f"delta {name}"]) for name in "BA"] == same["delta"]
    assert float(rows[-1]["vega_cash A"]) == total["vega_cash"]["A"]
    status, output, error = run_cli("check", file)
    assert (status, output.count("failed"), "row 7: assets" in error) == (2, 3, True)
    assert output.splitlines()[3].split() == ["n", "-2", "note", "B,", "A", "1.0000", "bracket"]
