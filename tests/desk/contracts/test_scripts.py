"""What scripts are worth, and that all that works with a note works with them."""

import json
import tomllib

import numpy as np
import pytest
import tensorflow as tf
from scipy.stats import norm

import deepbsde_tf as bsde
from experiments.desk import plain_payoffs, scripts
from tests.helpers import EXAMPLES, FAST, assert_brackets, market, put


def at_maturity(text, **keys):
    return bsde.Script(maturity=1, event=[{"do": text}], **keys)


def black(spot=100.0, strike=100.0, volatility=0.2, rate=0.02, years=1.0):
    """A call and a digital."""
    low = (np.log(spot / strike) + (rate - volatility**2 / 2) * years) / (volatility * years**0.5)
    digital = np.exp(-rate * years) * norm.cdf(low)
    return spot * norm.cdf(low + volatility * years**0.5) - strike * digital, digital


@pytest.mark.parametrize("name", plain_payoffs.PAYOFFS)
def test_each_example_agrees_with_a_plain_simulation(name):
    found = bsde.price(*scripts.example(name), paths=2**16, greeks="none")
    plain, error = plain_payoffs.simulated(name, 2**15)
    assert found.price == pytest.approx(plain, abs=4 * np.hypot(error, found.std_error))


@pytest.mark.parametrize("case", ["Snowball", "Cliquet", "Lookback put"])
def test_exact_values_lie_in_narrow_intervals(case):
    trade, exact = scripts.EXACT[case]
    assert_brackets(bsde.price(*trade(), greeks="none"), exact, 0.06 / exact)


@pytest.mark.slow
@pytest.mark.xla
def test_an_issuers_right_gets_both_bounds_without_hints():
    found = bsde.price(*scripts.range_note(), greeks="delta", **FAST)
    assert_brackets(found, 100.55524, 0.0015)
    assert found.delta.shape == (1,)


@pytest.mark.slow
def test_a_holders_right_is_stored_revalued_and_exported(tmp_path):
    shares, option = put()
    script = bsde.Script(maturity=1, event=[{"dates": 10, "do": "holder_may_end(40 - spot)"}])
    found = bsde.price(shares, script, greeks="none", out=tmp_path / "run", **FAST)
    assert_brackets(found, bsde.reference.geometric(shares, option).value, 0.01)
    loaded, states = bsde.load(tmp_path / "run"), [[30.0], [39.0]]
    assert loaded.exercise(0.5, states).tolist() == [True, False]
    moved = put(spot=37)
    assert_brackets(loaded.revalue(moved[0]), bsde.reference.geometric(*moved).value, 0.015)
    assert loaded.exposure()["expected"][0] == pytest.approx(found.price, rel=0.02)
    loaded.export(tmp_path / "model")
    model = tf.saved_model.load(tmp_path / "model")
    served = model.signatures["serving_default"](time=[0.5, 0.5], state=states)
    assert served["value"].numpy() == pytest.approx(loaded.value(0.5, states), rel=1e-4)


@pytest.mark.parametrize(
    ("text", "part"), [("pay(max(spot - 100, 0))", 0), ("if spot > 100: pay(1)", 1)]
)
def test_greeks_are_right_across_an_if(text, part):
    found = bsde.price(market(), at_maturity(text), greeks="all")
    bumps = {
        "delta": ("spot", 100, 1),
        "vega": ("volatility", 0.2, 1),
        "rho": ("rate", 0.02, 1),
        "theta": ("years", 1, -1),
    }
    for greek, (name, at, sign) in bumps.items():
        up, down = (black(**{name: at + h})[part] for h in (1e-5, -1e-5))
        exact, error = sign * (up - down) / 2e-5, np.max(getattr(found, f"{greek}_std_error"))
        assert getattr(found, greek) == pytest.approx(exact, abs=4 * error + 1e-3 * abs(exact))
        assert error < 0.05 * abs(exact)
    down, here, up = (black(spot=100 + h)[part] for h in (-0.01, 0, 0.01))
    exact = (up - 2 * here + down) / 1e-4
    assert abs(found.gamma[0, 0] - exact) < 4 * found.gamma_std_error[0, 0] + 1e-3 * abs(exact)


def test_a_branch_that_is_not_taken_spoils_no_path_and_no_greek():
    guarded = "pay(exp(2 * log(sqrt(spot - 100))) if spot > 100 else 0)"
    found = bsde.price(market(), at_maturity(guarded), greeks="delta")
    assert found.price == pytest.approx(black()[0], abs=0.005)
    assert found.delta == pytest.approx(norm.cdf(0.2), abs=0.005)


def test_a_payment_that_is_not_finite_names_its_line():
    with pytest.raises(bsde.RunError, match=r"event 1, line 2 .*not finite"):
        bsde.price(market(), at_maturity("pay(1)\npay(log(spot - 100))"), paths=1024)


def test_fixings_set_the_state_that_check_prints(run_cli, tmp_path):
    (tmp_path / "closes.csv").write_text("date,A\n2026-01-15,80\n2026-02-15,88\n2026-03-15,84\n")
    (tmp_path / "t.toml").write_text(
        'valuation_date = 2026-04-01\n[market]\nnames = ["A"]\nspot = 86\nvolatility = 1e-6\n'
        'rate = 0\n[script]\nstart = 2026-01-15\nmaturity = 2026-05-15\nfixings = "closes.csv"\n'
        "state = { total = 0 }\n[[script.event]]\ndates = [2026-02-15, 2026-03-15, 2026-05-15]\n"
        "do = 'total += performance[\"A\"]'\n[[script.event]]\ndo = 'pay(total)'\n"
    )
    printed = run_cli("check", tmp_path / "t.toml")[1]
    assert tomllib.loads(printed)["_comment"]["today"]["state"] == {"total": pytest.approx(2.15)}
    assert "2026-02-15 2026-03-15 2026-05-15" in printed
    (tmp_path / "again.toml").write_text(printed)
    for name in ("t.toml", "again.toml"):
        line = json.loads(run_cli("price", tmp_path / name, "--json", "--greeks=none")[1])
        assert line["price"] == pytest.approx(2.15 + 86 / 80, abs=1e-4)


def test_quote_finds_any_term():
    script = at_maturity("pay(max(spot - k, 0))", terms={"k": 100})
    found = bsde.quote(market(), script, solve="k", price=black(strike=110)[0], greeks="none")
    assert found.value == pytest.approx(110, abs=0.02)


def test_cash_flows_scenarios_and_books_take_scripts():
    script = at_maturity("pay(max(spot - 100, 0))")
    found = bsde.price(market(), script)
    assert sum(row["present_value"] for row in found.cash_flows()) == pytest.approx(
        found.price, rel=0.01
    )
    assert found.scenarios(spot=[0.1])[0]["price"] == pytest.approx(black(110)[0], abs=0.02)
    trades = [
        {"id": "a", "script": script, "quantity": 2},
        {"id": "b", "file": EXAMPLES / "scripts" / "cliquet.toml"},
    ]
    book = bsde.price_book(market(volatility=0.25, rate=0.03), trades, greeks="none")
    exact = 2 * black(volatility=0.25, rate=0.03)[0] + 17.29122
    assert book.value == pytest.approx(exact, abs=0.02)


class Own(bsde.BlackScholes):
    def step(self, t, h, x, xi):
        return super().step(t, h, x, xi)


@pytest.mark.slow
def test_a_script_runs_in_a_users_market_and_under_heston():
    script = bsde.Script(maturity=1, event=[{"dates": 2, "do": "if spot > 100: pay(1)"}])
    heston = {"variance": 0.04, "mean_reversion": 1, "long_variance": 0.04}
    for shares in (
        Own(spot=100, volatility=0.2, rate=0.02),
        bsde.Heston(
            spot=100, rate=0.02, vol_of_variance=1e-3, spot_variance_correlation=0, **heston
        ),
    ):
        found = bsde.price(shares, script, greeks="none", **FAST)
        exact = black(years=0.5)[1] + black()[1]
        assert found.price == pytest.approx(exact, abs=4 * found.std_error + 5e-4)


def test_a_later_start_fixes_the_initial_prices_then():
    note = bsde.Note(start=0.5, maturity=1.5, participation=1, barrier=0.01)
    script = bsde.Script(start=0.5, maturity=1.5, event=[{"do": "pay(100 * max(worst, 1))"}])
    exact = np.exp(-0.01) * (black()[0] + 100 * np.exp(-0.02))
    for terms in (note, script):
        assert bsde.price(market(), terms, greeks="none").price == pytest.approx(exact, abs=0.01)


def test_initial_dates_average_the_past_with_what_is_to_come():
    keys = {"start": -0.1, "initial_dates": [-0.1, 0.5], "maturity": 1}
    keys["fixings"] = {-0.1: 80}
    note = bsde.Note(participation=1, barrier=0.01, **keys)
    script = bsde.Script(event=[{"do": "pay(100 * worst)"}], **keys)
    exact = 100 * 100 / ((80 + 100 * np.exp(0.01)) / 2)
    for terms in (note, script):
        found = bsde.price(market(volatility=1e-6), terms, greeks="none", paths=1024)
        assert found.price == pytest.approx(exact, abs=1e-3)


def test_a_call_that_was_made_leaves_only_what_is_still_to_be_paid():
    keys = {"valuation_date": "2026-07-16", "start": "2026-01-15", "maturity": "2027-01-15"}
    keys |= {"initial": 100, "called": "2026-07-15", "payment_lag": 5}
    note = bsde.Note(coupon_amount=4, coupon_dates="6M", issuer_call=True, barrier=0.6, **keys)
    script = bsde.Script(event=[{"dates": "6M", "do": "pay(4)\nissuer_may_end(100)"}], **keys)
    for terms in (note, script):
        assert bsde.price(market(rate=0), terms).price == pytest.approx(104)


@pytest.mark.slow
def test_rights_that_must_be_used_cost_their_holder():
    dates = [(90 + 7 * week) / 365 for week in range(7)]
    swing = bsde.Option(
        bsde.Call(strike=42), maturity=139 / 365, exercise=dates, rights=3, min_rights=2
    )
    found = bsde.price(market(spot=40, volatility=0.4, rate=0.03, dividend=0.06), swing, **FAST)
    assert found.price == pytest.approx(-1.691, abs=0.005)  # QuantLib's finite differences
    assert np.ptp(found.interval) < 0.02
