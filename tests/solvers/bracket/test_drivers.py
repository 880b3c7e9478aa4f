"""Both bounds under a convex or a concave driver."""

from types import SimpleNamespace

import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf import reference
from deepbsde_tf.core.backend import tf
from deepbsde_tf.solvers.bracket import convex_driver
from deepbsde_tf.solvers.bracket.bracket_scheme import BracketScheme
from deepbsde_tf.solvers.bracket.recursion import Foresight
from experiments.baselines import oracles
from experiments.nonlinear import hard_equations as hard
from tests.helpers import market, put

SMALL = {"iterations": 100, "batch_size": 256, "paths": 8192}


class Ambiguous(bsde.Equation):
    """f = side k |z| and g = x, so u = x + side k (T - t) on any grid."""

    x0, maturity, side, convexity = (1.0,), 1.0, 1, "convex"

    def diffusion(self, t, x):
        return 1.0

    def driver(self, t, x, y, z):
        return self.side * 0.2 * tf.abs(z[:, :, 0])

    def terminal(self, x):
        return x[:, 0]


class Averse(Ambiguous):
    side, convexity = -1, "concave"


class Slack(Ambiguous):
    exercise_dates = (0.25, 0.5)

    def obstacle(self, t, x):
        return x[:, 0] - 10 * tf.exp(t)


class DiscountedPut(bsde.Equation):
    x0, maturity, convexity, exercise_dates = (36.0,), 1.0, "convex", (0.5, 1.0)

    def drift(self, t, x):
        return 0.06 * x

    def diffusion(self, t, x):
        return 0.2 * x

    def exact_step(self, t, h, x, dw):
        return x * tf.exp(0.04 * h + 0.2 * dw)

    def driver(self, t, x, y, z):
        return -0.06 * y

    def terminal(self, x):
        return tf.nn.relu(40 - x[:, 0])

    def obstacle(self, t, x):
        return self.terminal(x)


def assert_holds(solution, value, width):
    """Within twice the interval, which is four standard errors."""
    low, high = solution.interval
    assert low - (high - low) / 2 <= value <= high + (high - low) / 2
    assert high - low <= width * value


@pytest.mark.slow
@pytest.mark.parametrize(("equation", "exact"), [(Ambiguous(), 1.2), (Averse(), 0.8)])
def test_an_untrained_network_still_brackets_the_truth(equation, exact):
    untrained = {"iterations": 1, "learning_rate": 1e-9, "paths": 2**15, "steps": 4}
    solution = bsde.solve(equation, method="bracket", **untrained)
    assert solution.lower - 4 * solution.lower_std_error <= exact
    assert solution.upper + 4 * solution.upper_std_error >= exact
    assert solution.upper - solution.lower < 0.3


@pytest.mark.slow
def test_an_obstacle_that_never_binds_changes_nothing():
    solution = bsde.solve(Slack(), steps=4, **SMALL)
    assert solution.method == "bracket"
    assert_holds(solution, 1.2, 0.02)
    assert solution.value(0.5, [[0.0], [1.5]]) == pytest.approx([0.1, 1.6], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solve",
    [
        lambda: bsde.solve(DiscountedPut(), **SMALL),
        lambda: bsde.price(*put(2, borrowing_rate=0.06), **SMALL),
    ],
    ids=["a linear driver", "equal rates"],
)
def test_linear_pricing_is_the_simplest_case(solve):
    assert_holds(solve(), reference.geometric(*put(2)).value, 0.005)


@pytest.mark.slow
@pytest.mark.xla
def test_a_stopped_spread_under_two_rates_holds_its_exact_value():
    solution = bsde.solve(hard.StoppedSpread(), **SMALL)
    assert_holds(solution, 5.6508, 0.01)


@pytest.mark.slow
@pytest.mark.xla
def test_early_exercise_under_a_borrowing_rate_has_both_bounds_and_a_policy():
    option = bsde.Option(bsde.Call(strike=100), maturity=1.0, exercise=[0.5])
    dear = market(dividend=0.05, borrowing_rate=0.08)
    solution = bsde.price(dear, option, greeks="none", **SMALL)
    assert_holds(solution, oracles.two_rates(dear, option), 0.01)
    assert not solution.exercise(0.5, [[80.0]])[0]


def test_a_false_convexity_is_refused():
    class Mistaken(Averse):
        convexity = "convex"

    with pytest.raises(bsde.InputError, match="is not convex"):
        bsde.solve(Mistaken(), method="bracket")


def test_a_driver_of_no_stated_convexity_gets_an_estimate_that_is_called_one():
    class Unstated(Ambiguous):
        convexity = None

    solution = bsde.solve(Unstated(), method="bracket", steps=4, **SMALL)
    assert (solution.lower, solution.upper) == (None, None)
    assert solution.price == pytest.approx(1.2, abs=0.02)
    assert any("estimate with no bounds" in warning for warning in solution.warnings)


@pytest.mark.parametrize(
    ("method", "body", "fix"),
    [
        ("driver", lambda self, t, x, y, z: np.exp(y), "TensorFlow's functions"),
        ("driver", lambda self, t, x, y, z: y if t > 0.5 else -y, "tf.where"),
        ("driver", lambda self, t, x, y, z: y * tf.constant(1.0, "float64"), "float64"),
        ("drift", lambda self, t, x, y, z: x, "CoupledEquation"),
    ],
)
def test_a_researchers_slip_is_named_with_its_fix(method, body, fix):
    with pytest.raises(bsde.InputError, match=f"{method}: .*{fix}"):
        bsde.solve(type("Mine", (Ambiguous,), {method: body})())


@pytest.mark.parametrize("quadratic", [True, False])
def test_a_rare_error_of_the_value_does_not_run_away_with_the_lower_bound(quadratic):
    """With g = 0 the solution is 0. On one path in 100, the value is 0.03 too high on one date."""
    steps, paths, noises = 24, 1000, 100

    def driver(t, x, y, z):
        return -0.5 * tf.reduce_sum(z * z, axis=2) if quadratic else -0.1 * abs(z[..., 0])

    problem = SimpleNamespace(
        concave=True,
        starts=tf.range(float(steps)) / steps,
        lengths=tf.fill([steps], 1 / steps),
        driver=driver,
    )
    none, no_z = tf.zeros([steps, paths]), tf.zeros([steps, paths, noises])
    beta = tf.random.stateless_normal(no_z.shape, [0, 0], stddev=steps**0.5)
    later = np.zeros((steps, paths), "float32")
    later[-2, ::100] = 0.03
    values, truncated = convex_driver.jensen_values(
        problem,
        SimpleNamespace(x=tf.zeros([steps + 1, paths, 1]), discounts=1 + none),
        convex_driver.Tangent(none, no_z, none, none, no_z),
        convex_driver.Means(tf.constant(later), none, no_z, beta),
        Foresight(none, none[..., None] > 0, none[..., None] > 0, is_issuers=False),
        reach=tf.constant(1e3),
    )
    assert -0.03 < np.mean(values) < 0
    assert np.any(truncated) == quadratic


@pytest.mark.slow
def test_a_driver_too_strong_for_the_learning_rate_is_solved_at_a_lower_one(monkeypatch):
    monkeypatch.setattr(BracketScheme, "side_by_side", 2)  # on the batches that a user's run draws
    strong = bsde.equations.HJBLQ(strength=10)
    solution = bsde.solve(strong, method="bracket", steps=8, iterations=150, paths=1024)
    assert "began again" in solution.warnings[0]
    assert solution.price == pytest.approx(4.49293, rel=0.01)
