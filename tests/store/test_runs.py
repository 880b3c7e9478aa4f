import json
import shutil
import signal
import subprocess
import time

import numpy as np
import pytest

import deepbsde_tf as bsde
from tests.helpers import ANSWERS, EXAMPLES, FIXTURES, ROOT, UNCOMPILED_COMMAND, market


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(FIXTURES / "bracket", tmp_path / "run")


@pytest.mark.parametrize("name", ANSWERS)
def test_runs_saved_in_format_1_give_the_answers_they_gave(name):
    solution, stored = bsde.load(FIXTURES / name), ANSWERS[name]
    assert solution.price == stored["price"]
    for question, answer in stored["answers"].items():
        found = getattr(solution, question)(stored["time"], stored["states"])
        assert found.astype(float) == pytest.approx(np.array(answer, float), rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(
    ("pattern", "damage", "message"),
    [
        ("run.json", lambda data: data[:-9], "damaged"),
        ("run.json", lambda data: data.replace(b'"price": ', b'"price": 1', 1), "damaged"),
        ("run.json", lambda data: data.replace(b'"format": 1', b'"format": 9'), "upgrade"),
        ("weights-*", lambda data: data[:200], "damaged"),
        ("weights-*", lambda data: data[:200] + b"oops" + data[204:], "damaged"),
    ],
)
def test_a_damaged_or_newer_run_gets_a_clear_message(run, pattern, damage, message):
    (path,) = run.glob(pattern)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(bsde.InputError, match=message):
        bsde.load(run)


def test_nothing_is_replaced_unasked(run, tmp_path):
    solution = bsde.load(run)
    expired = market(spot=90), bsde.Option(bsde.Put(strike=100), maturity=0)
    with pytest.raises(bsde.InputError, match="already holds a saved run"):
        bsde.price(*expired, out=run)
    with pytest.raises(bsde.InputError, match="another trade"):
        bsde.price(*expired, out=run, resume=True)
    (tmp_path / "run.json").write_text("someone else's")
    for write in (solution.save, solution.export):
        with pytest.raises(bsde.InputError, match="is not a"):
            write(tmp_path, overwrite=True)
    (run / "notes.txt").write_text("mine")
    bsde.price(*expired, out=run, overwrite=True)
    assert (bsde.load(run).price, (run / "notes.txt").read_text()) == (10, "mine")


def test_a_users_payoff_is_given_again_on_loading(tmp_path):
    def payoff(x):
        return x[:, 0] - 80

    bsde.price(market(), bsde.Option(payoff, maturity=0)).save(tmp_path)
    with pytest.raises(bsde.InputError, match=r"load\(folder, payoff="):
        bsde.load(tmp_path)
    assert bsde.load(tmp_path, payoff=payoff).price == 20


def interrupt_at_a_checkpoint(words, run, stop):
    before = [path.stat().st_mtime_ns for path in run.glob("checkpoint-*")]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A test run in the background ignores Ctrl-C, and its children would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen([*UNCOMPILED_COMMAND, *map(str, words)], cwd=ROOT, **pipes) as process:
        while [path.stat().st_mtime_ns for path in run.glob("checkpoint-*")] == before:
            assert process.poll() is None
            time.sleep(0.02)
        process.send_signal(stop)
        output, error = process.communicate(timeout=60)
    assert process.returncode != 0
    assert output == ""
    assert "Traceback" not in error


def test_a_killed_run_resumes_to_the_unbroken_result_without_its_csv_files(run_cli, tmp_path):
    desk, run = shutil.copytree(EXAMPLES, tmp_path / "desk"), tmp_path / "run"
    words = ["price", desk / "desk_basket.toml", "--json", "--iterations=600", "--paths=4096"]
    unbroken = json.loads(run_cli(*words)[1])
    interrupt_at_a_checkpoint([*words, "--out", run], run, signal.SIGKILL)
    assert 0 < np.load(run / "checkpoint-main.npz")["position"][1] < 600
    assert "unfinished" in run_cli(*words, "--out", run)[2]
    interrupt_at_a_checkpoint([*words, "--out", run, "--resume"], run, signal.SIGINT)
    resumed = json.loads(run_cli(*words, "--out", run, "--resume")[1])
    assert resumed | {"seconds": 0} == unbroken | {"seconds": 0}
    shutil.rmtree(desk)
    loaded = bsde.load(run)
    assert {"file": resumed["file"], **loaded.to_dict()} == resumed
    assert loaded.history["iteration"] == list(range(10, 601, 10))
    assert loaded.value(0.0, [84.5, 120.25, 47.8, 63.1]) == pytest.approx(loaded.price, rel=0.01)
