"""The recursions, with random weights and no training."""

import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf.core.backend import compiled, tf
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.training import trainer as training
from deepbsde_tf.training.cluster import Cluster
from tests.helpers import flat, market, random_scheme

UNLIKE = market(spot=[90, 100, 110], volatility=[0.3, 0.1, 0.2], dividend=0.05, correlation=0.4)


def initial_values(compiled_scheme, xi):
    return compiled_scheme.scheme.estimate_y0(compiled_scheme.bsde.simulate(xi))


@pytest.fixture(scope="module")
def backward():
    option = bsde.Option(bsde.BasketPut(strike=105), maturity=1.0, exercise=2)
    return random_scheme(
        ResolvedTrade(UNLIKE, option),
        method="backward",
        without="value-network",
        steps=4,
        dtype="float64",
    )


def test_stacked_subnetworks_equal_the_keras_models_one_by_one(backward):
    x = np.random.default_rng(1).uniform(80, 120, (4, 5, 3))
    stacked = backward.scheme.subnetworks(tf.constant(x)).numpy()[:, :, 0]
    for step in range(4):
        model = backward.subnetwork(step)
        assert model(x[step]).numpy() == pytest.approx(stacked[step], rel=1e-5)
    assert [layer.units for layer in model.layers[-2].layers] == [13, 13, 3]
    assert len(backward.subnetworks().trainable_variables) == 6


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_geometric_payoffs_networks_read_log_prices_even_below_zero(dtype):
    problem = ResolvedTrade(UNLIKE, bsde.Option(bsde.GeometricPut(strike=105), maturity=1.0))
    scheme = random_scheme(problem, method="backward", steps=4, dtype=dtype)
    assert scheme.weights()["input.mean"][0, 0] == pytest.approx(np.log(UNLIKE.x0))
    x = np.array([[80, 100, 120], [-5, 0, 110]], dtype)
    z = scheme.subnetworks()(tf.constant(x[None]), dates=[2]).numpy()[0, :, 0]
    assert np.isfinite(z).all()
    assert scheme.subnetwork(2)(x).numpy() == pytest.approx(z, rel=1e-3)


@pytest.mark.xla
def test_the_compiled_loop_equals_the_papers_recursion_in_numpy(backward):
    xi, h = np.random.default_rng(2).normal(size=(4, 50, 3)), 0.25
    x = [np.tile(UNLIKE.x0, (50, 1))]
    for dw in np.sqrt(h) * xi:
        x.append(x[-1] * (1 + (0.02 - 0.05) * h + UNLIKE.volatility * (dw @ UNLIKE.loadings().T)))
    z = backward.subnetworks()(tf.constant(np.stack(x[:-1]))).numpy()[:, :, 0]
    y = np.maximum(105 - x[4].mean(axis=1), 0)
    for i in (3, 2, 1, 0):
        y = y - 0.02 * y * h - np.sum(z[i] * np.sqrt(h) * xi[i], axis=1)
        if i in (2, 0):
            y = np.maximum(y, np.maximum(105 - x[i].mean(axis=1), 0))
    assert compiled(lambda xi: initial_values(backward, xi))(xi).numpy()[:, 0] == pytest.approx(
        y, rel=1e-10
    )


@pytest.mark.xla
def test_a_batch_in_chunks_has_the_gradient_of_the_whole_batchs_variance(backward, monkeypatch):
    monkeypatch.setattr(training, "training_chunk", lambda plan, size, draws: 8)
    key = tf.constant([5, 0], tf.int64)
    gradients, report = training.Trainer(backward, Cluster(), 24).gradients(key)
    half = tf.concat([backward.noise(key + tf.constant([0, i], "int64"), 4) for i in range(3)], 1)
    with tf.GradientTape() as tape:
        variance = tf.math.reduce_variance(initial_values(backward, tf.concat([half, -half], 1)))
    whole = tape.gradient(variance, [variable.value for variable in flat(backward.layers())])
    assert float(report["loss"]) == pytest.approx(float(variance))
    for found, expected in zip(flat(gradients), whole, strict=True):
        assert (found * backward.scheme.spread**2).numpy() == pytest.approx(
            expected.numpy(), abs=1e-9
        )
