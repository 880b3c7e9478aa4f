"""Problems that have no sound answer get none, and any advice can be followed."""

import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf.core.backend import keras, tf
from deepbsde_tf.equations.discretised import ResolvedEquation
from deepbsde_tf.solvers.registry import make_plan, other_method
from deepbsde_tf.solvers.verdict import judge_y0
from deepbsde_tf.training.settings import Settings
from experiments.nonlinear.equations import Linear
from tests.helpers import FIXTURES, market, put


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("drift", lambda self, t, x: tf.reduce_mean(x, 0) - x),
        ("terminal", lambda self, x: x - tf.reduce_max(x)),
        ("driver", lambda self, t, x, y, z: y / tf.reduce_mean(y)),
    ],
)
def test_an_equation_whose_paths_depend_on_each_other_is_refused(name, method):
    with pytest.raises(bsde.InputError, match=f"{name}: its answer for one path changes"):
        bsde.solve(type("MeanField", (Linear,), {name: method})())


def test_so_is_such_a_payoff():
    with pytest.raises(bsde.InputError, match="payoff: its answer for one path changes"):
        bsde.price(market(), bsde.Option(lambda x: x[:, 0] - tf.reduce_mean(x), maturity=1))


def test_an_estimate_that_is_mostly_error_is_no_price_unless_the_work_was_limited():
    def judged(y0, error, **settings):
        numbers = (np.array([each]) for each in (y0, error, 6.2))
        return judge_y0(*numbers, Settings(**settings), "Try")

    with pytest.raises(bsde.RunError, match=r"83\.6% of the estimate, so there is no price"):
        judged(-0.55, 0.46)
    assert "83.6% of the estimate" in judged(-0.55, 0.46, iterations=10)[0]
    assert judged(0.0, 0.01) == judged(5.0, 0.05) == []


@pytest.mark.parametrize("method", ["forward", "residual"])
def test_no_method_is_advised_in_its_own_place(method):
    problem = ResolvedEquation(Linear())
    advice = other_method(problem, make_plan(problem, Settings(method=method)))
    assert ("residual" in advice) == (method != "residual")


@pytest.mark.slow
def test_an_american_is_not_advised_a_tolerance():
    found = bsde.price(*put("american"), iterations=0, paths=256, greeks="none", time_limit=1)
    (wide,) = [warning for warning in found.warnings if "is wide" in warning]
    assert "raise time_limit" in wide
    assert "tolerance" not in wide


def test_an_equations_subnetwork_is_saved_by_keras_and_times_are_asked_one_by_one(tmp_path):
    solution, x = bsde.load(FIXTURES.parent / "format4" / "equation_backward"), np.eye(2, dtype="f")
    solution.subnetwork(3).save(tmp_path / "z.keras")
    loaded = keras.saving.load_model(tmp_path / "z.keras")
    assert loaded(x).numpy() == pytest.approx(solution.z(0.75, x), abs=1e-6)
    with pytest.raises(bsde.InputError, match="time: must be one number"):
        solution.value(np.array([0.25, 0.5]), x)
