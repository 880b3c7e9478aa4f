"""Two real worker processes on loopback."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf.core.backend import tf
from deepbsde_tf.training.cluster import Cluster
from tests.helpers import EXAMPLES, ROOT, UNCOMPILED_COMMAND, flat
from tests.training.worker_gradient import scheme_on


@contextlib.contextmanager
def two_workers(command):
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        addresses = [f"127.0.0.1:{each.getsockname()[1]}" for each in (a, b)]
    with contextlib.ExitStack() as stack:
        workers = []
        for index in range(2):
            config = {"cluster": {"worker": addresses}, "task": {"type": "worker", "index": index}}
            environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
            environment["TF_CONFIG"] = json.dumps(config)
            worker = subprocess.Popen([*map(str, command)], env=environment, cwd=ROOT, **pipes)
            workers.append(stack.enter_context(worker))
            stack.callback(worker.kill)
        yield workers


def finish(workers):
    outputs = [worker.communicate(timeout=240) for worker in workers]
    assert [worker.returncode for worker in workers] == [0, 0], outputs
    return [output for output, _ in outputs]


@pytest.mark.slow
def test_two_workers_have_one_process_gradient_on_the_same_paths(tmp_path):
    with two_workers(
        [sys.executable, "-m", "tests.training.worker_gradient", tmp_path / "g"]
    ) as workers:
        finish(workers)
    scheme, found = scheme_on(Cluster()), np.load(tmp_path / "g.npz")
    half = tf.concat([scheme.noise(tf.constant([5, worker], "int64"), 16) for worker in (0, 1)], 1)
    with tf.GradientTape() as tape:
        report = scheme.loss(tf.concat([half, -half], axis=1), None)
    whole = tape.gradient(report["objective"], [each.value for each in flat(scheme.layers())])
    assert found["loss"] == pytest.approx(float(report["loss"]))
    assert np.abs(whole[-1]).max() > 0
    for index, expected in enumerate(whole):
        assert found[f"arr_{index}"] == pytest.approx(expected.numpy(), abs=1e-10)


@pytest.mark.slow
def test_a_killed_worker_ends_the_run_and_it_resumes_to_the_exact_value(tmp_path):
    command = [
        *UNCOMPILED_COMMAND,
        "price",
        EXAMPLES / "geometric_put.toml",
        "--distributed",
        "--json",
    ]
    command += ["--out", tmp_path, "--resume", "--iterations=200", "--paths=8192"]
    command += ["--greeks=none", "--batch-size=256"]
    with two_workers(command) as (chief, other):
        while not (tmp_path / "checkpoint-main.npz").exists():
            assert chief.poll() is None, chief.communicate()
            time.sleep(0.02)
        other.kill()
        output, error = chief.communicate(timeout=240)
    assert (chief.returncode, output) == (1, "")
    assert "a worker stopped answering" in error
    assert "Traceback" not in error
    with two_workers(command) as workers:
        printed, silent = finish(workers)
    result = json.loads(printed)
    assert (silent, result["paths"]) == ("", 8192)
    assert result["lower"] - 4 * result["std_error"] < 1.71216
    assert result["upper"] + 4 * result["upper_std_error"] > 1.71216
    assert np.ptp(result["interval"]) < 0.003 * 1.71216


@pytest.mark.slow
def test_workers_never_mix_two_trades(tmp_path):
    for name, strike in {"a": 80, "b": 120}.items():
        trade = {
            "market": {"spot": 100, "volatility": 0.2, "rate": 0.02},
            "option": {"payoff": "call", "strike": strike, "maturity": 1},
        }
        (tmp_path / f"{name}.json").write_text(json.dumps(trade))
    (tmp_path / "runs" / "a").mkdir(parents=True)
    (tmp_path / "runs" / "a" / "notes.txt").write_text("taken")
    command = [*UNCOMPILED_COMMAND, "price", tmp_path / "a.json", tmp_path / "b.json"]
    command += ["--distributed", "--out", tmp_path / "runs", "--method=lsm", "--greeks=none"]
    with two_workers([*command, "--paths=65536"]) as workers:
        errors = [worker.communicate(timeout=240)[1] for worker in workers]
    assert [worker.returncode for worker in workers] == [2, 2], errors
    saved = bsde.load(tmp_path / "runs" / "b")
    assert saved.price == pytest.approx(2.547, abs=4 * saved.std_error)
