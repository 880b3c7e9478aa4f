import re
import runpy
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from deepbsde_tf.store.session import Session
from experiments.common import harness
from experiments.report import cells
from experiments.report.pages import PAGES, filled

SCRIPTS = {
    "research.theorems": ["posterior", "loss_bound", "lipschitz"],
    "early_exercise.bracket": ["max_call"],
    "desk.contracts": ["one_asset"],
    "early_exercise.coverage": ["coverage"],
    "early_exercise.rivals": ["rivals"],
    "nonlinear.benchmarks": ["nonlinear"],
    "nonlinear.drivers": ["driver_bounds"],
    "desk.issued_notes": ["notes_exact"],
    "desk.models": ["heston"],
    "speed.scaling": ["speed_scaling"],
}

PUBLISHED = {"max_call": 13.902, "rivals": 3.34546}  # of their smallest trades


def assert_sound(name, row):
    """A small run is rough, but it still holds its known value, or says how far off it may be."""
    known = PUBLISHED.get(name, row.get("exact"))
    if name in ("posterior", "loss_bound", "lipschitz"):  # the paper's a posteriori estimate
        assert 0 < row["y_error"] + row["z_error"] < 5 * (row["h"] + row["variance"])
    elif known is not None:
        slack = np.ptp([row["low"], row["high"]]) if row.get("low") and row.get("high") else 0
        assert abs(row["price"] - known) < 4 * row["std_error"] + slack + 0.03 * abs(known)
    else:
        assert row["low"] < row["price"] < row["high"]


def test_each_published_figure_has_its_command_and_its_rows(monkeypatch):
    read = set()
    monkeypatch.setattr(
        cells, "read_rows", lambda path: read.add(path.stem) or harness.read_rows(path)
    )
    text = "".join(page.read_text("utf-8") for page in PAGES)
    folder = harness.RESULTS.parent
    for script in re.findall(r"python -m experiments\.(\w+(?:\.\w+)*)", text):
        script = script.replace(".", "/")
        (path,) = [*folder.glob(f"{script}.py"), *folder.glob(f"{script}/__main__.py")]
        assert 'if __name__ == "__main__":' in path.read_text("utf-8")
    assert "Not measured" not in filled(text)
    assert read == {path.stem for path in harness.RESULTS.glob("*.csv")}
    scripts = "".join(path.read_text("utf-8") for path in folder.rglob("*.py"))
    assert [name for name in read if f'"{name}"' not in scripts and "race" not in name] == []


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

    # One script is enough to show that rows run in processes of their own.
    if script != "speed.scaling":
        monkeypatch.setattr(harness, "ProcessPoolExecutor", lambda *_: ThreadPoolExecutor(1))
    assert run() != ""
    assert run() == ""
    for name in results:
        rows = harness.read_rows(tmp_path / f"{name}.csv")
        published = harness.read_rows(harness.RESULTS / f"{name}.csv")
        always = {key for key in published[0] if all(row[key] is not None for row in published)}
        assert always <= rows[0].keys() <= published[0].keys()
        for row in rows:
            assert_sound(name, row)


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
