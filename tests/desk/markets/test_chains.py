"""A market from bids and asks, and a curve from par rates."""

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import deepbsde_tf as bsde
from tests import made_up_chain as made_up
from tests.helpers import market
from tests.made_up_chain import RATE, TODAY, YIELD


def chained(rows, exercise="european", **changes):
    keys = {"spot": 100, "rate": RATE, "valuation_date": TODAY, "chain": pd.DataFrame(rows)}
    return bsde.LocalVolatility(**keys | changes, chain_exercise=exercise)


def misses(model):
    """Of the fit from the true smile, at the strikes from 80 to 120."""
    fit = pd.DataFrame(model.fit()).query("80 <= strike <= 120")
    return np.abs(fit.fitted - made_up.smile(fit.maturity, fit.strike)).max()


@pytest.mark.parametrize("exercise", ["european", "american"])
def test_a_chain_gives_back_its_smile_and_its_dividend(exercise):
    model = chained(made_up.rows(exercise == "american"), exercise)
    assert model.dividend[0].values == pytest.approx([YIELD] * 3, abs=5e-4)
    assert misses(model) < 1e-3


def test_american_quotes_are_not_european_ones():
    assert misses(chained(made_up.rows(american=True), "european")) > 3e-3


def test_flawed_rows_are_counted_by_cause_and_an_outlier_moves_nothing():
    rows = made_up.rows()
    rows[31] |= {"bid": 0}
    rows[33] |= {"bid": 9, "ask": 8}
    rows[35] |= {"bid": 9, "ask": 9.1, "lastTradeDate": "2026-06-01 15:00:00+00:00"}
    rows[61] |= {"bid": 44.0, "ask": 44.1}
    rows.append(rows[40] | {"contractSymbol": "MUP1270917C00105000", "bid": 50, "ask": 51})
    rows.append(rows[40] | {"contractSymbol": "MUP270108C00105000"})
    model = chained(rows)
    said = " ".join(model.caveats())
    assert "1 expired, 1 adjusted, " in said
    assert "1 crossed, 1 stale" in said
    assert "outside, at asset 1, maturity 1.016, strike 90" in said
    assert misses(model) < 1e-3


def test_a_chain_needs_its_exercise():
    with pytest.raises(bsde.InputError, match="chain_exercise: must be"):
        chained(made_up.rows(), None)


@pytest.mark.slow
def test_chains_mix_with_flat_volatilities_and_a_run_needs_none_of_its_files(run_cli, tmp_path):
    (tmp_path / "chain.csv").write_text(made_up.as_cboe(made_up.rows()))
    (tmp_path / "trade.toml").write_text(
        f'valuation_date = {TODAY}\n[market]\nnames = ["Flat", "MUP"]\nspot = [50, 100]\n'
        'chain = { MUP = "chain.csv" }\nchain_exercise = "european"\nvolatility = 0.3\n'
        'rate = 0.05\ncorrelation = 0\n[note]\nmaturity = "6M"\n'
    )
    status, printed, warned = run_cli(
        "check", tmp_path / "trade.toml", "--plot", tmp_path / "a.png"
    )
    assert status == 0
    assert "100.0% of" in printed
    assert "usable quotes" in warned
    assert "Flat, maturity 1, strike 50: quoted 0.3000, fitted 0.3000" in printed
    assert (tmp_path / "a.png").stat().st_size > 10_000
    small = "--iterations", 2, "--paths", 256, "--steps", 2, "--greeks", "vega"
    assert run_cli("price", tmp_path / "trade.toml", "--out", tmp_path / "run", *small)[0] == 0
    (tmp_path / "chain.csv").unlink()
    assert np.all(bsde.load(tmp_path / "run").vega < 0)


def test_a_surface_may_go_by_moneyness():
    table = {"maturity": [1, 1], "moneyness": [0.9, "110%"], "volatility": [0.22, 0.2]}
    model = bsde.LocalVolatility(spot=[50, 200], rate=0.02, surface=table)
    assert model.surface.strike == pytest.approx([45, 55, 180, 220])


def test_par_bonds_are_worth_par_and_quantlibs_date_is_left_alone():
    before, par = ql.Settings.instance().evaluationDate, [0.03, 0.04, 0.045]
    curve = market(rate=bsde.Curve(times=[1, 2, 3], par_rates=par, frequency=1)).rate
    discounts = np.exp(-np.multiply(*curve.points()))
    assert par * discounts.cumsum() + discounts == pytest.approx([1, 1, 1])
    assert ql.Settings.instance().evaluationDate == before
