"""A book's result depends on today's file alone, whatever its folder holds."""

import csv
import json
import shutil
import subprocess
import sys
from datetime import date, timedelta

import numpy as np
import pytest
import QuantLib as ql

import deepbsde_tf as bsde
from deepbsde_tf.core.backend import tf
from deepbsde_tf.desk.book import folder, task
from deepbsde_tf.desk.readers.documents.books import read_book
from tests.desk.book.plain_book import CALLS, MARKET, SETTINGS, call, digits, write
from tests.helpers import FIXTURES

QUICK = {"paths": 2048, "greeks": "none"}


def market(day, **changes):
    return bsde.BlackScholes(valuation_date=day, **MARKET | changes)


def amended_trades(random):
    """The same ids, with any of the states and terms that a desk corrects from day to day."""

    def any_of(*values):
        return values[random.integers(len(values))]

    running = {"start": "2026-10-15", "maturity": "2027-10-15", "initial": 100, "coupon": 0.08}
    running |= {"coupon_dates": "3M", "barrier": 0.7, "barrier_dates": "3M"}
    closes = {"2026-10-15": 100, "2027-01-15": any_of(65, 95)}
    quarters = ["2027-04-15", "2027-07-15", "2027-10-15"]
    unstarted = {"maturity": quarters[-1], "coupon_dates": quarters, "initial": 100}
    notes = {
        "touched": running | {"barrier_touched": any_of(True, False)},
        "missed": running
        | {
            "memory": True,
            "coupon_barrier": 0.8,
            "missed_coupons": any_of(1, 0),
            "barrier_touched": False,
        },
        "closes": running
        | any_of({"fixings": closes}, {"fixings": closes}, {"barrier_touched": False}),
        "unstarted": unstarted
        | {"coupon": any_of(0.08, 0.0805), "payment_lag": any_of(0, 30), "barrier": 0.8}
        | {"barrier_dates": any_of(quarters, quarters[-1:])},
    }
    barrier = {
        "kind": "down-and-in",
        "level": 70,
        "dates": quarters,
        "touched": any_of(True, False),
    }
    put = {"payoff": "put", "strike": 100, "maturity": quarters[-1], "barrier": barrier}
    trades = [{"id": label, "assets": "A", "note": terms} for label, terms in notes.items()]
    return [*trades, {"id": "put", "assets": "A", "option": put}]


@pytest.mark.slow
def test_random_amendments_give_what_the_file_gives_alone_and_every_day_starts_from_the_last(
    tmp_path, monkeypatch
):
    random, started, from_run = np.random.default_rng(0), [], task.from_run
    monkeypatch.setattr(task, "from_run", lambda *given: started.append(day) or from_run(*given))
    days = [date(2027, 1, 18) + timedelta(k) for k in range(5)]
    for day in days:
        given = market(day, spot=[random.uniform(90, 105), 50, 20]), amended_trades(random)
        kept, alone = (bsde.price_book(*given, out=out, **QUICK) for out in (tmp_path, None))
        assert kept.complete
        for line, other in zip(kept.lines, alone.lines, strict=True):
            assert line.price == pytest.approx(other.price, abs=4 * other.std_error), line.id
    assert all(started.count(day) >= 4 for day in days[1:])


def test_a_price_that_other_data_has_superseded_is_not_compared(tmp_path):
    def run(day, trades, **changes):
        return bsde.price_book(market(day, **changes), trades, out=tmp_path, **QUICK)

    run("2027-01-04", CALLS[:2], spot=[150, 50, 20])
    corrected = run("2027-01-04", [call("a", "A", 10, -1), CALLS[1]])
    later = run("2027-01-05", CALLS[:2])
    assert later.not_compared == ["a"]
    assert (later.change, later.pnl, later.explain) == (None, None, None)
    assert later.lines[1].change == pytest.approx(later.lines[1].value - corrected.lines[1].value)


def test_a_second_run_is_refused_and_a_killed_one_leaves_no_lock(tmp_path):
    holds = "import sys, pathlib; from deepbsde_tf.core.atomic import claimed\n"
    holds += "with claimed(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", holds, tmp_path], **pipes) as other:
        other.stdout.readline()
        with pytest.raises(bsde.InputError, match="another run is using this folder"):
            bsde.price_book(market("2027-01-04"), CALLS[:1], out=tmp_path, **QUICK)
        other.kill()
    assert bsde.price_book(market("2027-01-04"), CALLS[:1], out=tmp_path, **QUICK).complete


def test_neither_your_own_code_nor_another_release_reuses_a_result(tmp_path, monkeypatch):
    def digital(level):
        option = bsde.Option(lambda x: 100 * tf.cast(x[:, 0] > level, x.dtype), maturity=0)
        trade = {"id": "digital", "assets": "A", "option": option}
        return bsde.price_book(market("2027-01-04"), [trade, CALLS[0]], out=tmp_path, **QUICK)

    assert [digital(level).lines[0].price for level in (99.99, 100.01)] == [100, 0]
    assert not list(tmp_path.glob("*/replaced/a-*"))
    monkeypatch.setattr(folder, "source_digest", lambda: "another")
    digital(100.01)
    assert list(tmp_path.glob("*/replaced/a-*"))


@pytest.mark.parametrize("name", ["book1", "book2", "book3", "book4"])
def test_a_folder_of_each_format_opens_with_its_answers_and_goes_on(run_cli, tmp_path, name):
    stored = shutil.copytree(FIXTURES.parent / name, tmp_path / "stored")
    *lines, total = digits((stored / "printed.jsonl").read_text())
    file, day = stored / "book.toml", total["valuation_date"]
    for line in lines:
        (run,) = stored.glob(f"runs/{day}/{line['id']}-*")
        assert bsde.load(run).price == line["price"]
    file.write_text(
        file.read_text().replace(f'valuation_date = "{day}"', "valuation_date = 2027-01-11")
    )
    *_, later = digits(
        run_cli("book", file, "--json", "--out", stored / "runs", "--greeks=none")[1]
    )
    assert (later["previous_date"], later["not_compared"]) == (day, [])
    assert later["change"] == pytest.approx(later["value"] - total["value"])


def test_a_trade_file_without_names_is_never_put_on_all_the_books_assets(tmp_path):
    def resolved(**keys):
        (tmp_path / "own.json").write_text(json.dumps({"market": keys, "note": {"maturity": 1}}))
        book = read_book(write(tmp_path, [{"id": "x", "file": "own.json"}]))
        return book.resolve(book.positions[0], [])[1]

    (tmp_path / "assets.csv").write_text("name,spot,vol\nB,50,0.3")
    assert resolved(table="assets.csv") == (1,)
    assert resolved(spot=[1, 2, 3]) == resolved(rate=0.03) == (0, 1, 2)
    with pytest.raises(bsde.InputError, match=r"own.json.*1 asset.*give the trade assets"):
        resolved(spot=100, volatility=0.2)


def test_what_is_ordinary_is_not_refused(run_cli, tmp_path):
    expired = {"payoff": "put", "strike": 100, "start": "2026-01-05", "maturity": "6M"}
    trades = [call("total", "A", 1, 100), {"id": "old", "assets": ["A"], "option": expired}]
    out = tmp_path / "new"
    assert run_cli("book", write(tmp_path, trades), "--out", out, "--csv", out / "a.csv")[0] == 0
    rows = list(csv.DictReader((out / "a.csv").read_text().splitlines()))
    assert [row["id"] for row in rows] == ["total", "old", "total (2)"]
    assert "expired on 2026-07-05" in rows[1]["warnings"]
    curve = bsde.Curve(times=["1Y"], values=[0.03], day_count=ql.Actual360())
    book = bsde.price_book(market("2027-01-04", rate=curve), CALLS[:1], out=out, **SETTINGS)
    assert (book.complete, book.lines[0].warnings) == (True, [])


def test_a_plain_american_takes_finite_differences_and_has_cash_flows(tmp_path):
    option = {"payoff": "put", "strike": 40, "maturity": 1, "exercise": "american"}
    one = bsde.BlackScholes(spot=36, volatility=0.2, rate=0.06)
    keys = {"report": tmp_path / "a.html", "spot": [0.1], "tolerance": 1e-3}
    book = bsde.price_book(one, [{"id": "put", "option": option}], **keys)
    assert (book.lines[0].method, book.warnings) == ("finite-differences", [])
    assert book.interval[0] < 4.48667 < book.interval[1]
    assert sum(row["present_value"] for row in book.cash_flows) == pytest.approx(book.value)
    assert book.scenarios[0]["change"] < -1.5
