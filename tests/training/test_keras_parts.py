"""Keras's callbacks, optimizers and layers, and TensorFlow's strategies, as they are documented."""

import json
import subprocess
import sys

import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf.core.backend import keras
from experiments.nonlinear.equations import Linear
from tests.helpers import ROOT, market

TRADE = market(assets=2), bsde.Option(bsde.GeometricPut(strike=100), maturity=1)
TINY = {"steps": 2, "iterations": 30, "paths": 256, "batch_size": 64}
OPTION = TINY | {"method": "backward", "greeks": "none"}


def watching(seen, read):
    class Watch(keras.callbacks.Callback):
        def on_epoch_end(self, epoch, logs):
            seen.append(read(self.model))

    return Watch()


@pytest.mark.parametrize("kind", ["option", "equation"])
def test_callbacks_set_the_rate_of_our_own_optimizers_and_save_the_model(kind, tmp_path):
    rates, weights = [], []
    callbacks = [
        watching(rates, lambda model: float(model.optimizer.learning_rate)),
        watching(weights, lambda model: model.trained[-1].numpy()),
        keras.callbacks.LearningRateScheduler(
            lambda epoch, rate: {0: 0.05, 2: 0.0}.get(epoch, rate)
        ),
        keras.callbacks.ModelCheckpoint(str(tmp_path / "last.keras")),
    ]
    if kind == "option":
        bsde.price(*TRADE, callbacks=callbacks, **OPTION)
    else:
        bsde.solve(Linear(), callbacks=callbacks, **TINY)
    assert rates == pytest.approx([0.05, 0.05, 0])
    assert np.any(weights[0] != weights[1])
    assert np.all(weights[1] == weights[2])
    assert np.all(keras.models.load_model(tmp_path / "last.keras").get_weights()[-1] == weights[2])


def test_each_seed_of_a_study_starts_at_the_optimizers_own_rate():
    rates = []
    callbacks = [
        watching(rates, lambda model: float(model.optimizer.learning_rate)),
        keras.callbacks.ReduceLROnPlateau("loss", 0.5, patience=0, min_delta=1e9, mode="min"),
    ]
    bsde.study(
        *TRADE, seeds=2, optimizer=keras.optimizers.Adam(0.01), callbacks=callbacks, **OPTION
    )
    assert rates[0] == rates[3] == pytest.approx(0.01)
    assert rates[2] < 0.01


@pytest.mark.slow
def test_a_scaled_loss_trains_as_a_plain_one():
    def variance(optimizer):
        return bsde.price(*TRADE, optimizer=optimizer, **OPTION).variance

    plain = variance(keras.optimizers.SGD(0.01))
    assert variance(keras.optimizers.SGD(0.0)) > 1.2 * plain
    scaled = keras.optimizers.LossScaleOptimizer(keras.optimizers.SGD(0.01))
    for optimizer in (scaled, keras.optimizers.SGD(0.01, loss_scale_factor=1024)):
        assert variance(optimizer) == pytest.approx(plain, rel=1e-3)


@pytest.mark.slow
@pytest.mark.xla
def test_a_recurrent_network_compiles_where_keras_sees_a_gpu(monkeypatch):
    from keras.src.backend.tensorflow import rnn

    monkeypatch.setattr(rnn, "_is_gpu_available", lambda: True)
    layer = keras.layers.LSTM(4, return_sequences=True)
    network = keras.Sequential([keras.Input([None, 3]), layer, keras.layers.Dense(2)])
    found = bsde.price(*TRADE, network=network, **OPTION)
    assert np.isfinite(found.sample(3).z).all()
    assert layer.use_cudnn == "auto"


@pytest.mark.slow
def test_strategies_on_two_logical_processors_agree_with_one():
    command = [sys.executable, "-m", "tests.training.on_two_devices"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    found = [json.loads(line) for line in done.stdout.splitlines()]
    assert len(found) == 4
    for price, error, exact in found:
        assert price == pytest.approx(exact, abs=4 * error)
        assert error < 0.2 * abs(exact)


@pytest.mark.slow
def test_a_log_keeps_every_stage(tmp_path):
    log = tmp_path / "log.csv"
    log.write_text("of an earlier run")
    bsde.price(*TRADE, **OPTION | {"method": "dbdp"}, callbacks=[keras.callbacks.CSVLogger(log)])
    assert [line.split(",")[0] for line in log.read_text().split()] == ["epoch", *"0123"]
