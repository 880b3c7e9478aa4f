"""Tables as vendors write them: read, or named with their fix."""

from datetime import date, timedelta

import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf.desk.readers.documents.trades import read_trade
from deepbsde_tf.desk.readers.tabular.day_order import year_first

FLAT = "spot = 100\nvolatility = 0.2\n"
SMILE = 'model = "local-volatility"\nspot = 150\nrate = 0.03\nsurface = "t.csv"'


@pytest.fixture
def read(tmp_path):
    def read(keys, table, top=""):
        (tmp_path / "t.csv").write_text(table)
        (tmp_path / "trade.toml").write_text(
            f"valuation_date = 2026-12-21\n{top}\n[market]\n{keys}\n[note]\nmaturity = 1\n"
        )
        job = read_trade(tmp_path / "trade.toml")
        return job.problem.market, " ".join(job.notes)

    return read


@pytest.mark.parametrize(
    ("header", "row", "spelling"),
    [
        ("Date,Close/Last,Volume,Open,High,Low", "{day},${c},2017518,${o},${h},${l}", "%m/%d/%Y"),
        ("Date,Price,Open,High,Low,Vol.,Change %", "{day},{c},{o},{h},{l},2.02M,1%", "%b %d %Y"),
        ("Pvm,Avaus,Ylin,Alin,Viimeisin,Vaihto", "{day},{o},{h},{l},{c},2017518", "%d.%m.%Y"),
        ("Remark,Steel,Date", "fine,{c},{day}", "%d/%m/%y"),
    ],
)
def test_a_history_gives_one_assets_closes(read, header, row, spelling):
    closes, opens = np.round(100 + np.random.default_rng(0).normal(size=(2, 20)), 2)
    lines = [
        row.format(
            day=f"{date(2026, 12, 1) + timedelta(k):{spelling}}",
            c=c,
            o=o,
            h=round(max(c, o) + 0.5, 2),
            l=round(min(c, o) - 0.5, 2),
        )
        for k, (c, o) in enumerate(zip(closes, opens, strict=True))
    ]
    model, _ = read('rate = 0.03\nhistory = "t.csv"', "\n".join([header, *lines]))
    assert model.spot == (closes[-1],)


def test_only_dates_that_nothing_settles_are_refused(read):
    assert year_first(["01/02/2027", "13/02/2027"], None)["01/02/2027"] == "2027-02-01"
    with pytest.raises(bsde.InputError, match="in one order"):
        year_first(["02/13/2027", "13/02/2027"], None)
    trade = FLAT + 'rate = 0.03\ndividends = "t.csv"', "Ex-Date,Cash Amount\n01/02/2027,$0.50"
    with pytest.raises(bsde.InputError, match="date_order"):
        read(*trade)
    assert read(*trade, 'date_order = "month-first"')[0].dividends[0].time == 12 / 365


def test_a_wide_table_gives_the_days_par_yields(read):
    table = "Date,1 Mo,1 Yr,5 Yr\n12/22/2026,6,6,6\n12/21/2026,,5.00,5.00\n12/18/2026,4,4,4"
    model, notes = read(FLAT + 'rate = "t.csv"', table)
    # The month that the day lacks comes from the row before, and never from the one after.
    assert model.rate.values == pytest.approx(2 * np.log([1.02, 1.025, 1.025]), abs=5e-5)
    assert "2026-12-18" in notes
    assert "are par rates" in notes


@pytest.mark.parametrize(
    "table",
    [
        "Strike,6M,1Y\n135,0.24,0.23\n165,0.2,",
        "Moneyness,0.5,1\n90,24%,23%\n110,20%,",
        "Maturity,90%,110%\n6M,0.24,0.2\n1Y,0.23,",
        ",maturity,strike,iv\n3,0.5,135,0.24\n5,1,135,0.23\n9,0.5,165,0.2",
    ],
)
def test_a_smile_may_be_a_grid(read, table):
    surface = read(SMILE, table)[0].surface
    quotes = sorted(zip(surface.volatility, surface.maturity, surface.strike, strict=True))
    expected = [(0.2, 0.5, 165), (0.23, 1, 135), (0.24, 0.5, 135)]
    np.testing.assert_allclose(quotes, expected, atol=2e-3)


@pytest.mark.parametrize(
    ("keys", "table", "fix"),
    [
        ('rate = "t.csv"', "Maturity,Rate\n7,0.03\n91,0.03", "For days"),
        ('rate = "t.csv"', "Tenor,Rate\n3M,0.02\n2Y,0.28", "put (%)"),
        ('rate = "t.csv"', "Tenor,Yield\n3M,4%\n2Y,4%", 'kind = "par"'),
        ('rate = 0\ndividends = "t.csv"', "date,amount\n2027-02-10,45", "pence"),
        ('rate = 0\ndividends = "t.csv"', "date,amount\n0.5,2\n0.5,2", "paid twice"),
        (None, "Tenor,Strike,IV\n3,150,0.2\n12,150,0.2", "For months"),
        (None, "Tenor,Strike,IV\n1Y,90,0.2\n1Y,110,0.2", "moneyness = "),
    ],
)
def test_a_doubtful_unit_is_named(read, keys, table, fix):
    with pytest.raises(bsde.InputError) as refusal:
        read(FLAT + keys if keys else SMILE, table)
    assert fix in str(refusal.value)
