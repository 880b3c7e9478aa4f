"""The interval is for the model, unless a grid is stated."""

import math

import pytest

import deepbsde_tf as bsde
from deepbsde_tf.core.backend import tf
from deepbsde_tf.core.terminal import no_progress
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.pricing.kernel_sources import payout_probe
from deepbsde_tf.solvers.registry import make_plan
from deepbsde_tf.training.checkpoint import Checkpoint
from deepbsde_tf.training.cluster import Cluster
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.settings import Settings
from tests.helpers import market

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


def test_longer_steps_tell_a_first_order_bias_with_less_noise():
    problem = ResolvedTrade(market(volatility=0.6), CALL).stepped(euler=True)
    plan, times = make_plan(problem, Settings()), problem.grid(1)
    run = Run(plan, Cluster(), Checkpoint(None), no_progress)
    probe = payout_probe(problem, times, problem.with_substeps(times, plan.model_steps), run, None)
    own, longer = (
        each.sample(32, 0, math.inf) for each in (probe, probe.from_longer_steps(plan.model_steps))
    )
    assert own.mean > 4 * own.error
    assert longer.mean == pytest.approx(own.mean, abs=4 * own.error)
    assert longer.error < 0.6 * own.error
