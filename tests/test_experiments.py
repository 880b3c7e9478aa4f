import runpy
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from experiments import harness

SCRIPTS = {
    "table1": ["paper_geometric"],
    "table2": ["paper_geometric"],
    "table3": ["paper_basket"],
    "theorems": ["posterior", "loss_bound", "lipschitz"],
    "bracket": ["max_call"],
    "contracts": ["one_asset"],
    "coverage": ["coverage"],
    "rivals": ["rivals"],
    "nonlinear": ["nonlinear"],
    "drivers": ["driver_bounds"],
    "issued_notes": ["notes_exact"],
    "models": ["heston"],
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
