"""Equations with jumps, a boundary, two obstacles, a mean field, a Hessian or a chain."""

import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf.core.backend import tf
from experiments.nonlinear import class_problems as problems
from experiments.nonlinear.hard_equations import CoupledInY
from tests.equations.stated import equation
from tests.helpers import assert_brackets


def assert_covers(solution, exact, share):
    """The error covers the truth, and is below this share of it."""
    assert np.all(np.abs(solution.price - exact) < 3 * solution.std_error)
    assert np.all(solution.std_error < share * abs(exact))


def assert_whole(solution, stated, folder):
    """A saved run and its export answer as the solution does, for each row by itself."""
    t, x = solution.times[1], solution.sample(4).x[1]
    values = solution.value(t, x)
    assert solution.value(t, x[:1]) == pytest.approx(values[:1], rel=1e-4, abs=1e-6)
    solution.save(folder / "run")
    loaded = bsde.load(folder / "run", equation=stated)
    assert loaded.value(t, x) == pytest.approx(values)
    loaded.export(folder / "model")
    model = tf.saved_model.load(str(folder / "model"))
    served = model.signatures["serving_default"](time=[float(t)], state=x)
    assert served["value"].numpy() == pytest.approx(values, rel=1e-4, abs=1e-6)
    assert solution.plot().axes


@pytest.mark.slow
@pytest.mark.parametrize("method", ["guided", "backward"])
def test_a_driver_that_reads_the_jump_of_y(method, tmp_path):
    stated = problems.JumpingHjb(10)
    solution = bsde.solve(stated, method=method, steps=10, iterations=200, paths=4096)
    assert_covers(solution, 2.448891, 0.015)
    if method == "guided":
        assert_whole(solution, stated, tmp_path)


@pytest.mark.slow
def test_the_time_to_leave_a_ball(tmp_path):
    stated = problems.ExitTime(3)
    solution = bsde.solve(stated, steps=40, iterations=100, paths=4096)
    assert_covers(solution, 1 / 3, 0.15)
    assert solution.price - solution.step_bias == pytest.approx(1 / 3, rel=0.03)
    assert solution.value(solution.times[1], [2.0, 0, 0]) == 0
    assert_whole(solution, stated, tmp_path)


@pytest.mark.slow
@pytest.mark.xla
def test_a_control_that_stops_at_a_boundary():
    """The cost is -ln E exp(-2 tau), and the mean is 1 / cosh(sqrt 2) in one dimension."""
    stated = with_members(problems.ControlUntilExit(1), maturity=1.5)  # Few paths last so long.
    solution = bsde.solve(stated, steps=40, iterations=150, batch_size=128, paths=2048)
    exact = np.log(np.cosh(2**0.5))
    assert_covers(solution, exact, 0.3)
    assert solution.price - solution.step_bias == pytest.approx(exact, rel=0.05)


class GamePut(bsde.Equation):
    x0, maturity, convexity = (90.0,), 0.5, "convex"
    exercise_dates = tuple(k / 20 for k in range(1, 11))

    def diffusion(self, t, x):
        return 0.4 * x

    def exact_step(self, t, h, x, dw):
        return x * tf.exp(-0.02 * h + 0.4 * dw)

    def drift(self, t, x):
        return 0.06 * x

    def driver(self, t, x, y, z):
        return -0.06 * y

    def terminal(self, x):
        return tf.nn.relu(100 - x)

    def obstacle(self, t, x):
        return 100 - x[:, 0]

    def upper_obstacle(self, t, x):
        return tf.nn.relu(100 - x[:, 0]) + 5


@pytest.mark.slow
def test_a_doubly_reflected_equation_has_both_bounds(tmp_path):
    solution = bsde.solve(GamePut(), steps=10, iterations=150, paths=4096)
    assert_brackets(solution, 13.44786, 0.02)
    assert solution.exercise(0.1, [60.0, 100.0]).tolist() == [True, False]
    assert solution.issuer_exercise(0.1, [60.0, 100.0]).tolist() == [False, True]
    assert_whole(solution, GamePut(), tmp_path)


@pytest.mark.slow
def test_the_price_impact_model_and_its_means(tmp_path):
    stated = problems.PriceImpact(0.25, d=2)
    solution = bsde.solve(stated, steps=8, iterations=300, paths=2048)
    assert_covers(solution, 1.11848, 0.02)
    assert solution.mean(0.25)[2:] == pytest.approx(0.7709, abs=0.005)
    assert_whole(solution, stated, tmp_path)


@pytest.mark.slow
def test_a_population_that_starts_at_random():
    solution = bsde.solve(problems.SystemicRisk(), steps=10, iterations=300, paths=2048)
    assert solution.value(0, [-1.0, 1.0]) == pytest.approx([-0.24353, 0.24353], abs=0.015)
    assert abs(solution.price) < 3 * solution.std_error < 0.03
    assert solution.sample(2000).x[0].std() == pytest.approx(1, abs=0.08)


@pytest.mark.slow
def test_a_driver_that_reads_the_hessian(tmp_path):
    stated = problems.Barenblatt(2)
    solution = bsde.solve(stated, steps=8, iterations=300, paths=1024)
    assert_covers(solution, 1.25 * np.exp(0.21), 0.01)
    assert solution.hessian(0.5, [1.0, 0.5]) == pytest.approx(
        2 * np.exp(0.105) * np.eye(2), abs=0.1
    )
    assert_whole(solution, stated, tmp_path)


@pytest.mark.slow
def test_forward_and_residual_share_the_bench_on_a_coupled_equation():
    settings = {"steps": [8], "seeds": 1, "iterations": 200, "paths": 2048}
    bench = bsde.study(CoupledInY(4), methods=["forward", "residual"], **settings)
    assert bench.reference == pytest.approx([0.4 * np.exp(-0.1)])
    assert [row["y0_error"] < 0.005 and row["z_error"] < 1e-5 for row in bench.rows()] == [True] * 2


@pytest.mark.slow
def test_one_solution_feeds_the_next_equations_driver(tmp_path):
    settings = {"steps": 10, "iterations": 150, "paths": 8192}
    stated = problems.FundingAdjustment(bsde.solve(problems.CleanForward(), **settings))
    solution = bsde.solve(stated, **settings)
    assert_covers(solution, 0.039209, 0.06)
    assert_whole(solution, stated, tmp_path)


def with_members(stated, **members):
    vars(stated).update(members)
    return stated


class WrongCount(problems.SystemicRisk):
    statistic_count = 3


class SigmaOfZ(problems.SystemicRisk):
    def statistics(self, t, x, y, z):
        return z[:, 0]

    def diffusion(self, t, x, y, m):
        return 1 + m


class WithoutHessian(problems.MongeAmpere):
    def driver(self, t, x, y, z):
        return y


@pytest.mark.parametrize(
    ("make", "method", "cause"),
    [
        (lambda: with_members(problems.JumpingHjb(2), jump_rate=-1), None, "jump_rate"),
        (lambda: with_members(problems.JumpingHjb(2), jump_rate=101), None, "limit of 100"),
        (lambda: with_members(problems.ExitTime(2), x0=[2.0, 0]), None, "x0: is not inside"),
        (lambda: with_members(problems.ControlUntilExit(1), x0=[1.0]), None, "x0: is not inside"),
        (lambda: problems.JumpingHjb(2), "forward", "forward does not take jumps; use guided"),
        (lambda: problems.ExitTime(2), "picard", "does not take a boundary"),
        (GamePut, "backward", "rights on both sides; use bracket"),
        (problems.SystemicRisk, "forward", "a mean field.*use residual"),
        (WrongCount, None, "statistics: must return"),
        (SigmaOfZ, None, "diffusion: reads a statistic of Z"),
        (WithoutHessian, None, r"driver: must take \(t, x, y, z, hessian\)"),
        (lambda: equation(drift=lambda t, x: tf.reduce_mean(x) - x), None, "MeanFieldEquation"),
        (lambda: equation(jump=lambda t, x, e: e), None, "without jump_rate"),
    ],
)
def test_a_slip_or_a_wrong_method_is_named_before_any_work(make, method, cause):
    with pytest.raises(bsde.InputError, match=cause):
        bsde.solve(make(), method=method)
