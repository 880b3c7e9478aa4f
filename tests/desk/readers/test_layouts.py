"""Chains, curves and closes in any layout: read, or refused with a line that makes them read."""

import re
from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pytest

import deepbsde_tf as bsde
from deepbsde_tf.desk.readers.documents.trades import read_trade
from tests import made_up_chain as made_up

CHAIN = 'spot = 100\nrate = 0.05\nchain_exercise = "european"\n'
FLAT = "spot = 100\nvolatility = 0.2\n"
LAST = str(made_up.EXPIRIES[-1])


@pytest.fixture(scope="module")
def quotes():
    rows = pd.DataFrame(made_up.rows()).rename(columns={"contractSymbol": "symbol"})
    parts = rows.symbol.str.extract(r"MUP(\d{6})([CP])")
    expiries = pd.to_datetime(parts[0], format="%y%m%d").dt.strftime("%Y-%m-%d")
    return rows.assign(expiry=expiries, type=parts[1])[
        ["symbol", "expiry", "strike", "type", "bid", "ask"]
    ]


@pytest.fixture
def read(tmp_path):
    def read(keys, table=None):
        if table is not None:
            text = table if isinstance(table, str) else table.to_csv(index=False)
            (tmp_path / "t.csv").write_text(text)
        (tmp_path / "trade.toml").write_text(
            f"valuation_date = {made_up.TODAY}\n[market]\n{keys}\n[note]\nmaturity = 1\n"
        )
        job = read_trade(tmp_path / "trade.toml")
        return job.problem.market, " ".join([*job.notes, *job.problem.market.notes()])

    return read


def assert_has_the_smile(model, spot=100):
    surface = pd.DataFrame({k: v for k, v in model.surface if v}).query("85 <= strike <= 115")
    assert np.abs(surface.volatility - made_up.smile(surface.maturity, surface.strike)).max() < 1e-3
    assert model.dividend[0].values[-1] == pytest.approx(made_up.YIELD, abs=5e-4)
    assert model.spot == (spot,)


def side_by_side(quotes, first="C"):
    left, right = (quotes[(quotes.type == first) == own].reset_index() for own in (True, False))
    return pd.concat([left[["expiry", "bid", "ask", "strike"]], right[["bid", "ask"]]], axis=1)


def with_another_day(quotes, day):
    other = quotes.assign(bid=1.3 * quotes.bid, ask=1.3 * quotes.bid + 0.01, date=day)
    return pd.concat([other, quotes.assign(date=made_up.TODAY)])


RECOGNISED = {
    "closing quotes": lambda q: q.rename(columns={"bid": "close_bid", "ask": "close_ask"}).assign(
        close=1
    ),
    "symbols alone": lambda q: q[["symbol", "bid", "ask"]],
    "one price": lambda q: q.assign(mid=(q.bid + q.ask) / 2)[q.bid > 0].drop(
        columns=["bid", "ask"]
    ),
    "puts first": lambda q: side_by_side(q, "P"),
    "a later day too": lambda q: with_another_day(q, date(2027, 1, 18)),
    "an earlier day too": lambda q: with_another_day(q, date(2027, 1, 14)),
}


@pytest.mark.parametrize("layout", RECOGNISED)
def test_a_usual_chain_is_read_unaided(read, quotes, layout):
    assert_has_the_smile(read(CHAIN + 'chain = "t.csv"', RECOGNISED[layout](quotes))[0])


UNSTATED = {
    "strikes in thousandths": lambda q: q.drop(columns="symbol").assign(strike=1000 * q.strike),
    "prices in cents": lambda q: q.assign(bid=100 * q.bid, ask=100 * q.ask),
    "prices in the coin": lambda q: q.assign(bid=q.bid / 100, ask=q.ask / 100),
    "no expiry": lambda q: (
        "CALLS,,PUTS\n"
        + side_by_side(q[q.expiry == LAST]).drop(columns="expiry").to_csv(index=False)
    ),
    "other headings": lambda q: q.drop(columns="symbol").rename(
        columns={"expiry": "Verfall", "bid": "eod_bid_1545", "ask": "eod_ask_1545"}
    ),
    "a mark for none": lambda q: q.assign(bid=q.bid.astype(object).where(q.index != 3, "k.A.")),
}


@pytest.mark.parametrize("layout", UNSTATED)
def test_a_refusal_shows_the_line_that_makes_a_chain_read(read, quotes, layout):
    with pytest.raises(bsde.InputError, match=r"t\.csv: row \d") as refusal:
        read(CHAIN + 'chain = "t.csv"', UNSTATED[layout](quotes))
    if layout == "no expiry":  # Only the user knows it.
        assert "expiry = YYYY-MM-DD" in str(refusal.value)
        line = f'chain = {{ table = "t.csv", expiry = {LAST} }}'
    else:
        line = re.search(r"chain = \{.*\}", str(refusal.value))[0]
    assert_has_the_smile(read(CHAIN + line)[0])


def test_columns_go_by_position_in_a_table_without_a_header(read, quotes):
    table = side_by_side(quotes).to_csv(index=False, header=False)
    columns = "{ expiry = 1, bid = [2, 5], ask = [3, 6], strike = 4 }"
    assert_has_the_smile(
        read(CHAIN + f'chain = {{ table = "t.csv", header = 0, columns = {columns} }}', table)[0]
    )


def test_a_terminals_blocks_are_headed_by_their_expiry(read, quotes, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Strike", "Ticker", "Bid", "Ask"] * 2)
    for expiry, rows in quotes.groupby("expiry"):
        book.active.append([f"{date.fromisoformat(expiry):%d-%b-%y} (100d); CSize 100"])
        for _, pair in rows.groupby("strike"):
            sides = (
                [q.strike, f"MUP 6/27 {q.type}{q.strike}", q.bid, q.ask] for q in pair.itertuples()
            )
            book.active.append([cell for side in sides for cell in side])
    book.save(tmp_path / "t.xlsx")
    assert_has_the_smile(read(CHAIN + 'chain = "t.xlsx"')[0])


def test_another_companys_options_are_left_out(read, quotes):
    other = quotes.assign(
        symbol=quotes.symbol.str.replace("MUP", "MUPW"), bid=quotes.ask + 1, ask=quotes.ask + 1.01
    )
    assert_has_the_smile(
        read(CHAIN + 'names = "MUP"\nchain = "t.csv"', pd.concat([other, quotes]))[0]
    )
    with pytest.raises(bsde.InputError, match=r"holds the options of \['mup', 'mupw'\]"):
        read(CHAIN + 'chain = "t.csv"')


def test_quotes_keep_their_strikes_when_the_spot_has_moved(read, quotes):
    later = CHAIN.replace("100", "97") + 'chain = "t.csv"'
    assert_has_the_smile(read(later, made_up.as_cboe(made_up.rows()))[0], 97)
    with pytest.raises(bsde.InputError, match=r"state chain_spot = (99\.9|100)"):
        read(later, quotes)
    model, said = read(later + "\nchain_spot = 100")
    assert_has_the_smile(model, 97)
    assert "chain_spot" not in said
    assert "Rho holds that yield fixed" in said


def test_morning_settlement_is_named_and_yields_to_the_close(read, quotes):
    morning, evening = (
        quotes.assign(symbol=quotes.symbol.str.replace("MUP", root)) for root in ("SPX", "SPXW")
    )
    assert "settle at the open, and" in read(CHAIN + 'chain = "t.csv"', morning)[1]
    assert (
        "78 settled at the open"
        in read(CHAIN + 'chain = "t.csv"', pd.concat([morning, evening]))[1]
    )


def test_a_share_may_cost_more_than_its_price_a_year_to_borrow(read, monkeypatch):
    monkeypatch.setattr(made_up, "YIELD", 1.2)
    model, _ = read(CHAIN + 'chain = "t.csv"', pd.DataFrame(made_up.rows()[:52]))
    assert model.dividend[0].values == pytest.approx([1.2, 1.2], abs=0.005)
    assert not [sentence for sentence in model.replace().caveats() if "typed" in sentence]


@pytest.mark.parametrize(
    ("keys", "table", "rates"),
    [
        (
            'kind = "zero"',
            "Date,1Y,2Y\n2027-01-15,-0.22,0.07\n2027-01-18,-0.33,0.02",
            [-0.22, 0.07],
        ),
        ('kind = "zero"', "Date,1Y,2Y\n2027-01-14,0.5,0.6\n2027-01-15,0.1,0.2", [0.1, 0.2]),
        ('kind = "zero"', ",1yr,2yr\n2027-01-14,5.1,4.7\n2027-01-15,#N/A,3.5", [5.1, 3.5]),
        ('kind = "zero"', "Rates,,(Unit : %)\nDate,1Y,2Y\n2027/1/15,0.01,0.02", [0.01, 0.02]),
        ("", ",Spot curve\nyears:,1,2\n2027-01-14,3,3\n2027-01-15,3.5,3.6", [3.5, 3.6]),
        (
            "",
            "KEY,TIME_PERIOD,OBS_VALUE,UNIT\nY.SR_2Y,2027-01-15,2.3,PCPA\nY.SR_1Y,2027-01-15,2.2,PCPA",
            [2.2, 2.3],
        ),
        (
            'unit = "bp"',
            "date,tenor,rate\n2027-01-14,1Y,1\n2027-01-15,1Y,310\n2027-01-15,2Y,320",
            [3.1, 3.2],
        ),
        (
            'header = 3, columns = { time = "Laufzeit", rate = 3 }, '
            'unit = { time = "months", rate = "percent" }',
            "rate,time\n\nLaufzeit,Geld,Brief\n12,1,2\n24,3,4",
            [2, 4],
        ),
        (
            'kind = "zero", columns = { 1Y = "DGS1", 2Y = "DGS2" }, missing = "."',
            "DATE,DGS1,DGS2\n2027-01-14,4.1,4.2\n2027-01-15,.,4.3",
            [4.1, 4.3],
        ),
    ],
)
def test_a_curve_in_any_layout(read, keys, table, rates):
    curve = read(FLAT + f'rate = {{ table = "t.csv"{", " * bool(keys)}{keys} }}', table)[0].rate
    assert curve.times == pytest.approx([1, 2], abs=0.01)
    assert 100 * np.array(curve.values) == pytest.approx(rates)


@pytest.mark.parametrize(
    "table",
    [
        ",ATM,25D RR,25D BF\n,Mid,Mid,Mid\n1Y,10,-2,0.5",
        "Tenor,25P,ATM,25C\n1Y,0.115,0.1,0.095",
        "Delta,1Y,2Y\n25D Put,11.5%,\nATM,10%,\n25D Call,9.5%,",
        "maturity,delta,volatility\n1Y,-0.25,0.115\n1Y,0.5,0.1\n1Y,0.25,0.095",
    ],
)
def test_a_surface_may_go_by_forward_delta(read, table):
    keys = 'model = "local-volatility"\nspot = 100\nrate = 0.03\nsurface = "t.csv"'
    surface = read(f'{keys}\ndelta_convention = "forward"', table)[0].surface
    strikes, volatilities = np.transpose(
        sorted(zip(surface.strike, surface.volatility, strict=True))
    )
    assert volatilities == pytest.approx([0.115, 0.1, 0.095])
    d1 = (np.log(100 / strikes) + 0.03) / volatilities + volatilities / 2
    assert d1 == pytest.approx([0.67449, 0, -0.67449], abs=1e-5)


@pytest.mark.parametrize(
    ("header", "history"),
    [
        ("Fecha,Cerrar/último,Abrir", '"t.csv"'),
        ("Pvm,A,B", '{ table = "t.csv", columns = { close = "A" } }'),
        ("Pvm,A,B", '{ table = "t.csv", columns = { date = 1, Steel = 2 } }'),
    ],
)
def test_the_close_may_come_first(read, header, history):
    rows = [f"2027-01-{day:02},{50 + day % 3},{70 + day % 2}" for day in range(1, 15)]
    assert read(f"rate = 0\nhistory = {history}", "\n".join([header, *rows]))[0].spot == (52,)


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ('columns = { rate = "Zins" }', "no column 'Zins'; the headings are 'tenor', 'rate'"),
        ("columns = { rte = 2 }", "did you mean 'rate'"),
        ("columns = { rate = 0 }", "position from 1"),
        ("header = 9", "row 9 is empty"),
        ('unit = "pence"', "neither a factor"),
        ('unit = { time = "percent" }', "cannot be in percent"),
        ("heder = 1", "heder: unknown key"),
        (f"missing = {list(range(2001))}", "limit of 2,000"),
    ],
    ids=lambda text: text[:20],
)
def test_a_wrong_layout_is_named(read, layout, message):
    with pytest.raises(bsde.InputError, match=message):
        read(FLAT + f'rate = {{ table = "t.csv", {layout} }}', "tenor,rate\n1Y,0.03")
