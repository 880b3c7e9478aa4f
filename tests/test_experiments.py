import runpy
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from deepbsde_tf.session import Session
from experiments import harness

SCRIPTS = {
    "theorems": ["posterior", "loss_bound", "lipschitz"],
    "bracket": ["max_call"],
    "contracts": ["one_asset"],
    "coverage": ["coverage"],
    "rivals": ["rivals"],
    "nonlinear": ["nonlinear"],
    "drivers": ["driver_bounds"],
    "issued_notes": ["notes_exact"],
    "models": ["heston"],
    "ablation": ["own_step"],
    "speed": ["speed_step"],
}


@pytest.mark.slow
@pytest.mark.parametrize(("script", "results"), SCRIPTS.items(), ids=SCRIPTS)
@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
def test_each_script_runs_at_its_smallest_and_keeps_its_rows(
    tmp_path, monkeypatch, capsys, script, results
):
    def run():
        monkeypatch.setattr(
            sys, "argv", ["", "--quick", "--out", str(tmp_path), "--only", *results]
        )
        runpy.run_module(f"experiments.{script}", run_name="__main__", alter_sys=True)
        return capsys.readouterr().out

    if script != "speed":  # one script is enough to show that rows run in processes of their own
        monkeypatch.setattr(harness, "ProcessPoolExecutor", lambda *_: ThreadPoolExecutor(1))
    assert run() != ""
    assert run() == ""
    for name in results:
        rows = harness.read_rows(tmp_path / f"{name}.csv")
        assert rows
        assert all(row["versions"] and row["hardware"] and row["seconds"] > 0 for row in rows)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
@pytest.mark.parametrize(("script", "printed"), [("table2", "1.7406"), ("table3", "4.6343")])
def test_a_table_is_computed_and_printed_beside_the_papers(
    tmp_path, monkeypatch, capsys, script, printed
):
    solved = []

    def solve_small(self, problem, settings, **options):
        solved.append(settings)
        return solve(self, problem, settings.replace(iterations=20, paths=4096), **options)

    def run():
        monkeypatch.setattr(sys, "argv", ["", "--quick", "--out", str(tmp_path)])
        runpy.run_module(f"experiments.{script}", run_name="__main__", alter_sys=True)
        return capsys.readouterr().out

    solve = Session.solve
    monkeypatch.setattr(Session, "solve", solve_small)
    monkeypatch.setattr(harness, "ProcessPoolExecutor", lambda *_: ThreadPoolExecutor(1))
    first, count = run(), len(solved)
    line = next(line for line in first.splitlines() if printed in line).split()
    assert float(line[3]) == pytest.approx(float(printed), abs=4 * float(line[5]) + 0.02)
    assert str(tmp_path) in first
    assert run() == first
    assert len(solved) == count > 0
