import csv
import json
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf.core.backend import tf
from deepbsde_tf.core.limits import MAX_TRADES
from deepbsde_tf.desk.book import pricing
from deepbsde_tf.desk.markets import local_volatility
from deepbsde_tf.desk.markets.smile import responses
from deepbsde_tf.desk.readers.documents.books import read_book
from tests.desk.book.plain_book import CALLS, MARKET, SETTINGS, call, digits, exact, write
from tests.helpers import EXAMPLES

DATED = bsde.BlackScholes(valuation_date="2027-01-04", **MARKET)


@pytest.fixture
def carried_out(monkeypatch):
    """The tasks that were really run."""
    tasks, carry_out = [], pricing.carry_out
    monkeypatch.setattr(pricing, "carry_out", lambda task: tasks.append(task) or carry_out(task))
    return tasks


def test_totals_of_long_and_short_calls_agree_with_black_scholes():
    book = bsde.price_book(DATED, CALLS, spot=[-0.1, 0.1], **SETTINGS)

    def total(name, asset=None, shift=0.0):
        own = [trade for trade in CALLS if asset in (None, *trade["assets"])]
        return sum(t["quantity"] * np.ravel(getattr(exact(t, shift), name))[0] for t in own)

    assert book.complete
    assert book.interval[0] <= total("value") <= book.interval[1] < book.interval[0] + 5
    assert 0 < book.std_error < sum(abs(x.quantity) * x.std_error for x in book.lines)
    assert abs(book.rho - total("rho")) <= 3 * book.rho_std_error
    for greek in ("delta", "vega"):
        found, errors = getattr(book, greek), getattr(book, f"{greek}_std_error")
        assert found["C"] == 0
        for asset in "AB":
            assert abs(found[asset] - total(greek, asset)) <= 3 * errors[asset]
            assert errors[asset] < 0.01 * abs(found[asset])
    for cell in book.scenarios:
        assert (
            cell["interval"][0] <= total("value", shift=cell["spot_shift"]) <= cell["interval"][1]
        )


def test_a_trades_digits_are_its_own_wherever_it_stands_and_runs():
    def lines(trades, **keywords):
        book = bsde.price_book(DATED, trades, **SETTINGS, **keywords)
        return {line.id: line | {"seconds": 0} for line in book.lines}

    with ThreadPoolExecutor(1) as threads:
        assert lines(CALLS) == lines(CALLS[::-1], executor=threads)
    option = bsde.Option(bsde.Call(strike=55), maturity=1)
    alone = bsde.price(bsde.BlackScholes(spot=50, volatility=0.3, rate=0.03), option, **SETTINGS)
    assert lines([{"id": 7, "assets": "b", "option": option}])["7"]["price"] == alone.price
    assert lines(CALLS)["b"]["price"] == alone.price


def test_a_forked_executor_is_refused_once_tensorflow_is_loaded():
    tf.zeros([])
    with pytest.raises(bsde.InputError, match="spawn"):
        bsde.price_book(DATED, CALLS, executor=ProcessPoolExecutor(1, get_context("fork")))


def test_bad_trades_are_named_and_the_total_says_everywhere_that_it_is_incomplete(
    run_cli, tmp_path
):
    bad = [call("twice", "A", 1, 90), call("twice", "A", 1, 95), call("stray", "Bee", 1, 50)]
    bad += [call("=2+2", "A", 1, -5), call("count", "A", "many", 100), {"option": {}}]
    file, table = write(tmp_path, [*bad, CALLS[0]]), tmp_path / "book.csv"
    status, output, error = run_cli("book", file, "--json", "--csv", table)
    *lines, total = digits(output)
    causes = ["stands 2 times", "stands 2 times", "no asset 'Bee'", "strike", "quantity", "id:"]
    assert all(cause in line["error"] for cause, line in zip(causes, lines, strict=False))
    assert (status, total["complete"], total["value"]) == (2, False, 10 * lines[-1]["price"])
    assert total["failed"] == ["twice", "stray", "=2+2", "count", "trade 6"]
    assert "error: stray: assets:" in error
    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert (rows[3]["id"], rows[-1]["complete"]) == ("'=2+2", "False")
    assert "incomplete" in rows[-1]["error"]
    assert "Total (incomplete)" in run_cli("book", file)[1]


@pytest.mark.parametrize(
    ("trades", "message"),
    [([], "1 to 50,000"), ([{}] * (MAX_TRADES + 1), "not 50,001"), (5, "a list")],
)
def test_a_book_has_a_list_of_trades_within_the_limit(trades, message):
    with pytest.raises(bsde.InputError, match=message):
        bsde.price_book(DATED, trades)


def test_after_a_kill_only_what_is_missing_runs(run_cli, tmp_path, monkeypatch, carried_out):
    words, carry_out = (
        ["book", write(tmp_path), "--json", "--out", tmp_path / "runs"],
        pricing.carry_out,
    )

    def killed_at_the_third(task):
        if len(carried_out) == 2:
            raise KeyboardInterrupt
        return carry_out(task)

    with monkeypatch.context() as first:
        first.setattr(pricing, "carry_out", killed_at_the_third)
        assert run_cli(*words)[0] != 0
    resumed = digits(run_cli(*words)[1])
    assert len(carried_out) == 3
    assert resumed == digits(run_cli(*words[:3])[1])
    carried_out.clear()
    run_cli(*words, "--spot=0.1")
    assert [task.finished is not None for task in carried_out] == [True] * 3
    write(tmp_path, spot=[100, 51, 20])
    carried_out.clear()
    run_cli(*words)
    assert len(carried_out) == 1
    (replaced,) = tmp_path.glob("runs/2027-01-04/replaced/b-*")
    assert bsde.load(replaced).price == resumed[1]["price"]


def test_a_later_day_starts_from_the_last_and_lists_what_to_look_at(run_cli, tmp_path, carried_out):
    terms = {"start": "2027-01-04", "initial": 20, "maturity": "2027-07-05", "coupon": 0.1}
    terms |= {"coupon_dates": ["2027-01-14", "2027-07-05"], "barrier": 0.7, "barrier_dates": "1W"}
    note = {"id": "note", "assets": ["C"], "quantity": -2, "note": terms}
    short, runs = call("short", "B", 5, 50, "2027-01-08"), tmp_path / "runs"
    words = [
        "book",
        write(tmp_path, [*CALLS, short, note]),
        "--json",
        "--out",
        runs,
        "--greeks=none",
    ]
    *_, first = digits(run_cli(*words)[1])
    kept = {path: path.read_bytes() for path in runs.rglob("*.*")}
    write(
        tmp_path,
        [*CALLS[:2], call("d", "B", 1, 50), short, note],
        "2027-01-11",
        spot=[101, 49, 14.5],
    )
    carried_out.clear()
    status, output, _ = run_cli(*words)
    *lines, total = digits(output)
    assert (status, total["previous_date"]) == (0, "2027-01-04")
    # The last is the trade that has left the book, which is sold at today's value.
    assert [task.earlier is not None for task in carried_out] == [True, True, False, True, True]
    assert total["change"] == pytest.approx(total["value"] - first["value"])
    lists = [total[key] for key in ("ended", "near_observation", "near_barrier", "new", "removed")]
    assert lists == [["short"], ["note"], ["note"], ["d"], ["c"]]
    assert lines[-1]["events"]["near_barrier"]["move"] == pytest.approx(1 - 14 / 14.5, rel=1e-4)
    assert all(path.read_bytes() == content for path, content in kept.items())
    assert "note: is near its barrier: 3.4% away" in run_cli(*words[:2], *words[3:])[1]


def test_other_peoples_files_are_never_replaced(run_cli, tmp_path):
    file = write(tmp_path)
    before = file.read_bytes()
    for flag, target in (("--out", tmp_path), ("--csv", file), ("--report", file)):
        status, _, error = run_cli("book", file, flag, target)
        assert (status, "exists and is not" in error) == (2, True)
    assert file.read_bytes() == before


def test_a_trade_file_gives_its_terms_and_its_assets_names(tmp_path):
    (tmp_path / "own.json").write_text(
        json.dumps({"market": {"names": ["C", "A"]}, "note": {"maturity": "1Y", "barrier": 0.6}})
    )
    book, notes = read_book(write(tmp_path, [{"id": "x", "file": "own.json"}])), []
    problem, places = book.resolve(book.positions[0], notes)
    assert (places, problem.market.spot, problem.option.barrier) == ((2, 0), (20, 100), 0.6)
    assert "[market] of own.json" in notes[0]


def test_the_example_is_fitted_once_and_each_trade_gets_its_own_assets(monkeypatch):
    calls, calibrate = [], responses.calibrate
    local_volatility._recent.cache_clear()
    monkeypatch.setattr(responses, "calibrate", lambda *a: calls.append(1) or calibrate(*a))
    book = read_book(EXAMPLES / "book" / "book.toml")
    problems = [book.resolve(position, [])[0] for position in book.positions]
    assert (len(problems), sum(each.has_choice for each in problems), len(calls)) == (50, 10, 8)
    part = book.market_of((5, 2))
    assert part.correlation[0][1] == book.market.correlation[5][2]
    assert part.table.cubics == pytest.approx(part.replace().table.cubics, abs=1e-9)


def test_dividends_and_quantos_go_with_their_assets():
    quanto = {"asset": "B", "rate": 0.01, "fx_volatility": 0.1, "fx_correlation": 0.3}
    paid = [{"time": "3M", "amount": 1, "asset": "c"}, {"time": "6M", "fraction": 0.01}]
    whole = DATED.replace(dividends=paid, quanto=[quanto])
    for place, times in enumerate([1, 1, 2]):
        part, years = whole.of_assets([place]), np.array([0.4, 1.0])
        assert (len(part.dividends), bool(part.quanto)) == (times, place == 1)
        assert part.drift(0).forward(years) == pytest.approx(whole.drift(place).forward(years))
