"""Each Greek is right, or absent with a reason."""

import numpy as np
import pytest
from scipy.stats import norm

import deepbsde_tf as bsde
from deepbsde_tf import reference
from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.backend import tf
from deepbsde_tf.training.jump_search import any_jump
from tests.helpers import FAST, market

EXCHANGE = bsde.Option(bsde.BasketCall(strike=0, weights=[1, -1]), maturity=1)


@pytest.mark.slow
@pytest.mark.parametrize(("correlation", "gamma"), [(0.95, 0.06305), (0.99, 0.14103)])
def test_gamma_cega_and_theta_of_an_exchange_option(correlation, gamma):
    found = bsde.price(
        market(assets=2, correlation=correlation), EXCHANGE, method="lsm", greeks="all"
    )
    sigma = 0.2 * np.sqrt(2 - 2 * correlation)
    vega = 100 * norm.pdf(sigma / 2)
    assert found.gamma == pytest.approx(gamma * np.array([[1, -1], [-1, 1]]), rel=0.03)
    assert found.cega == pytest.approx(-vega * 0.04 / sigma * (1 - np.eye(2)), rel=0.03)
    assert found.theta == pytest.approx(-vega * sigma / 2, rel=0.02)


@pytest.mark.slow
def test_theta_and_cega_of_a_bermudan_with_its_dates_fixed():
    def trade(later=0.0, correlation=0.3):
        dates = np.array([0.4, 0.7, 1]) - later
        option = bsde.Option(bsde.GeometricPut(strike=105), maturity=dates[-1], exercise=dates)
        return market(assets=2, rate=0.06, correlation=correlation), option

    def slope(name, middle):
        up, down = (reference.geometric(*trade(**{name: middle + d})).value for d in (0.01, -0.01))
        return (up - down) / 0.02

    found = bsde.price(*trade(), greeks="theta,cega", iterations=200)
    assert found.theta == pytest.approx(slope("later", 0), rel=0.02, abs=3 * found.theta_std_error)
    assert found.cega[0, 1] == pytest.approx(slope("correlation", 0.3), rel=0.03)
    assert found.delta is None


class Digital(bsde.Call):
    def intrinsic(self, t, x):
        return like(x[:, 0] > self.strike, x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("payoff", "volatility", "maturity", "delta"),
    [
        (Digital(strike=100), 0.2, 1, 0.01955),
        (lambda x: (x[:, 0] - 96) * like(x[:, 0] > 100, x), 0.4, 3, 0.6885),
    ],
    ids=["subclass", "small jump"],
)
def test_delta_across_a_jump(payoff, volatility, maturity, delta):
    option = bsde.Option(payoff, maturity=maturity)
    settings = FAST | {"paths": 2**18, "greeks": "delta,gamma"}
    found = bsde.price(market(volatility=volatility), option, **settings)
    assert found.delta[0] == pytest.approx(delta, rel=0.015)
    assert found.gamma is None
    assert "There is no gamma" in found.warnings[-1]


class Gapping(bsde.BlackScholes):
    """A price that ends a step below 90 loses five more."""

    exact = True

    def step(self, t, h, x, xi):
        moved = super().step(t, h, x, xi)
        return moved - 5 * like(moved < 90, x)


@pytest.mark.parametrize("method", ["lsm", "backward"])
def test_a_subclass_keeps_its_own_step_and_a_jump_in_it_is_found(method):
    forward = bsde.Option(bsde.Call(strike=0), maturity=1)
    settings = {"method": method, "steps": 1, "iterations": 0, "paths": 2**19, "greeks": "delta"}
    found = bsde.price(Gapping(spot=100, volatility=0.2, rate=0), forward, **settings)
    below = (np.log(0.9) + 0.02) / 0.2
    assert found.price == pytest.approx(100 - 5 * norm.cdf(below), abs=4 * found.std_error)
    assert found.delta[0] == pytest.approx(
        1 + 5 * norm.pdf(below) / 20, abs=4 * found.delta_std_error[0]
    )
    assert found.delta_std_error[0] < 0.005


@pytest.mark.parametrize(("step", "jumps"), [(0.0, False), (0.5, True)])
def test_a_kink_is_no_jump_but_a_small_step_in_a_large_payoff_is(step, jumps):
    def total(xi):
        x = 100 * tf.exp(0.3 * xi[0, :, 0])
        return tf.nn.relu(x - 90) + 200 * tf.sin(x / 50) + step * like(x > 130, x)

    noise = np.random.default_rng(0).normal(size=(1, 4096, 1)).astype("float32")
    assert any_jump(total, noise, seed=0) == jumps


@pytest.mark.slow
@pytest.mark.xla
@pytest.mark.parametrize(("spot", "delta"), [(91, 0.761), (92, 0.805)])
def test_delta_beside_a_daily_barrier(spot, delta):
    barrier = bsde.Barrier(kind="down-and-out", level=90, dates="daily")
    option = bsde.Option(bsde.Call(strike=100), maturity=1, barrier=barrier)
    found = bsde.price(market(spot=spot, volatility=0.25, rate=0.03), option, greeks="delta")
    assert found.delta[0] == pytest.approx(delta, rel=0.03)
    assert found.delta[0] == pytest.approx(delta, abs=3 * found.delta_std_error[0])


class NoPast(bsde.BlackScholes):
    """A step that starts before today gives no number."""

    exact = True

    def step(self, t, h, x, xi):
        return super().step(t, h, x, xi) + 0 * tf.sqrt(t)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [bsde.BlackScholes, NoPast])
def test_theta_across_a_jump_on_curves(kind):
    volatility, rate = (bsde.Curve(times=[0.5, 2], values=[v, v]) for v in (0.25, 0.03))
    barrier = bsde.Barrier(kind="down-and-in", level=80, dates=[1])
    option = bsde.Option(bsde.Put(strike=100), maturity=1, barrier=barrier)
    found = bsde.price(kind(spot=100, volatility=volatility, rate=rate), option, greeks="theta")
    name = "theta" if kind is bsde.BlackScholes else "theta_local_volatility"
    theta, error = getattr(found, name), getattr(found, f"{name}_std_error")
    assert theta == pytest.approx(-4.41, rel=0.03)
    assert theta == pytest.approx(-4.41, abs=3 * error)


def test_a_kink_is_not_smoothed():
    """The note is a bond less a put."""
    model = bsde.BlackScholes(spot=100, volatility=0.3, rate=0.04)
    sold = reference.geometric(model, bsde.Option(bsde.Put(strike=100), maturity=1))
    found = bsde.price(model, bsde.Note(maturity=1, coupon=0.05, coupon_dates=1))
    assert found.vega == pytest.approx(-sold.vega, abs=4 * found.vega_std_error[0])
    assert found.vega_std_error[0] < 0.02
