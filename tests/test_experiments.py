import subprocess
import sys

import pytest

from experiments.harness import read_rows
from tests.helpers import ROOT

SCRIPTS = {
    "table1": "table1",
    "table2": "table2",
    "table3": "table3",
    "theorems": "lipschitz",
    "bracket": "random_geometric",
    "nonlinear": "nonlinear",
    "models": "heston",
    "speed": "speed_step",
}


def run(script, folder, *flags):
    command = [sys.executable, "-m", f"experiments.{script}", "--quick", "--out", folder, *flags]
    return subprocess.run(command, cwd=ROOT, check=True, capture_output=True, text=True).stdout


@pytest.mark.parametrize(("script", "results"), SCRIPTS.items())
def test_each_script_runs_at_its_smallest(tmp_path, script, results):
    # The tables share their bracket rows, so one of them need compute any.
    run(script, tmp_path, *["--only", results] * (script in ("table2", "table3")))
    rows = read_rows(tmp_path / f"{results}.csv")
    assert rows
    assert all(row["versions"] and row["hardware"] and row["seconds"] > 0 for row in rows)
    if script == "table1":
        assert run(script, tmp_path) == ""  # finished rows are kept
