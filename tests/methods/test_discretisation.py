"""The interval is for the model, unless a grid is stated."""

import pytest

import deepbsde_tf as bsde
from deepbsde_tf._backend import tf

SETTINGS = {"iterations": 150, "paths": 2**16, "greeks": "none"}
CALL, VALUE = bsde.Option(bsde.Call(strike=100), maturity=1), 23.5823


class Euler(bsde.Market):
    """Black-Scholes at 60%, by steps that are far too few."""

    x0 = (100.0,)

    def step(self, t, h, x, xi):
        return x + self.local_volatility(t, x) * tf.sqrt(h) * xi

    def discount(self, t, h, x):
        return 1.0

    def local_volatility(self, t, x):
        return 0.6 * x

    def default_steps(self, maturity):
        return 4


@pytest.mark.slow
def test_a_default_run_refines_its_steps_and_covers_what_bias_is_left():
    found = bsde.price(Euler(), CALL, **SETTINGS)
    assert found.interval[0] <= VALUE <= found.interval[1]
    assert 0 < found.step_bias < 0.005 * VALUE  # the first four steps add over 1%
    assert found.step_bias == pytest.approx(
        found.price - VALUE, abs=4 * found.step_bias_std_error + 0.02
    )
    assert found.warnings == []


@pytest.mark.slow
def test_stated_steps_mean_that_grid_with_a_warning():
    found = bsde.price(Euler(), CALL, steps=4, **SETTINGS)
    assert found.interval[0] > VALUE + 0.3
    assert found.step_bias == pytest.approx(found.price - VALUE, rel=0.25)
    assert "do not cover" in found.warnings[0]
