"""The paper's methods with a user's own parts, and without our additions."""

import functools
import pickle
import runpy

import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf import reference
from deepbsde_tf.core.backend import keras, tf
from deepbsde_tf.solvers.deep_bsde.methods import DeepBsdeMethod
from deepbsde_tf.training.settings import ADDITIONS
from tests.helpers import EXAMPLES, market

TRADE = market(assets=2), bsde.Option(bsde.GeometricPut(strike=100), maturity=1)
SMALL = {"method": "backward", "steps": 4, "iterations": 150, "paths": 2**14, "greeks": "none"}
TINY = SMALL | {"iterations": 10, "paths": 256}
EULER = reference.euler_geometric(*TRADE, 4)
UNHEDGED = 45  # about the payoff's variance
STATES = [[95.0, 100.0], [110.0, 105.0]]


def dense(inputs, outputs, *middle):
    layers = [keras.Input([inputs]), keras.layers.Dense(8, "tanh"), *middle]
    return keras.Sequential([*layers, keras.layers.Dense(outputs)])


def recurrent(layer=None):
    layer = layer or keras.layers.GRU(8, return_sequences=True)
    return keras.Sequential([keras.Input([None, 3]), layer, keras.layers.Dense(2)])


def unlike():
    widths = iter(range(4, 99))
    return lambda n, m: dense(n, m, keras.layers.Dense(next(widths), "tanh"))


NETWORKS = {
    "for each date": lambda: dense,
    "with noise and state": lambda: (
        lambda n, m: dense(
            n, m, keras.layers.BatchNormalization(momentum=0.8), keras.layers.Dropout(0.01)
        )
    ),
    "unlike": unlike,
    "shared": lambda: dense(3, 2),
    "recurrent": recurrent,
}


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(kind, marks=[pytest.mark.xla, pytest.mark.slow] if place else [])
        for place, kind in enumerate(NETWORKS)
    ],
)
def test_own_networks_train_and_are_saved_loaded_and_exported(kind, tmp_path):
    optimizer = keras.optimizers.AdamW(keras.optimizers.schedules.CosineDecay(0.03, 150))
    found = bsde.price(*TRADE, network=NETWORKS[kind](), optimizer=optimizer, **SMALL)
    assert found.price == pytest.approx(EULER, abs=4 * found.std_error)
    assert found.variance < UNHEDGED / 5
    assert int(optimizer.iterations) == 150
    found.save(tmp_path / "run")
    paths = found.sample(5)
    for loaded in (
        bsde.load(tmp_path / "run"),
        bsde.load(tmp_path / "run", network=NETWORKS[kind]()),
    ):
        assert loaded.sample(5).z == pytest.approx(paths.z, abs=1e-4)
    assert found.plot().axes
    found.export(tmp_path / "model")
    serve = tf.saved_model.load(str(tmp_path / "model")).signatures["serving_default"]
    if kind == "recurrent":
        served = serve(path=tf.constant(paths.x[:-1].swapaxes(0, 1)))["z"][:, 2]
        with pytest.raises(bsde.InputError, match="whole path"):
            found.z(0.5, STATES)
    else:
        served = serve(time=tf.fill([5], 0.5), state=tf.constant(paths.x[2]))["z"]
        assert found.subnetwork(2)(paths.x[2]).numpy() == pytest.approx(paths.z[2], abs=1e-4)
    assert served.numpy() == pytest.approx(paths.z[2], abs=1e-4)


def test_without_our_additions_z_is_a_plain_keras_model_of_x():
    made = []

    def network(inputs, outputs):
        made.append(dense(inputs, outputs))
        return made[-1]

    found = bsde.price(*TRADE, network=network, without="all", **TINY)
    assert [id(model) for model in found.subnetworks] == [id(model) for model in made]
    assert len(made) == 4
    z = found.z(0.5, STATES)
    assert made[2](np.array(STATES)).numpy() == pytest.approx(z, rel=1e-5)
    made[2].set_weights([0 * each for each in made[2].get_weights()])
    assert np.array_equal(found.z(0.5, STATES), z)
    assert bsde.price(*TRADE, network=network, without="all", **TINY).price == found.price


def test_stacked_models_train_as_separate_ones_do():
    class Same(keras.optimizers.Adam):
        """Nothing is known of a user's class, so the models stay apart."""

    def network(inputs, outputs):
        return dense(inputs, outputs, keras.layers.Dense(4, kernel_regularizer="l2"))

    stacked, apart = (
        bsde.price(*TRADE, network=network, optimizer=kind(0.01), **TINY)
        for kind in (keras.optimizers.Adam, Same)
    )
    for one, other in zip(stacked.subnetworks, apart.subnetworks, strict=True):
        assert one.get_weights()[2] == pytest.approx(other.get_weights()[2], abs=1e-4)


@pytest.mark.slow
def test_each_addition_changes_the_run_that_has_it(monkeypatch):
    monkeypatch.setattr(DeepBsdeMethod, "default_steps", lambda *_: 4)

    class Known(bsde.Equation):
        x0, maturity = (1.0, 1.0), 0.5

        def diffusion(self, t, x):
            return 0.2 * x

        def exact_step(self, t, h, x, dw):
            return x * tf.exp(0.2 * dw - 0.02 * h)

        def driver(self, t, x, y, z):
            return -0.1 * y * y

        def terminal(self, x):
            return tf.reduce_sum(x, axis=1)

    @functools.cache
    def answers(equation, steps, without):
        if equation:
            found = bsde.solve(Known(), iterations=3, paths=256, batch_size=8, without=without)
        else:
            settings = {"method": "forward", "steps": steps, "without": without}
            found = bsde.price(*TRADE, **TINY | settings)
        return found.price, len(found._record.weights)

    of_equations = (
        "exact-steps",
        "extrapolation",
        "guided-network",
        "hedged-driver",
        "value-network",
    )
    for addition in ADDITIONS:
        equation = addition in of_equations
        steps = 20 if addition == "coarse-grids" else 2  # each grid and each model costs a trace
        assert answers(equation, steps, addition) != answers(equation, steps, ()), addition


def test_callbacks_read_y_and_z_log_and_stop(tmp_path):
    seen = []

    class Watch(keras.callbacks.Callback):
        def on_epoch_end(self, epoch, logs):
            paths = self.model.sample(64)
            seen.append((logs["price"], paths.y[0].mean(), self.model.z(0.5, STATES)))

    stop = keras.callbacks.EarlyStopping(
        "loss", min_delta=1e9, patience=2, restore_best_weights=True
    )
    board = keras.callbacks.TensorBoard(str(tmp_path))
    found = bsde.price(*TRADE, callbacks=[Watch(), stop, board], **SMALL)
    assert found.history["iteration"] == [10, 20, 30]
    assert not any("time limit" in warning for warning in found.warnings)
    assert [price for price, *_ in seen] == found.history["price"]
    assert seen[-1][1] == pytest.approx(EULER, rel=0.3)
    assert found.z(0.5, STATES) == pytest.approx(seen[0][2])
    assert found.z(0.5, STATES) != pytest.approx(seen[2][2])
    assert b"epoch_loss" in next(tmp_path.rglob("events*")).read_bytes()


def test_a_run_with_own_parts_resumes_to_the_same_digits(tmp_path, monkeypatch):
    class Interrupt(keras.callbacks.Callback):
        def on_epoch_begin(self, epoch, logs):
            if epoch == 2:
                raise KeyboardInterrupt

    def priced(**more):
        settings = TINY | {"iterations": 40, "optimizer": keras.optimizers.RMSprop(0.01)}
        return bsde.price(*TRADE, network=dense, **settings, **more)

    monkeypatch.setattr("deepbsde_tf.training.checkpoint.Checkpoint.due", lambda self: True)
    with pytest.raises(KeyboardInterrupt):
        priced(out=tmp_path, callbacks=[Interrupt()])
    epochs = []
    count = keras.callbacks.LambdaCallback(on_epoch_end=lambda epoch, logs: epochs.append(epoch))
    assert priced(out=tmp_path, resume=True, callbacks=[count]).price == priced().price
    assert epochs == [2, 3]


def mixing(inputs, outputs):
    return dense(inputs, outputs, keras.layers.Lambda(lambda x: x - tf.reduce_mean(x, axis=0)))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (lambda: {"network": lambda n, m: dense(n, m + 1)}, r"network: must map \[batch, 2\] to"),
        (lambda: {"network": dense(2, 2)}, r"network: must take \(t, X\)"),
        (lambda: {"network": lambda: 1}, r"network: the function must take \(inputs, outputs\)"),
        (lambda: {"network": lambda n, m: 1}, "network: the function must return a keras.Model"),
        (lambda: {"network": recurrent(keras.layers.GRU(4))}, "return_sequences"),
        (
            lambda: {
                "network": recurrent(
                    keras.layers.Bidirectional(keras.layers.GRU(4, return_sequences=True))
                )
            },
            "network: its output at one time changes with later",
        ),
        (lambda: {"network": mixing}, "network: its answer for one path changes"),
        (lambda: {"network": dense, "method": "bracket"}, "network: is a setting of backward"),
        (lambda: {"optimizer": "adam"}, "optimizer: must be a Keras optimizer"),
        (lambda: {"optimizer": keras.optimizers.SGD(), "learning_rate": 1}, "learning_rate: your"),
        (lambda: {"callbacks": [print]}, "callbacks: each must be"),
        (lambda: {"without": "blend"}, "without: 'blend' is not .* 'blending'"),
        (lambda: {"steps": [0.5, 0.2, 1]}, "steps: times must increase"),
        (lambda: {"steps": [0.5, 0.9]}, "steps: the times must include the problem's date 1"),
        (lambda: {"method": int}, "method: must be a name or a subclass"),
        (lambda: {"method": bsde.BsdeScheme}, "method: BsdeScheme needs a method loss"),
    ],
)
def test_a_part_that_does_not_fit_is_refused_by_name(settings, message):
    with pytest.raises(bsde.InputError, match=message):
        bsde.price(*TRADE, **TINY | settings())


def test_a_sample_on_a_grid_of_ones_own_follows_the_papers_recursion():
    found = bsde.price(*TRADE, **TINY | {"steps": [0.5, 0.9, 1]})
    t, x, dw, y, z = pickle.loads(pickle.dumps(found)).sample(7)
    h = np.diff(t)[:, None]
    assert t.tolist() == [0, 0.5, 0.9, 1]
    assert x[1:] == pytest.approx(x[:-1] * (1 + 0.02 * h[..., None] + 0.2 * dw), rel=1e-5)
    assert y[-1] == pytest.approx(np.maximum(100 - np.sqrt(x[-1].prod(axis=1)), 0), abs=1e-4)
    assert y[:-1] == pytest.approx(y[1:] * (1 - 0.02 * h) - np.sum(z * dw, axis=2), abs=1e-4)
    assert z[1] == pytest.approx(found.subnetworks[1](x[1]).numpy(), abs=1e-5)


def test_a_study_finds_the_order_of_eulers_bias():
    wild = market(volatility=0.6, rate=0.3), bsde.Option(bsde.Call(strike=100), maturity=1)
    exact = reference.geometric(*wild).value
    settings = {"method": "backward", "iterations": 60, "paths": 2**16}
    study = bsde.study(*wild, seeds=2, steps=[2, 4, 8], reference=exact, **settings)
    table = study.to_frame()
    assert table["steps"].tolist() == [2, 4, 8]
    assert study.order == pytest.approx(1, abs=0.2)
    assert len({run.price for run in study.solutions[0]}) == 2
    assert len(study.plot().axes) == 2
    assert "order in h" in repr(study)


class Put(bsde.Equation):
    """The first put of Longstaff and Schwartz, on four dates."""

    x0, maturity, exercise_dates = (36.0,), 1.0, (0.25, 0.5, 0.75, 1.0)

    def drift(self, t, x):
        return 0.06 * x

    def diffusion(self, t, x):
        return 0.2 * x

    def driver(self, t, x, y, z):
        return -0.06 * y

    def terminal(self, x):
        return tf.zeros_like(x)

    def obstacle(self, t, x):
        return tf.nn.relu(40 - x[:, 0])


PUT = market(spot=36, rate=0.06), bsde.Option(bsde.Put(strike=40), maturity=1, exercise=4)


@pytest.mark.slow
@pytest.mark.xla
@pytest.mark.parametrize("as_equation", [True, False])
def test_backward_gives_the_value_and_the_decision_of_a_bermudan(as_equation):
    settings = {"method": "backward", "steps": 40, "iterations": 900, "paths": 2**14}
    found = bsde.solve(Put(), **settings) if as_equation else bsde.price(*PUT, **settings)
    exact = reference.geometric(*PUT).value
    assert exact < found.price < 1.025 * exact
    states = [[30.0], [38.0], [45.0]]
    assert found.exercise(0.5, states).tolist() == [True, False, False]
    assert not found.exercise(0.525, states).any()
    later = market(spot=38, rate=0.06), PUT[1].replace(maturity=0.5, exercise=2)
    assert found.value(0.5, states)[:2] == pytest.approx(
        [10, reference.geometric(*later).value], rel=0.05
    )


@pytest.mark.slow
@pytest.mark.xla
def test_the_example_of_a_scheme_of_ones_own_meets_the_exact_value(tmp_path):
    scheme = runpy.run_path(str(EXAMPLES / "one_network.py"))["OneNetwork"]
    equation = bsde.equations.HJBLQ(dim=3)
    found = bsde.solve(equation, method=scheme, steps=20, iterations=800, out=tmp_path / "run")
    exact = float(equation.exact(0.0, tf.zeros([1, 3]))[0])
    assert abs(found.price - exact) < 2 * found.std_error < 0.12 * exact
    assert found.y0_error < 0.1 * exact
    assert found.value(0, [0, 0, 0]) == pytest.approx(found.y0)
    with pytest.raises(bsde.InputError, match="method: this run used your own"):
        bsde.load(tmp_path / "run")
    loaded = bsde.load(tmp_path / "run", method=scheme)
    assert loaded.sample(3).y == pytest.approx(found.sample(3).y)
    loaded.export(tmp_path / "model")
