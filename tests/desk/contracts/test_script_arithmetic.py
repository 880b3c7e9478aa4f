"""A script's arithmetic is right to the precision of its price, or the run fails."""

import numpy as np
import pytest
from scipy.stats import norm

import deepbsde_tf as bsde
from tests.helpers import market


def priced(*events, model=None, **keys):
    listed = [{"dates": dates, "do": text} for dates, text in events]
    script = bsde.Script(**{"maturity": 1} | keys, event=listed)
    return bsde.price(model or market(rate=0), script, greeks="none")


@pytest.mark.parametrize(
    ("start", "events", "exact"),
    [
        (1e9, [(252, "a += 1000"), (1, "pay(a - 1e9)")], 252_000),
        (100, [(2520, "a *= 1 + 0.03 / 252"), (1, "pay(a)")], 100 * (1 + 0.03 / 252) ** 2520),
        (1, [(20, "pay(1)\na -= 0.1\nif a <= 0: end()")], 10),
        (1, [(20_000, "a += 1"), (1, "pay(a)")], 20_001),
    ],
)
def test_state_keeps_its_digits(start, events, exact):
    assert priced(*events, state={"a": start}, model=market(rate=0, volatility=0)).price == (
        pytest.approx(exact, rel=1e-10)
    )


@pytest.mark.parametrize(
    ("text", "volatility", "exact"),
    [
        ("pay(performance ** 0.5)", 0.2, np.exp(-0.005)),
        ("if spot > 100: pay(1)", 5e-4, norm.cdf(-2.5e-4)),
        ("pay(1 + (1e8 if spot > 300 else 0))", 0.2, 1 + 1e8 * norm.cdf(-np.log(3) / 0.2 - 0.1)),
    ],
)
def test_powers_pegs_and_rare_payments(text, volatility, exact):
    found = priced((1, text), model=market(rate=0, volatility=volatility))
    assert abs(found.price - exact) < 4 * found.std_error < 0.01 * exact


def test_a_fractional_power_has_greeks():
    script = bsde.Script(maturity=1, event=[{"do": "pay((spot[0] * spot[1]) ** 0.5)"}])
    found = bsde.price(market(assets=2, rate=0), script)
    assert found.delta == pytest.approx([0.5 * np.exp(-0.01)] * 2, rel=2e-3)


@pytest.mark.parametrize("line", ["if log(spot - 100) > 0: a = 1", "a *= spot"])
def test_a_value_that_is_not_finite_fails_the_run_and_names_its_line(line):
    with pytest.raises(bsde.RunError, match="event 1, line 1"):
        priced((200, line), (1, "if a > 0: pay(1)"), state={"a": 1})


def test_an_average_without_volatility_is_exact():
    asian = bsde.Option(bsde.Call(strike=99), maturity=1, average={"dates": 189})
    low, high = bsde.price(market(volatility=0), asian).interval
    assert low <= np.exp(-0.02) * (100 * np.exp(0.02 * np.arange(1, 190) / 189).mean() - 99) <= high


def test_limits_on_dates():
    with pytest.raises(bsde.InputError, match="200,000"):
        priced(*[(19_950 - k, "pay(1)") for k in range(100)])
    with pytest.raises(bsde.InputError, match="2,001 dates"):
        priced((2001, "holder_may_end(100 - spot)"))
