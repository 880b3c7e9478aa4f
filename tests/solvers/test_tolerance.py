"""The tolerance of an equation, and training that ends once more of it would not help."""

import pytest

import deepbsde_tf as bsde
from deepbsde_tf.solvers import picard
from tests.equations.stated import equation


@pytest.mark.slow
@pytest.mark.xla
def test_an_easy_equation_stops_early_and_a_tolerance_sets_the_work():
    stated = bsde.equations.HJBLQ(dim=100)
    loose, tight = (bsde.solve(stated, tolerance=width) for width in (0.01, 0.0004))
    assert loose.history["iteration"][-1] < 300
    assert loose.paths < tight.paths
    for found, width in ((loose, 0.01), (tight, 0.0004)):
        assert found.tolerance_reached
        assert found.y0_error < 3 * found.std_error < 3 * width * found.price / 3.92


def test_a_method_is_run_again_until_it_meets_the_tolerance(monkeypatch):
    monkeypatch.setattr(picard, "_WORK", 4e6)
    stated = equation(driver=lambda t, x, y, z: y / 10)
    first = bsde.solve(stated, method="picard")
    width = 0.7 * 3.92 * first.std_error / first.price
    found = bsde.solve(stated, method="picard", tolerance=width)
    assert found.tolerance_reached
    assert found.paths > first.paths


def test_a_tolerance_that_the_stated_work_cannot_meet_is_reported():
    found = bsde.solve(equation(), method="picard", paths=300, tolerance=1e-6)
    assert found.tolerance_reached is False
    assert "was not reached" in found.warnings[-1]
