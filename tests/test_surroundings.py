"""The program around us: its environment, its streams, its threads and its caches."""

import json
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf.core import backend as _backend
from deepbsde_tf.core.backend import tf
from deepbsde_tf.core.reuse import compile_cache
from deepbsde_tf.training import memory
from tests.helpers import ANSWERS, EXAMPLES, FIXTURES, deepbsde, market, put

HOST = """
import json, os, sys
from concurrent.futures import ThreadPoolExecutor
import deepbsde_tf as bsde

before, (folder, time, states) = dict(os.environ), json.loads(sys.argv[1])
solution = bsde.load(folder)
with ThreadPoolExecutor(4) as threads:
    values = list(threads.map(lambda state: float(solution.value(time, state)), states))
os.write(2, b"still here")
sys.stderr = None
expired = bsde.Option(bsde.Put(strike=100), maturity=0)
assert bsde.price(bsde.BlackScholes(spot=90, volatility=0.2, rate=0), expired).price == 10
assert dict(os.environ) == before
print(json.dumps(values))
"""


@pytest.mark.slow
def test_a_host_with_torch_in_its_keras_file_threads_and_no_standard_error(tmp_path):
    (tmp_path / "keras.json").write_text('{"backend": "torch"}')
    stored = ANSWERS["bracket"]
    request = json.dumps([str(FIXTURES / "bracket"), stored["time"], stored["states"]])
    environment = os.environ | {"KERAS_HOME": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", HOST, request], env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "still here")
    assert json.loads(done.stdout) == pytest.approx(stored["answers"]["value"], abs=1e-3)


def test_keras_on_another_backend_is_a_clear_error(monkeypatch):
    monkeypatch.setattr(_backend.keras.backend, "backend", lambda: "torch")
    monkeypatch.setattr(_backend, "_modules", {})
    with pytest.raises(bsde.InputError, match="already loaded on its torch backend"):
        bsde.price(*put())


def test_reduced_precision_is_off_for_our_work_alone():
    enabled = tf.config.experimental.tensor_float_32_execution_enabled
    with _backend.working():
        assert not enabled()
    assert enabled()


@pytest.mark.parametrize("chosen", [False, True])
def test_the_users_graph_optimizer_is_left_as_it_was(chosen):
    tf.config.optimizer.set_experimental_options({"arithmetic_optimization": chosen})
    with _backend.working():
        pass
    assert tf.config.optimizer.get_experimental_options()["arithmetic_optimization"] is chosen


def test_a_containers_memory_limit_is_met_beforehand(tmp_path, monkeypatch):
    (tmp_path / "memory.max").write_text(str(2**29))
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    with pytest.raises(bsde.InputError, match=r"may use 0\.5"):
        bsde.price(*put())


@pytest.mark.slow
def test_a_solution_pickles_and_shows_itself_with_names_as_text():
    model = market(names=["<b>A</b>", "$B$"], spot=[100, 90], correlation=0)
    option = bsde.Option(bsde.MaxCall(strike=100), maturity=1, exercise=2)
    solution = bsde.price(model, option, iterations=20, paths=2048)
    states = np.random.default_rng(0).uniform(80, 120, (8, 2))
    twin = pickle.loads(pickle.dumps(solution))
    with ThreadPoolExecutor(4) as threads:
        values = list(threads.map(lambda state: twin.value(0.5, state), states))
    assert values == pytest.approx(solution.value(0.5, states), rel=1e-4)
    assert "&lt;b&gt;A&lt;/b&gt;" in solution._repr_html_()
    assert solution.to_frame()["delta"].to_dict() == dict(
        zip(model.names, solution.delta, strict=True)
    )
    assert "<b>A</b>" in [axes.get_xlabel() for axes in solution.plot().axes]


def test_an_export_fills_a_mount_point_in_place(tmp_path, monkeypatch):
    monkeypatch.setattr(os.path, "ismount", lambda path: True)
    node = tmp_path.stat().st_ino
    bsde.load(FIXTURES / "forward").export(tmp_path)
    assert (tmp_path / "saved_model.pb").exists()
    assert tmp_path.stat().st_ino == node


@pytest.mark.slow
def test_the_compile_cache_serves_other_numbers_and_survives_damage(tmp_path):
    def price(spot):
        trade = (EXAMPLES / "geometric_put_european.toml").read_text()
        (tmp_path / "trade.toml").write_text(trade.replace("spot = 100", f"spot = {spot}"))
        flags = ["--method=bracket", "--steps=1", "--iterations=10", "--paths=4096"]
        flags += ["--greeks=none", "--json"]
        environment = os.environ | {"DEEPBSDE_CACHE": str(tmp_path / "cache")}
        done = deepbsde("price", tmp_path / "trade.toml", *flags, env=environment)
        others = [line for line in done.stderr.splitlines() if "Compiling the path" not in line]
        assert (done.returncode, others) == (0, [])
        return json.loads(done.stdout)["price"], set(tmp_path.glob("cache/xla-*/*"))

    first, entries = price(100)
    other, same_entries = price(101)
    assert other < first
    assert same_entries == entries
    assert {entry.name.split(".")[1][:3] for entry in entries} == {"tra", "xla"}
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    assert price(101)[0] == other


def test_the_compile_cache_stays_within_its_size(tmp_path, monkeypatch):
    shared = tmp_path / "xla-key"
    (shared / "run-1").mkdir(parents=True)
    for age, name in enumerate("abc"):
        (shared / "run-1" / f"{name}.pb").write_bytes(name.encode() * 100)
        os.utime(shared / "run-1" / f"{name}.pb", (1000 - age, 1000 - age))
    monkeypatch.setattr(compile_cache, "MAX_BYTES", 250)
    compile_cache.publish(shared / "run-1", shared, os.getpid())
    assert sorted(entry.name[-4:] for entry in shared.iterdir()) == ["a.pb", "b.pb"]
