"""Revaluation, scenarios and exposure, all from one trained put."""

import csv
import dataclasses
import json

import numpy as np
import pytest
from scipy.stats import norm

import deepbsde_tf as bsde
from deepbsde_tf import reference
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.risk.revaluation import carried_on, revalue
from deepbsde_tf.desk.risk.scenarios import scenarios
from tests.helpers import assert_brackets, put

MARKET, OPTION = put([0.25, 0.5, 0.75], spot=40)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    bsde.price(MARKET, OPTION, out=folder, greeks="none", paths=8192)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "terms"),
    [
        ({"spot": 37}, OPTION),
        ({"volatility": 0.25}, OPTION),
        ({"spot": 39}, OPTION.replace(maturity=0.7, exercise=[0.2, 0.45])),
    ],
    ids=["spot", "volatility", "later"],
)
def test_a_revaluation_is_about_as_narrow_as_its_run_and_leaves_it_alone(run, changes, terms):
    solution, moved = bsde.load(run), MARKET.replace(**changes)
    before = solution.to_dict(), solution.value(0.5, 38.0)
    found = solution.revalue(moved, terms)
    width = 3 * np.ptp(solution.interval) / min(solution.price, found.price)
    assert_brackets(found, reference.geometric(moved, terms).value, width)
    assert (solution.to_dict(), solution.value(0.5, 38.0)) == before


@pytest.mark.parametrize(
    ("market", "terms", "message"),
    [
        (MARKET, OPTION.replace(payoff=bsde.Put(strike=41)), "strike: is 41"),
        (MARKET, OPTION.replace(payoff=bsde.Call(strike=40)), "payoff: is 'Call'"),
        (MARKET, OPTION.replace(exercise=[0.25, 0.6, 0.75]), "exercise dates"),
        (MARKET, bsde.Note(maturity=1), "contract: is 'Note'"),
        (bsde.LocalVolatility(spot=40, rate=0, surface=[(1, 40, 0.2)]), OPTION, "model"),
    ],
)
def test_another_contract_or_model_is_refused(run, market, terms, message):
    with pytest.raises(bsde.InputError, match=message):
        bsde.load(run).revalue(market, terms)


@pytest.mark.slow
def test_a_note_keeps_its_initial_prices_and_its_barrier_on_a_later_day():
    def note(today):
        dates = {"coupon_dates": ["2027-07-01", "2028-01-01"], "barrier_dates": ["2027-04-01"]}
        return bsde.Note(
            valuation_date=today, maturity="2028-01-01", coupon=0.1, barrier=0.8, **dates
        )

    calm = MARKET.replace(volatility=1e-4, rate=0)
    first = bsde.price(calm, note("2027-01-01"), iterations=0, paths=4096, greeks="none")
    later = first.revalue(calm.replace(spot=30), note("2027-04-01"))
    assert (first.price, later.price) == pytest.approx((110, 85), abs=0.01)


def test_the_commands(run, run_cli, tmp_path):
    (tmp_path / "now.toml").write_text("[market]\nspot = 42\nvolatility = 0.2\nrate = 0.06")
    status, output, _ = run_cli("revalue", run, tmp_path / "now.toml", "--json")
    exact = reference.geometric(MARKET.replace(spot=42), OPTION).value
    assert (status, json.loads(output)["price"]) == (0, pytest.approx(exact, rel=0.005))

    files = ["--csv", tmp_path / "grid.csv", "--plot", tmp_path / "grid.png"]
    output = run_cli("scenarios", run, "--spot=0,0.05", "--volatility=0,0.02", "--json", *files)[1]
    cells = [json.loads(line) for line in output.splitlines()]
    for cell in cells:
        shifted = MARKET.shifted(cell["spot_shift"], cell["volatility_shift"])
        change = (
            reference.geometric(shifted, OPTION).value - reference.geometric(MARKET, OPTION).value
        )
        assert cell["change"] == pytest.approx(change, abs=4 * cell["change_std_error"] + 1e-3)
    assert (
        len(cells)
        == len(list(csv.DictReader((tmp_path / "grid.csv").read_text().split("\n"))))
        == 4
    )
    assert (tmp_path / "grid.png").stat().st_size > 0
    assert run_cli("scenarios", run, "--volatility=-0.3")[0] == 2

    status, output, _ = run_cli("exposure", run, "--hazard-rate=2%", "--plot", tmp_path / "e.png")
    assert (status, "CVA" in output, (tmp_path / "e.png").exists()) == (0, True, True)


def test_exposure_matches_quadrature_and_the_policys_remaining_cash(run):
    solution = bsde.load(run)
    profile = solution.exposure(hazard_rate=0.02, recovery=0.4)
    edges = np.linspace(np.log(15), np.log(90), 4001)
    prices = np.exp(0.5 * (edges[1:] + edges[:-1]))
    moves = np.diff(norm.cdf(edges, np.log(prices)[:, None] + 0.01, 0.1))
    values, stops = [np.maximum(40 - prices, 0)], [prices > 0]
    for _ in range(3):
        waiting = np.exp(-0.015) * moves @ values[0]
        stops.insert(0, 40 - prices > waiting)
        values.insert(0, np.maximum(40 - prices, waiting))
    mass = np.diff(norm.cdf(edges, np.log(40) + 0.01, 0.1))
    for date in range(4):
        assert profile.expected[date + 1] == pytest.approx(mass @ values[date], rel=0.015)
        potential = np.interp(0.025, mass.cumsum() - mass / 2, values[date])
        assert profile.potential[date + 1] == pytest.approx(potential, rel=0.01)
        mass = (mass * ~stops[date]) @ moves
    assert profile.discounted[1] == pytest.approx(solution.price, rel=0.01)
    defaults = -np.diff(np.exp(-0.02 * profile.times))
    assert profile.cva == pytest.approx(0.6 * defaults @ profile.discounted[1:], rel=1e-4)


@pytest.mark.slow
def test_a_market_and_a_contract_meet_on_the_later_day(tmp_path):
    def call_on(day):
        return bsde.Option(bsde.Call(strike=100), maturity="2027-06-21", valuation_date=day)

    paid = [{"time": "2027-01-15", "amount": 5}]
    model = MARKET.replace(spot=100, rate=0.03, dividends=paid, valuation_date="2026-12-21")
    bsde.price(
        model, call_on("2026-12-21"), out=tmp_path, greeks="none", iterations=100, paths=8192
    )
    run, moved = bsde.load(tmp_path), model.replace(spot=95)
    for found in (
        run.revalue(moved, call_on("2027-02-01")),
        run.revalue(moved.replace(valuation_date="2027-02-01")),
    ):
        assert found.price == pytest.approx(3.11, abs=0.01)
        assert "was moved from 2026-12-21" in found.warnings[0]
    with pytest.raises(bsde.InputError, match="same day"):
        bsde.price(moved, call_on("2027-02-01"))


@pytest.mark.slow
@pytest.mark.parametrize(("settlement", "cva"), [(None, 0.0154), ("physical", 0.0550)])
def test_a_swaptions_exposure_follows_its_settlement(settlement, cva):
    """The second is by a separate simulation, in which only an exercised path holds the swap."""
    rates = bsde.LiborMarket(periods=20, forward=0.03, volatility=0.3, factors=1)
    payer = bsde.PayerSwaption(strike=0.03, notional=100, settlement=settlement)
    run = bsde.price(
        rates, bsde.Option(payer, maturity=1), greeks="none", iterations=100, paths=8192
    )
    profile = run.exposure(hazard_rate=0.02)
    assert profile.cva == pytest.approx(cva, rel=0.03)
    assert profile.times[-1] == (5 if settlement else 1)
    assert ["settlement" in warning for warning in profile.warnings] == (
        [] if settlement else [True]
    )


def test_a_scenario_measures_the_bias_anew_if_its_run_took_other_steps():
    smile = bsde.LocalVolatility(spot=40, rate=0, surface=[(1, 36, 0.25), (1, 44, 0.2)])
    record = bsde.price(
        smile, OPTION.replace(exercise="european"), paths=2**14, greeks="none"
    )._record
    record.plan = dataclasses.replace(record.plan, model_steps=8)
    record.result.step_bias = 1.0
    ((low, high),) = (row["interval"] for row in scenarios(record, [0.0], [0.0]))
    assert high - low < 0.1


def test_a_scenario_keeps_its_runs_steps_though_a_calmer_variance_would_take_fewer_steps():
    terms = {"long_variance": 0.04, "mean_reversion": 1, "spot_variance_correlation": -0.7}
    wild = bsde.Heston(spot=40, rate=0, variance=0.02, vol_of_variance=1, **terms)
    calmer, settings = wild.shifted(0, 0.03), {"paths": 2**12, "greeks": "none"}
    run = bsde.price(wild, OPTION.replace(exercise="european"), **settings)._record
    cell = revalue(run, calmer, None, settings, scenario_width=1.0)
    assert calmer.default_steps(1) < cell.plan.model_steps == wild.default_steps(1)


def carried(earlier, now):
    return carried_on(ResolvedTrade(MARKET, earlier), MARKET, now)[0]


def test_what_is_stated_wins_over_the_run_and_what_is_not_is_carried_forward():
    def note(day, **terms):
        dates = {"maturity": "2027-10-15", "coupon_dates": ["2027-10-15"], "valuation_date": day}
        usual = {"coupon": 0.08, "barrier": 0.7, "barrier_dates": ["2027-10-15"], "initial": 40}
        return bsde.Note(**dates, **usual | terms)

    def knock_in(day, **state):
        barrier = bsde.Barrier(kind="down-and-in", level=30, dates=["2027-10-15"], **state)
        return bsde.Option(
            OPTION.payoff, maturity="2027-10-15", barrier=barrier, valuation_date=day
        )

    for build, key in ((note, "barrier_touched"), (knock_in, "touched")):
        touched = build("2027-01-20", **{key: True})
        assert carried(touched, build("2027-01-21")).contract.memory == [1]
        assert carried(touched, build("2027-01-21", **{key: False})).contract.memory == [0]
    changes = {"coupon": 0.1, "payment_lag": 5, "barrier_dates": ["2027-07-15", "2027-10-15"]}
    amended = carried(note("2027-01-20"), note("2027-01-21", **changes)).option
    assert amended.schedule.coupon == pytest.approx([10 * 268 / 365])
    assert amended.schedule.payment == pytest.approx([274 / 365])
    assert amended.barrier_dates == pytest.approx([175 / 365, 267 / 365])
