"""A user's equation: its slips are named, and a solution does not change when it does."""

import math

import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf.core.backend import tf
from deepbsde_tf.equations.resolving import resolved
from deepbsde_tf.store import probes
from tests.equations.stated import equation

TINY = {"steps": 2, "iterations": 0, "paths": 256, "network": "paper"}


class Scaled(bsde.Equation):
    x0, maturity, size = (0.0,), 1.0, 1.0

    def __init__(self, variance=1.0, outside=None):
        self.variance, self.outside = variance, (lambda: 0.0) if outside is None else outside

    def diffusion(self, t, x):
        return math.sqrt(self.variance)

    def driver(self, t, x, y, z):
        return 0 * y

    def terminal(self, x):
        return self.size * x + self.outside()


def test_a_solution_is_a_snapshot_and_notices_what_it_could_not_copy(tmp_path):
    shift = [0.0]
    stated, solutions = Scaled(outside=lambda: shift[0]), []
    for stated.size in (1.0, 3.0):
        solutions.append(bsde.solve(stated, **TINY))
    assert solutions[1].price == pytest.approx(3 * solutions[0].price, rel=1e-4)
    assert solutions[0].value(1.0, [2.0]) == 2
    shift[0] = 5.0
    assert solutions[0].value(1.0, [2.0]) == 2
    for use in (lambda: solutions[1].value(1.0, [2.0]), lambda: solutions[0].save(tmp_path)):
        with pytest.raises(bsde.InputError, match="equation: has changed since it was solved"):
            use()


def test_equations_that_differ_in_their_numbers_alone_share_compiled_code():
    def key(stated):
        return resolved(stated).on_grid(np.array([0.0, 1.0])).shape.key

    larger = Scaled()
    larger.size = 3.0
    assert key(Scaled()) == key(larger) is not None
    assert key(bsde.equations.HJBLQ(strength=2)) == key(bsde.equations.HJBLQ(strength=3))
    # math.sqrt needs a Python number, so these are constants of the code.
    assert len({key(Scaled()), key(Scaled(2.0)), key(Scaled(outside=lambda: 1.0))}) == 3


def late_cost(size):
    return equation(driver=lambda t, x, y, z: size * tf.cast(t > 0.85, y.dtype) + 0 * y)


def wide_call(strike):
    return equation(diffusion=lambda t, x: 10.0, terminal=lambda x: tf.nn.relu(x - strike))


@pytest.mark.parametrize("kind", [late_cost, wide_call])
def test_a_run_knows_its_equation_at_all_its_times_and_wherever_its_paths_go(kind):
    def answers(number):
        return probes.answers(resolved(kind(number)), "float32", times=np.linspace(0, 1, 11))

    stored = answers(3.0)
    probes.compare(stored, answers(3.0))
    with pytest.raises(bsde.InputError, match="equation: gives other answers"):
        probes.compare(stored, answers(10.0))


def jumpy(uniform):
    def exact_step(t, h, x, dw):
        return x + 0.3 * dw + 0.5 * (tf.cast(uniform(x.shape) < 2 * h, x.dtype) - 2 * h)

    return equation(diffusion=lambda t, x: 0.3, exact_step=exact_step)


@pytest.mark.slow
def test_tensorflows_random_numbers_work_and_the_run_opens_again(tmp_path):
    tf.random.set_seed(0)
    stated = jumpy(tf.random.uniform)
    found = bsde.solve(stated, out=tmp_path, **TINY | {"steps": 10, "paths": 2**14})
    tf.random.set_seed(None)
    assert found.price == pytest.approx(0.49, abs=0.03)
    assert bsde.load(tmp_path, equation=stated).price == found.price


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        (jumpy(lambda shape: tf.constant(np.random.random(shape), "float32")), "use tf.random"),
        (equation(drfit=lambda t, x: 1.0), "drfit: did you mean 'drift'"),
        (equation(mu=lambda t, x: 1.0), "mu: did you mean 'drift'"),
        (equation(jumps=lambda t, x: 1.0), "jumps: .*takes jump_rate and jump"),
        (equation(domain=lambda x: x < 1), "domain: .*takes boundary_distance"),
        (equation(driver=lambda t, x, y, z: None), "driver: returned None"),
        (
            equation([0.0, 0.0], driver=lambda t, x, y, z: tf.reduce_sum(z * z, 1, keepdims=True)),
            "driver: returned shape .* sum z over axis 2",
        ),
    ],
)
def test_a_slip_is_named_before_any_training(stated, message):
    with pytest.raises(bsde.InputError, match=message):
        bsde.solve(stated)


def test_constants_and_helpers_are_left_alone():
    class Tidy(Scaled):
        mu, jump, domain = 0.05, 0.1, (0.0, 1.0)

        def b(self, x):
            return self.domain[1] * x

        def terminal(self, x):
            return self.b(x)

        def exact(self, t, x):
            return x

    resolved(Tidy()).check_own_code("float32")
    del Tidy.terminal
    with pytest.raises(bsde.InputError, match="b: did you mean 'drift'"):
        resolved(Tidy()).check_own_code("float32")
