"""Tables as people have them: each is read right, or its fault is named."""

import re
import zipfile
from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pytest

import deepbsde_tf as bsde
from deepbsde_tf.desk.readers.documents.trades import read_trade
from deepbsde_tf.desk.readers.tabular import workbooks

BASKET = '[option]\npayoff = "basket-put"\nstrike = 100\nmaturity = 1'
SWAPTION = '[option]\npayoff = "payer-swaption"\nstrike = 0.03\nmaturity = 1'
TABLE = 'rate = 0.03\ntable = "t.csv"'
MATRIX = 'rate = 0.03\nspot = 100\nvolatility = 0.2\nnames = ["C", "B", "A"]\ncorrelation = "t.csv"'
FORWARDS = 'model = "libor"\ntable = "t.csv"'
ONE = "spot = 100\nvolatility = 0.2\n"


@pytest.fixture
def read(tmp_path):
    """The market of a trade with `table` as t.csv, and all that is said about it."""

    def read(market, table=None, option=None, top=""):
        option = option or (SWAPTION if "libor" in market else BASKET)
        if table is not None:
            (tmp_path / "t.csv").write_text(table, encoding="utf-8")
        (tmp_path / "trade.toml").write_text(f"{top}\n[market]\n{market}\n{option}")
        job = read_trade(tmp_path / "trade.toml")
        return job.problem.market, " ".join([*job.notes, *job.problem.caveats()])

    return read


@pytest.mark.parametrize(
    ("table", "field", "value"),
    [
        ("name,spot,vol,DivYield\nA,9,0.2,0.03\nB,5,0.3,0.02", "dividend", (0.03, 0.02)),
        ("name,spot,vol,dividend\nA,9,0.2,0.005\nB,5,0.3,", "dividend", (0.005, 0)),
        ("Symbol,Price,Sigma\nA,19.5,0.25\nB,41,0.22", "spot", (19.5, 41)),
        ("Ticker,Name,Spot,Vol\nA,Alpha,19,0.25\nB,Beta,41,0.22", "spot", (19, 41)),
        ("#,name,spot,vol\n1,A,9,0.2\n2,B,5,0.3", "names", ("A", "B")),
        ('name,spot,vol\n0059,"₩71,000",0.2\nNA,"₩180,000",0.2', "spot", (71_000, 180_000)),
        ("name,spot,vol\n0059,1,0.2\nNA,2,0.2", "names", ("0059", "NA")),
        ("name,spot,Vol (%)\nA,9,20\nB,9,30\n\nSource: a vendor", "volatility", (0.2, 0.3)),
        ("name,spot,vol\nA,9,0.2\nB,9,0.2\nC,9,0.2", "assets", 3),
    ],
)
def test_ordinary_asset_tables_are_read(read, table, field, value):
    assert getattr(read(TABLE, table)[0], field) == pytest.approx(value)


@pytest.mark.parametrize(
    ("table", "pair"),
    [
        ("# A,B,C\n1,0.9,0.1\n0.9,1,0.2\n0.1,0.2,1", 0.2),
        (",A,B,C\nA,,,\nB,0.5,,\nC,0.6,0.7,", 0.7),
        (",A,B,C\nA,1,0.5,0.6\nB,0.5,1,0.57954466\nC,0.6,0.5795447,1", 0.579545),
        (",A,B,C,D\nA,1,0,0,\nB,0,1,0.3,\nC,0,0.3,1,\nD,,,,\n\nSource: a vendor", 0.3),
    ],
)
def test_ordinary_matrices_are_matched_by_label(read, table, pair):
    assert read(MATRIX, table)[0].correlation[0][1] == pytest.approx(pair, abs=1e-6)


@pytest.mark.parametrize(
    ("market", "table", "words"),
    [
        *(
            (TABLE, f"name,spot,vol\nA,100,0.2\nB,50,0.3\n{word},80,0.24", "(?i)row 4")
            for word in ("Total", "Average", "Basket", "Gesamt")
        ),
        (TABLE, 'name,spot,vol,note\nA,1,0.2,"big\nB,5,0.3,x\nC,7,0.3,y', "quote"),
        (TABLE, "name,spot,vol,dividend\nA,130,0.45,$0.01\nF,11,0.3,$0.15", r"row 2.*\$0.01"),
        (TABLE, "name,spot,Vol (%),Div Yield\nA,130,45,0.03\nB,100,40,0.2", "%|percent"),
        (TABLE, "name,spot,Volatility (%)\nA,100,0.2\nB,50,0.25", "%|percent"),
        (MATRIX, ",A,B,C\nA,4e-4,0,0\nB,0,3e-4,0\nC,0,0,2e-4", "covariance"),
        (MATRIX, ",A,B,C\nA,1,0.5,\nB,0.5,1,0.6\nC,,0.6,1", r"\(C and A\) is empty"),
        (MATRIX, ",A,B,C\nA,1,0.9,-0.9\nB,0.9,1,0.9\nC,-0.9,0.9,1", "repair_correlation"),
        (FORWARDS, "forward,vol\n" + "0.75,0.2\n" * 8, "percentage"),
        (ONE + "rate = 0.5", None, "means 50%"),
        (ONE + 'rate = "t.csv"', "time,rate\n1Y,0.02\n01/02/2030,0.03", r"row 3: times?: day and"),
        ('rate = 0\ntable = "C:\\Users\\me.csv"', None, "backslash"),
        (ONE + "rate" + ".a" * 3000 + " = 1", None, "deep|nest"),
    ],
)
def test_what_may_bear_on_the_price_is_named(read, market, table, words):
    try:
        said = read(market, table)[1]
    except bsde.InputError as error:
        said = str(error)
    assert re.search(words, said)


def test_rows_take_their_names_from_the_column_that_holds_the_matrixs_labels(read, tmp_path):
    (tmp_path / "m.csv").write_text(",C,A,B\nC,1,0.1,0.2\nA,0.1,1,0.9\nB,0.2,0.9,1")
    table = "Stock,spot,vol\nA,10,0.1\nB,20,0.2\nC,30,0.3"
    market, _ = read(TABLE + '\ncorrelation = "m.csv"', table)
    assert (market.names, market.correlation[0]) == (("A", "B", "C"), (1, 0.9, 0.1))


def test_a_matrix_is_repaired_unasked_only_for_its_rounding(read):
    singular = np.corrcoef(np.random.default_rng(0).normal(size=(12, 6))).round(2)
    assert np.linalg.eigvalsh(singular)[0] < -1e-3
    market, said = read(ONE + f"rate = 0\ncorrelation = {singular.tolist()}")
    assert np.linalg.eigvalsh(market.correlation)[0] > -1e-9
    assert np.abs(market.correlation - singular).max() < 0.01
    assert "round" in said
    bad = "correlation = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]"
    market, said = read(ONE + f"rate = 0\nrepair_correlation = true\n{bad}")
    assert market.correlation[0] == pytest.approx((1, 0.5, -0.5), abs=1e-3)
    assert "0.4" in said


@pytest.mark.parametrize("header", ["Tenor", ""])
def test_a_forward_curve_keeps_its_time_axis(read, header):
    market, _ = read(FORWARDS, f"{header},Forward,Vol\n1Y,0.03,0.2\n2Y,0.031,0.2\n5Y,0.032,0.2")
    assert market.tenor.tolist() == [0, 1, 2, 5]


@pytest.mark.parametrize(
    ("table", "rate"),
    [
        ("tenor,zero rate\n6M,5%\n2Y,4%", 0.04),
        (f"years,discount factor\n2,{np.exp(-0.08)}\n0.5,0.98", 0.04),
        ("tenor,rate,compounding\n6M,0.05,annual\n2Y,0.04,annual", np.log(1.04)),
        (
            "tenor,rate,compounding,day count\n6M,0.05,simple,ACT/360\n2Y,0.04,simple,ACT/360",
            np.log1p(0.08 * 365 / 360) / 2,
        ),
    ],
)
def test_a_rate_curve_under_any_convention(read, table, rate):
    curve = read(ONE + 'rate = "t.csv"', table)[0].rate
    assert (curve.times, curve.values[1]) == ((0.5, 2), pytest.approx(rate))


@pytest.mark.parametrize("layout", ["wide", "newest first", "yfinance"])
def test_a_history_gives_spots_volatilities_and_correlation(read, layout):
    returns = np.random.default_rng(0).normal(0, 0.01, (200, 2)) @ [[1, 0.6], [0, 1.5]]
    days = pd.bdate_range("2025-01-02", periods=200, name="Date")
    closes = pd.DataFrame(100 * np.exp(returns.cumsum(axis=0)), days, ["A", "B"])
    tables = {
        "wide": closes,
        "newest first": closes[::-1],
        "yfinance": pd.concat(
            {"Close": closes, "High": 2 * closes}, axis=1, names=["Price", "Ticker"]
        ),
    }
    market, said = read('rate = 0\nhistory = "t.csv"', tables[layout].to_csv())
    assert market.spot == pytest.approx(closes.iloc[-1].tolist())
    assert market.volatility == pytest.approx(returns[1:].std(axis=0, ddof=1) * 252**0.5)
    assert market.correlation[0][1] == pytest.approx(np.corrcoef(returns[1:].T)[0, 1])
    assert "historical, not implied" in said
    gappy = closes.mask(np.arange(400).reshape(200, 2) % 23 == 5)
    stated, _ = read('rate = 0\nspot = 7\nhistory = "t.csv"', gappy.to_csv())
    assert stated.spot == (7, 7)
    assert stated.volatility == pytest.approx(market.volatility, rel=0.05)


def test_a_workbooks_sheets_percentages_dates_and_formulas(read, tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    assets, rates = book.active, book.create_sheet("Rates")
    for row in (["name", "spot", "Vol (%)"], ["Café", 90, 0.25], [7203, 110, 0.3]):
        assets.append(row)
    assets["C2"].number_format = assets["C3"].number_format = "0.0%"
    rates.append(["date", "rate"])
    rates.append([date(2027, 1, 1), 0.03])
    book.save(tmp_path / "m.xlsx")
    files, top = 'table = "m.xlsx#Sheet"\nrate = "m.xlsx#Rates"', "valuation_date = 2026-01-01"
    market, _ = read(files, top=top)
    assert (market.names, market.volatility) == (("Café", "7203"), (0.25, 0.3))
    assert market.rate.times == (1,)
    with pytest.raises(bsde.InputError, match="did you mean 'rates'"):
        read(files.replace("#Rates", "#Rats"), top=top)
    assets["B2"] = "=45*2"
    book.save(tmp_path / "m.xlsx")
    with pytest.raises(bsde.InputError, match=r"B2.*formula"):
        read(files, top=top)
    with zipfile.ZipFile(tmp_path / "m.xlsx") as archive:
        unpacked = sum(entry.file_size for entry in archive.infolist())
    monkeypatch.setattr(workbooks, "MAX_WORKBOOK_BYTES", unpacked - 1)
    with pytest.raises(bsde.InputError, match="limit"):
        read(files, top=top)


@pytest.mark.slow
def test_check_prints_a_large_market_that_reads_back(read, run_cli, tmp_path):
    factor = np.random.default_rng(0).uniform(0.2, 0.8, 700)
    matrix = np.where(np.eye(700) > 0, 1, np.outer(factor, factor))
    np.savetxt(tmp_path / "t.csv", matrix, delimiter=",")
    market, _ = read(ONE + 'rate = 0\ncorrelation = "t.csv"')
    (tmp_path / "again.toml").write_text(run_cli("check", tmp_path / "trade.toml")[1])
    assert read_trade(tmp_path / "again.toml").problem.market.correlation == market.correlation
