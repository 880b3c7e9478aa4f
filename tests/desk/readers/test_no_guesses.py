"""Input with two readings is refused, and the fix that the refusal names gets the user through."""

import json
import re
from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
import QuantLib as ql
from scipy.stats import norm

import deepbsde_tf as bsde
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.readers.documents.books import read_book
from deepbsde_tf.desk.readers.documents.trades import read_trade
from tests.helpers import market

TODAY, EXPIRY = date(2027, 3, 9), date(2027, 6, 18)
FLAT = "spot = 100\nvolatility = 0.2\n"
CHAIN = 'spot = 100\nrate = 0.03\nchain_exercise = "european"\n'
PUT = f'[option]\npayoff = "put"\nstrike = 100\nmaturity = {EXPIRY}\n'


def black(side, strike, years, volatility=0.21):
    d = (np.log(100 / strike) + 0.03 * years) / (volatility * years**0.5)
    up, down = (norm.cdf(side * (d + k * volatility * years**0.5)) for k in (0.5, -0.5))
    return side * (100 * up - strike * np.exp(-0.03 * years) * down)


def quotes(line, day=TODAY):
    years, sides = (EXPIRY - day).days / 365, (1, -1)
    return "".join(line(s, k, black(s, k, years)) + "\n" for s in sides for k in range(84, 118, 2))


def closes(ratio=1.0, heading="Close"):
    days = pd.bdate_range(end=TODAY, periods=40)
    prices = np.round(100 + np.sin(np.arange(40)), 2) * np.where(np.arange(40) < 20, ratio, 1)
    return pd.DataFrame({"Date": days, heading: prices}).to_csv(index=False)


@pytest.fixture
def read(tmp_path):
    def read(keys, table="", terms=PUT, encoding="utf-8"):
        (tmp_path / "t.csv").write_text(table, encoding)
        text = f"valuation_date = {TODAY}\n[market]\n{keys}\n{terms}"
        (tmp_path / "trade.toml").write_text(text, "utf-8")
        problem = read_trade(tmp_path / "trade.toml").problem
        problem.refuse_doubts()
        return problem

    return read


def suggested(call):
    with pytest.raises(bsde.InputError) as refusal:
        call()
    return re.search(r": (\w+ = \{table.*)$", str(refusal.value))[1]


@pytest.mark.parametrize(
    ("keys", "key", "table", "found", "expected"),
    [
        (FLAT, "rate", "days,rate\n9,0.07\n730,0.19\n", lambda m: m.rate.values[1], 0.0019),
        (FLAT, "rate", "tenor,rate\n30,0.03\n360,0.03\n", lambda m: m.rate.times[0], 30 / 365),
        (FLAT, "rate", "tenor,yield\n1Y,4%\n2Y,4%\n", lambda m: m.rate.values[0], 0.0395),
        (FLAT, "rate", "tenor,rate,OAS\n1Y,4%,12\n", lambda m: m.rate.values[0], 0.04),
        (FLAT + "rate = 0", "dividends", "time,amount\n0.1,55\n",
         lambda m: m.dividends[0].amount, 0.55),
        (FLAT + "rate = 0", "dividends", "time,amount\n0.1,1\n0.1,1\n",
         lambda m: len(m.dividends), 2),
        ("rate = 0", "table", "spot,vol,div\n100,20%,0.25\n", lambda m: m.dividend[0], 0.0025),
        ("rate = 0", "history", closes(4), lambda m: m.volatility[0], 0.108),
    ],
)  # fmt: skip
def test_a_table_in_doubt_is_read_with_the_suggested_line(read, keys, key, table, found, expected):
    line = suggested(lambda: read(f'{keys}\n{key} = "t.csv"', table))
    assert found(read(f"{keys}\n{line}", table).market) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    ("header", "line", "layout"),
    [
        ("K,Last", lambda s, k, p: f"{k}.00{' CP'[s]},{p:.4f}s",
         "columns = { strike = 1, type = 1, price = 2 }, "
         r"pattern = { strike = '([\d.]+)', type = '([CP])$', price = '([\d.]+)' }"),
        ("strike,type,price", lambda s, k, p: f"{k},{' 购沽'[s]},{p:.4f}",
         'encoding = "gbk", values = { type = { "购" = "call", "沽" = "put" } }'),
        ("ccy,strike,type,price", lambda s, k, p: f"USD,{k},{' CP'[s]},{p:.4f}\nEUR,{k},C,1",
         'rows = { ccy = "USD" }'),
    ],
)  # fmt: skip
def test_a_layout_takes_patterns_words_rows_and_an_encoding(read, header, line, layout):
    keys = f'{CHAIN}chain = {{ table = "t.csv", expiry = {EXPIRY}, {layout} }}'
    surface = read(keys, f"{header}\n{quotes(line)}", encoding="gbk").market.surface
    assert surface.volatility == pytest.approx([0.21] * len(surface.strike), abs=1e-3)


def test_an_older_chain_is_read_on_its_own_day(read):
    day = TODAY - timedelta(25)
    table = quotes(lambda s, k, p: f"{day},{EXPIRY:%d %b %y},{k},{' CP'[s]},{p:.4f}", day)
    header = "date,expiry,strike,type,price\n"
    found = read(f'{CHAIN}chain = "t.csv"', f"{header}{table}{header}").market
    assert found.surface.maturity[0] == pytest.approx((EXPIRY - TODAY).days / 365)
    assert np.median(found.surface.volatility) == pytest.approx(0.21, abs=1e-3)


def test_columns_that_hold_no_prices_are_neither_suggested_nor_priced(read):
    table = quotes(lambda s, k, p: f"{' CP'[s]},{k},{p:.4f},{50 * p:.2f},{k * 37 % 11 + 1}")
    table, keys = (
        f"type,strike,Last,Premium,Open Int\n{table}",
        f'table = "t.csv", expiry = {EXPIRY}',
    )
    assert 'price = "Last"' in suggested(lambda: read(f"{CHAIN}chain = {{ {keys} }}", table))
    with pytest.raises(bsde.InputError, match="wrong way"):
        read(f'{CHAIN}chain = {{ {keys}, columns = {{ price = "Open Int" }} }}', table)
    with pytest.raises(bsde.InputError, match="one cell fewer"):
        read(f"{CHAIN}chain = {{ {keys} }}", table.replace("Last", "Last,Ratio"))


def test_deltas_need_their_convention(read):
    keys = (
        'model = "local-volatility"\nspot = 148\nrate = 0.005\ndividend = 0.045\nsurface = "t.csv"'
    )
    table = "tenor,25P,ATM,25C\n1,12.5%,10.3%,9.6%\n"
    with pytest.raises(bsde.InputError, match="delta_convention"):
        read(keys, table)
    put, straddle, _ = read(
        f'{keys}\ndelta_convention = "spot-premium"', table
    ).market.surface.strike
    forward = 148 * np.exp(-0.04)
    lower = np.log(forward / put) / 0.125 - 0.125 / 2
    assert np.exp(-0.045) * put / forward * norm.cdf(-lower) == pytest.approx(0.25)
    assert straddle == pytest.approx(forward * np.exp(-(0.103**2) / 2))


def test_tables_with_one_reading_are_read_at_once(read):
    curve = "Series,Par yield at 6 months,Par yield at 2 years\nUnit:,Percent,Percent\n"
    curve += f"2027-03-08,ND,ND\n{TODAY},0.2,0.2\n"
    assert read(f'{FLAT}rate = "t.csv"', curve).market.rate.values[1] == pytest.approx(0.002, 0.01)
    paid = "date,close,dividend\n2027-04-01,48,0\n2027-05-03,48,0.5\n"
    assert len(read(f'{FLAT}rate = 0\ndividends = "t.csv"', paid).market.dividends) == 1
    sides = "type,maturity,strike,vol\ncall,1,100,0.211\nput,1,100,0.209\n"
    keys = 'model = "local-volatility"\nspot = 100\nrate = 0\nsurface = "t.csv"'
    assert read(keys, sides).market.surface.volatility == pytest.approx([0.21])
    stamps = re.sub(
        r"20\d\d-\d\d-\d\d", lambda day: str(pd.Timestamp(day[0]).value // 10**6), closes()
    )
    assert read('rate = 0\nhistory = "t.csv"', stamps).market.spot == (100.96,)


@pytest.mark.parametrize(
    ("table", "cause", "stated"),
    [
        (closes(0.5), "split", "confirmed = [2027-02-10]"),
        (closes(heading="Adj Close"), "adjusted", "adjusted = true"),
    ],
)
def test_suspect_fixings_are_refused_until_they_are_confirmed(read, table, cause, stated):
    note = '[note]\nstart = 2027-01-13\nmaturity = "1Y"\nbarrier = 0.6\nfixings = '
    with pytest.raises(bsde.InputError, match=f"{cause}.*{re.escape(stated)}"):
        read(f"{FLAT}rate = 0", table, f'{note}"t.csv"')
    assert not read(f"{FLAT}rate = 0", table, f'{note}{{ table = "t.csv", {stated} }}').caveats()


def call(**keys):
    return bsde.Option(bsde.Call(strike=100), **{"maturity": 1} | keys)


def note(**keys):
    return bsde.Note(**{"maturity": 1, "coupon": 0.08, "coupon_dates": 4} | keys)


OUT = {"kind": "up-and-out", "level": 130}
WATCHED = OUT | {"dates": 12}
RUNNING = {"start": -0.4, "initial": 100}
DATED = {"valuation_date": TODAY}


@pytest.mark.parametrize(
    ("make", "keys", "named", "fix"),
    [
        (call, {"barrier": OUT}, "barrier.dates", {"barrier": WATCHED}),
        (call, {"average": {}}, "average.dates", {"average": {"dates": 12}}),
        (call, {"barrier": WATCHED | {"kind": "down-and-in", "level": 0.7}}, "barrier.level",
         {"confirmed": ["barrier.level"]}),
        (call, {"barrier": WATCHED, "start": -0.5}, "barrier.touched",
         {"barrier": WATCHED | {"touched": False}}),
        (call, DATED | {"calendar": "none", "day_count": "BUS/252"}, "calendar",
         {"calendar": "Brazil"}),
        (call, DATED | {"calendar": ql.China(), "maturity": "9Y"}, "calendar",
         {"confirmed": "calendar"}),
        (note, {"coupon_dates": None}, "coupon_dates", {"coupon_dates": 1}),
        (note, {"coupon": 0.8}, "coupon", {"coupon": "80%"}),
        (note, {"initial": 1}, "initial", {"initial": 100}),
        (note, {"autocall": 1, "call_dates": [0.4]}, "call_accrued", {"call_accrued": False}),
        (note, {"maturity": 0.9, "coupon_dates": "3M"}, "start", {"start": 0}),
        (note, RUNNING | {"barrier": 0.6, "barrier_dates": 50}, "barrier_touched",
         {"barrier_touched": False}),
        (note, RUNNING | {"coupon_barrier": 0.7, "memory": True}, "missed_coupons",
         {"missed_coupons": 0}),
    ],
)  # fmt: skip
def test_terms_in_doubt_are_refused_until_one_key_is_stated(make, keys, named, fix):
    with pytest.raises(bsde.InputError, match=f"^{named}: "):
        bsde.price(market(), make(**keys))
    assert ResolvedTrade(market(), make(**keys | fix)).doubts() == []


def test_markets_in_doubt():
    with pytest.raises(bsde.InputError, match=r"^correlation: is needed"):
        bsde.price(market(names=["A", "B"]), note())
    with pytest.raises(bsde.InputError, match=r'^rate: 0\.4 means 40%; write "40%"'):
        bsde.price(market(rate=0.4), note())
    for sound in (market(assets=2), market(names=["A", "B"], correlation=0), market(rate="40%")):
        assert ResolvedTrade(sound, note()).doubts() == []


def test_daily_dates_are_weekdays_and_no_date_lies_past_the_calendars_end():
    counts = [
        len(call(average={"dates": "daily"}, maturity="4W", **DATED, calendar=name).average.dates)
        for name in (None, "none")
    ]
    assert counts == [20, 28]
    with pytest.raises(bsde.InputError, match="past the year"):
        call(maturity="60Y", valuation_date="2150-01-01")


def test_par_curves_of_two_days_can_be_built_on_several_threads():
    def built(days):
        curve = bsde.Curve(times=["1Y", "5Y"], par_rates=[0.03, 0.04])
        return market(rate=curve, valuation_date=TODAY + timedelta(days)).rate.values

    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(built, [0, 200] * 300)) == [built(0), built(200)] * 300


@pytest.fixture
def book(tmp_path):
    def write(trades, table, day=TODAY):
        (tmp_path / "b.csv").write_text(table)
        text = f'valuation_date = {day}\n{trades}\n[market]\nnames = ["QRX"]\n{FLAT}rate = 0.03\n'
        (tmp_path / "book.toml").write_text(text)
        return tmp_path / "book.toml"

    return write


def printed(run_cli, *words):
    return [json.loads(line) for line in run_cli("book", *words, "--json")[1].splitlines()]


TERMS = "id,payoff,strike,maturity,quantity"


@pytest.mark.parametrize(
    ("layout", "table"),
    [
        ("", f"{TERMS},multiplier,Trader\na,call,95,{EXPIRY},-3,100,X\nTotal,,,,-3,,\n"),
        (", unit = { quantity = 100 }", f"{TERMS}\na,call,95,{EXPIRY},-3\n"),
        ("", "Symbol,Qty\nQRX270618C00095000,-3\n"),
    ],
)
def test_a_contracts_size_counts(book, run_cli, layout, table):
    _, total = printed(run_cli, book(f'trades = {{ table = "b.csv"{layout} }}', table))
    assert total["value"] == pytest.approx(-300 * black(1, 95, 101 / 365, 0.2), rel=2e-4)


def test_a_blotter_drops_nothing(book):
    table = f"{TERMS},Action\na,call,95,1,3,SELL\nb,call,#N/A,1,3,BUY\nc,call,95,1,3,\n"
    line = suggested(lambda: read_book(book('trades = "b.csv"', table)))
    sold, *bad = read_book(book(line, table)).positions
    assert (sold.units, [each.error.split(":")[0] for each in bad]) == (-3, ["strike", "side"])
    with pytest.raises(bsde.InputError, match="unknown column 'KI'"):
        read_book(book('trades = "b.csv"', f"{TERMS},KI\na,call,95,1,3,80%\n"))
    clash = read_book(book('trades = "b.csv"', f"{TERMS},type\na,call,95,1,3,put\n"))
    assert clash.positions[0].error.startswith("payoff")


def test_a_stress_table_drops_nothing(book, run_cli, tmp_path):
    file = book('[[trade]]\nid = "s"\nshare = "QRX"', "")
    table = "scenario,spot,IR\ncrash,-10%,+100bp\nlost,#N/A,\nhuge,2,\nTotal,-10%,\n"
    (tmp_path / "s.csv").write_text(table)
    line = run_cli("book", file, "--stress", tmp_path / "s.csv")[2].partition("as: ")[2]
    crash, *bad = printed(run_cli, file, "--stress", line)[-1]["stress"]
    assert (crash["change"], ["error" in row for row in bad]) == (pytest.approx(-10), [True, True])


def test_a_trade_is_not_struck_anew_each_day(book, run_cli, tmp_path):
    trade = '[[trade]]\nid = "n"\nnote = { maturity = "1Y" }'
    for day in (TODAY, TODAY + timedelta(1)):
        line, _ = printed(run_cli, book(trade, "", day), "--out", tmp_path / "days")
    assert line["error"].startswith("start: is needed")


def test_a_workbooks_merged_cells_padding_and_text(book, read, tmp_path):
    workbook = openpyxl.Workbook()
    for row in (["id", "quantity", "maturity", "barrier"], ["a", 1, 1, 0.6], ["b", 1, 1]):
        workbook.active.append(row)
    workbook.active.merge_cells("D2:D3")
    assets = workbook.create_sheet("A")
    for row in (["spot", "vol", "div yield (%)"], ["101,250", "0,08", 0.5]):
        assets.append(row)
    assets["C2"].number_format = "0.0_%"
    workbook.save(tmp_path / "w.xlsx")
    positions = read_book(book('trades = "w.xlsx#Sheet"', "")).positions
    assert [each.keys["note"]["barrier"] for each in positions] == [0.6, 0.6]
    found = read('rate = 0\ntable = "w.xlsx#A"').market
    assert (found.spot, found.dividend) == ((101.25,), (0.005,))
