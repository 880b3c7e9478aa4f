"""Control problems against Riccati's and Merton's solutions, and equations on a region."""

import keras
import numpy as np
import pytest
import tensorflow as tf

import deepbsde_tf as bsde
from deepbsde_tf.equations.resolving import resolved
from deepbsde_tf.solvers.control.control_scheme import ControlScheme
from deepbsde_tf.solvers.control.scales import OpenLoop, first_scales
from deepbsde_tf.solvers.registry import make_plan
from deepbsde_tf.training.settings import Settings
from deepbsde_tf.training.trainer import Trainer
from experiments.nonlinear.control_problems import (
    Consumption,
    Liquidation,
    Merton,
    RandomRegulator,
    Regulator,
)
from experiments.research.known_solutions import DiscountedSquare

SMALL = {"steps": 8, "iterations": 200, "batch_size": 64, "hidden": (12, 12), "paths": 2**13}
TINY = {"steps": 2, "iterations": 0, "paths": 128}
STATES = np.array([[0.04, 0.1], [0.06, -0.05]])


def changed(base=Regulator, **members):
    return type("Changed", (base,), members)()


def test_the_references_are_the_published_ones():
    assert Regulator().cost == pytest.approx(0.375331, abs=2e-6)
    assert Regulator().cost_on_grid(25) == pytest.approx(0.46252, rel=2e-3)
    assert (Merton().cost, Merton((0, 0.5)).cost) == pytest.approx((-3.383549, -3.380793), abs=1e-6)


@pytest.mark.xla
@pytest.mark.slow
def test_on_a_stated_grid_upper_bounds_that_grids_least_cost_closely(tmp_path):
    regulator, least = bsde.solve(Regulator(), **SMALL), Regulator().cost_on_grid(8)
    assert least - 3 * regulator.upper_std_error < regulator.upper < 1.03 * least
    assert regulator.price == regulator.upper < regulator.interval[1]
    assert_a_sample_follows_the_control(regulator)
    assert_it_is_saved_exported_and_drawn(regulator, tmp_path)


def assert_a_sample_follows_the_control(regulator):
    problem, (t, x, dw, y, z, a) = Regulator(), regulator.sample(20_000)
    h = t[1]
    moves = h * (problem.c + x[:-1] @ problem.A.T + a @ problem.B.T) + dw @ problem.S.T
    assert np.diff(x, axis=0) == pytest.approx(moves, abs=1e-6)
    cost = h * (x[:-1] ** 2 @ [100, 1] + np.sum(a * a, 2)).sum(0) + x[-1] ** 2 @ [1, 100]
    assert cost.mean() == pytest.approx(regulator.upper, abs=4 * cost.std() / 20_000**0.5)
    assert y[0] == pytest.approx(cost - np.sum(z * dw, axis=(0, 2)), abs=1e-4)
    assert regulator.control(t[3], x[3]) == pytest.approx(a[3], abs=1e-5)
    assert regulator.value(0, problem.x0) == pytest.approx(regulator.price, rel=1e-5)


def assert_it_is_saved_exported_and_drawn(regulator, tmp_path):
    regulator.save(tmp_path / "run")
    wanted, loaded = (
        regulator.control(0.25, STATES),
        bsde.load(tmp_path / "run", equation=Regulator()),
    )
    assert loaded.control(0.25, STATES) == pytest.approx(wanted)
    assert np.asarray(loaded.subnetwork(4)(STATES)) == pytest.approx(wanted, abs=1e-6)
    with pytest.raises(bsde.InputError, match="equation: gives other answers"):
        bsde.load(tmp_path / "run", equation=changed(bounds=(-9, 9)))
    loaded.export(tmp_path / "model")
    served = tf.saved_model.load(tmp_path / "model").signatures["serving_default"]
    found = served(time=tf.constant([0.25, 0.25]), state=tf.constant(STATES, "float32"))
    assert found["control"].numpy() == pytest.approx(wanted, abs=1e-6)
    assert "a_1 along 6 paths" in [axes.get_title() for axes in loaded.plot().axes]


@pytest.mark.slow
def test_the_price_is_the_limit_of_small_steps(monkeypatch):
    monkeypatch.setattr(
        "deepbsde_tf.solvers.control.control_method.Control.default_steps", lambda *_: 20
    )
    problem = RandomRegulator(3, 2)
    found = bsde.solve(problem, iterations=300, batch_size=128, paths=2**14)
    assert abs(found.price - problem.cost) < 3 * found.std_error < 0.01 * problem.cost
    assert found.upper - problem.cost > 5 * found.std_error
    assert found.interval == (None, None)


@pytest.mark.xla
@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, (1, None)])
def test_a_control_in_the_diffusion_is_mertons_and_keeps_its_bounds(bounds):
    problem = Merton(bounds)
    found = bsde.solve(problem, **SMALL | {"iterations": 800})
    a = found.sample(500).control
    assert np.sqrt(np.mean((a - problem.share) ** 2)) < 0.1 * problem.share
    assert found.price == pytest.approx(problem.cost, rel=1e-3)
    low, high = resolved(problem).bounds
    assert np.all((low <= a) & (a <= high))


@pytest.mark.slow
def test_units_do_not_matter():
    found = bsde.solve(Liquidation(), **SMALL)
    h, curvature = 5 / 8, Liquidation.penalty
    for _ in range(8):
        curvature = h * Liquidation.risk + 1 / (1 / curvature + h / Liquidation.impact)
    assert found.price == pytest.approx(1e12 * curvature, rel=0.01)


def test_the_first_control_is_no_ruinous_middle_of_wide_bounds():
    problem = resolved(changed(Consumption, bounds=([-9, 0], [9, 500])))
    scheme = ControlScheme.of(problem.on_grid(problem.grid(10)), make_plan(problem, Settings()))
    (share, consumed), scale = first_scales(OpenLoop(scheme))["control"]
    assert (share, consumed) == (0, pytest.approx(0.25, abs=0.15))
    assert np.all((scale > 0.05) & (scale < 5))


def test_the_adjoint_loop_gives_the_gradient_of_the_hedged_cost():
    walled = changed(S=np.eye(2), boundary_distance=lambda self, t, x: 1 - tf.abs(x[:, 0]))
    problem = resolved(walled)
    grid = problem.on_grid(problem.grid(3), dtype="float64")
    scheme = ControlScheme.of(grid, make_plan(problem, Settings(dtype="float64")))
    random = np.random.default_rng(0)
    for variable in (each for layer in scheme.layers() for each in layer):
        variable.assign(random.normal(0, 0.1, variable.shape))
    traced, xi = scheme.traced(), tf.constant(random.normal(size=(3, 20, scheme.outline.noise_dim)))
    x0 = tf.tile(traced.x0[None], [20, 1])
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(x0)
        paths = scheme.rollout(traced, x0, xi)
        y, x = scheme.hedged(traced, paths).y, paths.x[:-1]
        y0, gradient = y[0], scheme.value(traced, traced.starts, x)[1]
        gains = gradient * tf.stop_gradient(paths.steps.noise)
    found, adjoints, _ = scheme.adjoints(traced, paths, xi, gradient, tape.gradient(gains, x))
    assert 0 < np.mean(paths.weights[-1]) < 1
    assert found.numpy() == pytest.approx(y.numpy())
    assert adjoints[0].numpy() == pytest.approx(tape.gradient(y0, x0).numpy())


def layers(inputs, outputs):
    return keras.Sequential([keras.layers.Dense(12, "tanh"), keras.layers.Dense(outputs)])


@pytest.mark.slow
@pytest.mark.parametrize("shared", [True, False])
def test_a_users_network_optimizer_and_callback(shared, tmp_path):
    costs, problem = [], RandomRegulator(2, 1)
    own = {
        "network": layers(3, 1) if shared else layers,
        "optimizer": keras.optimizers.Adam(0.02),
        "callbacks": [
            keras.callbacks.LambdaCallback(on_epoch_end=lambda _, logs: costs.append(logs["loss"]))
        ],
    }
    keras.utils.set_random_seed(0)
    found = bsde.solve(problem, steps=4, iterations=150, paths=2**13, out=tmp_path, **own)
    assert found.upper == pytest.approx(problem.cost_on_grid(4), rel=0.03)
    assert (len(costs), len(found.subnetworks)) == (15, 1 if shared else 4)
    loaded = bsde.load(tmp_path, equation=problem)
    assert loaded.control(0.5, STATES) == pytest.approx(found.control(0.5, STATES))


@pytest.mark.slow
def test_a_run_resumes_to_the_same_price(tmp_path, monkeypatch):
    settings, record, calls = TINY | {"iterations": 100, "hidden": (4,)}, Trainer._record, []
    whole = bsde.solve(Merton(), **settings)

    def interrupted(*arguments):
        calls.append(record(*arguments))
        if len(calls) == 6:
            raise KeyboardInterrupt

    with monkeypatch.context() as killed:
        killed.setattr(Trainer, "_record", interrupted)
        killed.setattr("deepbsde_tf.training.checkpoint.Checkpoint.due", lambda _: True)
        with pytest.raises(KeyboardInterrupt):
            bsde.solve(Merton(), out=tmp_path, **settings)
    resumed = bsde.solve(Merton(), out=tmp_path, resume=True, **settings)
    assert resumed.price == pytest.approx(whole.price, rel=1e-7)
    assert len(resumed.history["loss"]) == len(whole.history["loss"]) == 10


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"controls": 0}, "controls"),
        ({"controls": 3}, "drift"),
        ({"bounds": (1, -1)}, "bounds: .* control 1 has 1 to -1"),
        ({"bounds": ([0, 0, 0], 1)}, "bounds: must be"),
        ({"bound": (0, 1)}, "did you mean 'bounds'"),
        ({"region": (1, 2)}, "region: must hold x0"),
        ({"region": (0, None)}, "region: must be finite"),
        ({"driver": lambda *_: 0}, "driver: is a method of an Equation"),
        ({"drift": lambda self, t, x: x}, r"drift: must take \(t, x, a\)$"),
        ({"diffusion": lambda self, t, x, a: np.exp(x)}, "diffusion: use TensorFlow's"),
        ({"running_cost": lambda self, t, x, a: a * a}, "running_cost: must return one number"),
        ({"terminal_cost": lambda self, x: tf.reduce_sum(x)}, "terminal_cost: its answer for one"),
        ({"terminal_cost": lambda self, x: tf.math.log(x[:, 0] - 5)}, "are not finite"),
    ],
)
def test_a_slip_is_named(members, message):
    with pytest.raises(bsde.InputError, match=message):
        bsde.solve(changed(**members), **TINY)


@pytest.mark.parametrize(
    ("problem", "settings", "message"),
    [
        (Regulator(), {"method": "backward"}, "method: a ControlProblem"),
        (Regulator(), {"without": "all"}, "without: is a setting"),
        (DiscountedSquare(), {"method": "control"}, "method: control is for"),
        (bsde.equations.HJBLQ(dim=2, region=(-1, 1)), {"method": "forward"}, "region: forward"),
        (changed(Merton, running_costs=lambda *_: 1), {}, "did you mean 'running_cost'"),
        (changed(Merton, terminal_cost=lambda _, x: tf.sign(x)), TINY, "has no gradient"),
    ],
)
def test_what_cannot_be_done_is_refused(problem, settings, message):
    with pytest.raises(bsde.InputError, match=message):
        bsde.solve(problem, **settings)


@pytest.mark.xla
@pytest.mark.slow
def test_a_cost_without_a_least_value_has_no_price_and_a_jump_is_named():
    endless = changed(
        running_cost=lambda self, t, x, a: -tf.reduce_sum(a * a, 1), G=np.zeros((2, 2))
    )
    with pytest.raises(bsde.RunError, match=r"diverged|no price"):
        bsde.solve(endless, steps=2, batch_size=16, hidden=(4,))
    jumpy = changed(terminal_cost=lambda self, x: tf.cast(x[:, 1] > 0.2, x.dtype))
    with pytest.raises(bsde.InputError, match="the cost jumps"):
        bsde.solve(jumpy, **TINY)


def test_starts_fill_the_region_from_x0_to_its_faces():
    times = np.array([0, 1.0])
    problem = resolved(changed(Liquidation, region=([0, 40], [2e6, 55]))).on_grid(times)
    xi = tf.constant(np.random.default_rng(0).normal(size=(4000, 1)), "float32")
    x = problem.shape.filled(tf.constant(problem.numbers)).origins(xi).numpy()
    assert (x.min(0).tolist(), x.max(0).tolist()) == ([0, 40], [2e6, 55])
    assert np.histogram2d(*x.T, bins=4)[0].min() > 60


@pytest.mark.xla
@pytest.mark.slow
@pytest.mark.parametrize("method", ["residual", "bracket", "control"])
def test_with_a_region_the_value_today_holds_far_from_x0(method):
    x = np.random.default_rng(0).uniform(-4, 4, (200, 2))
    if method == "control":
        problem, settings = RandomRegulator(2, 2), {"steps": 20, "batch_size": 64}
        exact = problem.value(0, x)
    else:
        problem, settings = changed(DiscountedSquare, x0=np.ones(2)), {"steps": 10}
        exact = problem.exact_y(0.0, tf.constant(x, "float32")).numpy()[:, 0]
    problem.region = (-4, 4)
    found = bsde.solve(problem, method=method, iterations=400, paths=2**12, **settings)
    assert np.linalg.norm(found.value(0, x) - exact) < 0.04 * np.linalg.norm(exact)


def test_an_equations_own_method_named_region_is_no_box():
    assert resolved(changed(DiscountedSquare, region=lambda self, x: x > 0)).region is None
