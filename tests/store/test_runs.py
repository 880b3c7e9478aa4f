import json
import shutil
import signal
import subprocess
import time

import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.solvers.registry import make_plan
from deepbsde_tf.store import runs
from deepbsde_tf.training.settings import Settings
from experiments.nonlinear.class_problems import SystemicRisk
from experiments.nonlinear.control_problems import Merton
from experiments.nonlinear.equations import Linear
from tests.helpers import EXAMPLES, FIXTURES, ROOT, UNCOMPILED_COMMAND, market


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(FIXTURES / "bracket", tmp_path / "run")


@pytest.mark.parametrize(
    ("folder", "stored"),
    [
        pytest.param(path.parent / name, stored, id=f"{path.parent.name}-{name}")
        for path in sorted(FIXTURES.parent.glob("format*/answers.json"))
        for name, stored in json.loads(path.read_text()).items()
    ],
)
def test_runs_of_every_format_give_the_answers_they_gave(folder, stored):
    own = {"payoff": lambda x: x[:, 0] - x[:, 1]} if folder.name == "own_payoff" else {}
    own |= {"equation": Merton((0, 2))} if folder.name == "control" else {}
    own |= {"equation": SystemicRisk()} if folder.name == "mean_field" else {}
    solution = bsde.load(folder, **own)
    assert solution.price == stored["price"]
    for question, answer in stored["answers"].items():
        found = getattr(solution, question)(stored["time"], stored["states"])
        assert found.astype(float) == pytest.approx(np.array(answer, float), rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(
    ("pattern", "damage", "message"),
    [
        ("run.json", lambda data: data[:-9], "damaged"),
        ("run.json", lambda data: data.replace(b'"price": ', b'"price": 1', 1), "damaged"),
        ("run.json", lambda data: data.replace(b'"format": 1', b'"format": 99'), "upgrade"),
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


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_unbroken_result_without_its_csv_files(run_cli, tmp_path):
    desk, run = shutil.copytree(EXAMPLES, tmp_path / "desk"), tmp_path / "run"
    words = ["price", desk / "desk_basket.toml", "--json", "--iterations=600", "--paths=1024"]
    words += ["--greeks=none", "--batch-size=128"]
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


class Drifting(bsde.BlackScholes):
    push: float = 0.0

    def step(self, t, h, x, xi):
        return super().step(t, h, x, xi) + self.push * h


@pytest.mark.slow
@pytest.mark.parametrize("part", ["payoff", "market", "equation"])
def test_other_code_is_refused_on_resuming_and_on_loading(tmp_path, part):
    def own(change):
        return {
            "payoff": lambda x: x[:, 0] - 80 - change,
            "market": Drifting(spot=100, volatility=0.2, rate=0, push=change),
            "equation": type("Shifted", (Linear,), {"terminal": lambda _, x: x + change})(),
        }[part]

    def run(change):
        settings = {"out": tmp_path, "resume": True, "steps": 1, "iterations": 0, "paths": 1024}
        if part == "equation":
            return bsde.solve(own(change), **settings)
        parts = {"market": market(), "payoff": bsde.Call(strike=80), part: own(change)}
        option = bsde.Option(parts["payoff"], maturity=1)
        return bsde.price(parts["market"], option, method="lsm", greeks="none", **settings)

    assert run(0.0).price == run(0.0).price == bsde.load(tmp_path, **{part: own(0.0)}).price
    with pytest.raises(bsde.InputError, match=f"{part}: gives other answers"):
        run(1.0)
    with pytest.raises(bsde.InputError, match=f"{part}: gives other answers"):
        bsde.load(tmp_path, **{part: own(1.0)})


@pytest.mark.parametrize("old", range(1, runs.FORMAT))
def test_an_unfinished_run_of_an_earlier_format_starts_again_with_a_note(
    tmp_path, monkeypatch, old
):
    trade = market(spot=90), bsde.Option(bsde.Put(strike=100), maturity=0)
    with monkeypatch.context() as earlier:
        earlier.setattr(runs, "FORMAT", old)
        problem = ResolvedTrade(*trade)
        folder = runs.RunFolder(tmp_path, problem, make_plan(problem, Settings()))
        folder.open(resume=False, overwrite=False, write=True)
        folder.close()
    (tmp_path / "checkpoint-main.npz").write_text("of other networks")
    solution = bsde.price(*trade, out=tmp_path, resume=True)
    assert solution.price == 10
    assert "started again" in solution.warnings[0]
