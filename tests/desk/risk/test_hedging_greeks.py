"""The default Greeks keep each strike's implied volatility, and a script has them all."""

import numpy as np
import pytest
from scipy.stats import norm

import deepbsde_tf as bsde
from tests.helpers import market

RATE = 0.03


def quoted(strike, years):
    return 0.2 - 0.12 * np.tanh(np.log(strike / 100) / 0.4) / years**0.25 + 0.01 * years


@pytest.fixture(scope="module")
def smile():
    years, strikes = (each.ravel() for each in np.meshgrid([0.25, 0.5, 1, 2], range(50, 150, 5)))
    surface = {"maturity": years, "strike": strikes, "volatility": quoted(strikes, years)}
    return bsde.LocalVolatility(spot=100, rate=RATE, surface=surface)


def black_put(strike, years, volatility):
    """Delta, gamma and theta."""
    deviation = volatility * years**0.5
    above = (np.log(100 / strike) + RATE * years) / deviation + deviation / 2
    gamma = norm.pdf(above) / (100 * deviation)
    interest = RATE * strike * np.exp(-RATE * years) * norm.cdf(deviation - above)
    return -norm.cdf(-above), gamma, interest - 0.5 * (100 * volatility) ** 2 * gamma


@pytest.mark.parametrize("method", [None, "finite-differences"])
def test_a_quoted_put_has_blacks_greeks(smile, method):
    put = bsde.Option(bsde.Put(strike=90), maturity=1)
    found = bsde.price(smile, put, method=method, greeks="delta,gamma,theta,vega,buckets")
    delta, gamma, theta = black_put(90, 1, quoted(90, 1))
    assert found.delta[0] == found.delta_sticky_strike[0] == pytest.approx(delta, rel=0.01)
    assert found.delta_local_volatility[0] < 1.15 * delta
    assert (found.gamma[0, 0], found.theta) == pytest.approx((gamma, theta), rel=0.05)
    (own,) = [row for row in found.vega_buckets if (row.maturity, row.moneyness) == (1, 0.9)]
    assert own.value > 0.9 * found.vega[0]


def test_theta_keeps_the_volatility_of_each_expiry():
    curve = bsde.Curve(times=[0.25, 1], values=[0.4, 0.25])
    put = bsde.Option(bsde.Put(strike=90), maturity=1)
    found = bsde.price(market(volatility=curve, rate=RATE), put, greeks="theta")
    assert found.theta == pytest.approx(black_put(90, 1, 0.25)[2], rel=0.01)


@pytest.mark.slow
def test_a_method_that_cannot_hold_the_quotes_says_so(smile):
    put = bsde.Option(bsde.Put(strike=90), maturity=1)
    found = bsde.price(smile, put, method="backward", steps=4, iterations=0, paths=4096)
    assert found.delta is None
    assert found.delta_local_volatility[0] < 0
    assert any("There is no delta" in warning for warning in found.warnings)


def script(text, maturity=1):
    return bsde.Script(maturity=maturity, event=[{"do": text}])


def test_a_script_with_an_if_has_gamma():
    model = market(spot=45, volatility=0.3, rate=RATE, dividend=0.01)
    found = bsde.price(model, script("pay(spot if spot < 50 else 0)", 1.5), greeks="gamma,theta")
    assert found.gamma[0, 0] == pytest.approx(-0.025148, abs=3 * found.gamma_std_error[0, 0])
    assert found.gamma_std_error[0, 0] < 0.001


@pytest.mark.parametrize(
    "text",
    ["100 * min(max((spot - 100) * 10000, 0), 1)", "50 + 50 * abs(spot - 100) / (spot - 100)"],
)
def test_a_jump_that_no_if_shows_has_its_greeks(text):
    found = bsde.price(market(rate=RATE), script(f"pay({text})"))
    assert (found.delta[0], found.vega[0]) == pytest.approx((1.933, -48.33), rel=0.02)


def test_a_call_far_from_the_money_has_a_vega():
    found = bsde.price(market(rate=RATE), bsde.Option(bsde.Call(strike=250), maturity=1))
    assert found.vega[0] == pytest.approx(0.00336, rel=0.05)


def test_vega_without_a_smile_has_no_strikes():
    put = bsde.Option(bsde.Put(strike=80), maturity=1)
    found = bsde.price(market(), put, greeks="vega,buckets", paths=4096)
    assert {row.moneyness for row in found.vega_buckets} == {None}
    assert sum(row.value for row in found.vega_buckets) == pytest.approx(found.vega[0], rel=0.01)
