"""What decides the bracket's work: the pilot's forecast, pooled samples and reused batches."""

import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf.core.backend import tf
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.solvers.bracket.forecast import Forecast, extrapolated
from deepbsde_tf.solvers.stopping.discretisation import StepBias
from deepbsde_tf.training import evaluation
from deepbsde_tf.training.cluster import Cluster
from deepbsde_tf.training.plan import Route
from deepbsde_tf.training.trainer import Trainer
from tests.helpers import market, random_scheme


def test_a_forecast_meets_its_pilots_and_keeps_a_gap_that_draws_do_not_close():
    plain, tried = Forecast(0, 1.0, 8.0, 4.0), Forecast(7, 1.0, 2.0, 2.0)
    by_draws = {each.inner_draws: each for each in extrapolated(plain, tried)}
    for pilot in (plain, tried):
        found = by_draws[pilot.inner_draws]
        assert (found.gap, found.spread) == pytest.approx((pilot.gap, pilot.spread))
    assert 2.0 / 8 < by_draws[63].gap < by_draws[15].gap < 2.0
    assert extrapolated(plain, Forecast(7, 1.0, 8.0, 4.0))[-1].gap == pytest.approx(8.0)


def test_the_foreseen_paths_leave_room_for_the_bias_of_the_steps():
    forecast, bias = Forecast(7, 1.0, 0.2, 100.0), StepBias(-0.1, 0.05)
    error = forecast.spread / (2 * evaluation.Z95) / forecast.paths_for(1.0, bias) ** 0.5
    assert forecast.gap + bias.margin(error, 1) + bias.margin(error, -1) == pytest.approx(1.0)
    assert forecast.paths_for(0.45, bias) == np.inf


def test_two_samples_joined_are_the_whole():
    def estimate(rows):
        sums = evaluation._powers({"x": tf.constant(rows)})["x"]
        return evaluation._estimate("x", [], *(each.numpy() for each in sums))

    rows = 50 + np.random.default_rng(0).exponential(size=(3000, 2))
    whole, joined = estimate(rows), estimate(rows[:1000]).joined(estimate(rows[1000:]))
    assert joined.count == 3000
    assert joined.mean == pytest.approx(whole.mean)
    assert joined.variance == pytest.approx(whole.variance)
    assert joined.effective_tail_count == pytest.approx(whole.effective_tail_count, rel=0.1)


def test_a_brief_run_uses_each_batch_twice_wherever_it_resumes():
    put = bsde.Option(bsde.Put(strike=100), maturity=1, exercise=2)
    scheme = random_scheme(ResolvedTrade(market(), put), route=Route.KERNEL, tolerance=0.01)
    trainer = Trainer(scheme, Cluster(), 8)
    trainer.input((0, 0))

    def batches(first):
        given = trainer._inputs(lambda index: (0, index), range(first, 64))
        return [b"".join(tensor.numpy().tobytes() for tensor in each) for each in given]

    whole = batches(0)
    assert [whole.count(batch) for batch in whole] == [2] * 64
    assert batches(20) == whole[20:]
