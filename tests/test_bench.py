"""Studies of several methods: their rows, their files, and what they survive."""

import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf.bench import running
from deepbsde_tf.bench.latex import as_latex
from deepbsde_tf.core.backend import tf
from tests.equations.stated import equation
from tests.helpers import EXAMPLES

WAVE = bsde.equations.ReactionDiffusion(dim=2)
PICARDS = {"few_1 & 5%": {"paths": 300}, "many": {"paths": 4000}}


@pytest.fixture
def made(monkeypatch):
    """The tasks that were really run."""
    tasks, carry_out = [], running.carry_out
    monkeypatch.setattr(running, "carry_out", lambda t, **k: tasks.append(t) or carry_out(t, **k))
    return tasks


@pytest.mark.slow
def test_methods_share_a_table_and_a_figure_and_one_that_diverges_loses_no_other(tmp_path):
    methods = {
        "backward": {"method": "backward"},
        "wild": {"method": "forward", "learning_rate": 1e30},
        "picard": "picard",
    }
    settings = {"steps": [2, 4], "seeds": [1], "iterations": 40, "paths": 512}
    bench = bsde.study(WAVE, methods=methods, **settings)
    table = bench.to_frame()
    assert table["method"].tolist() == ["backward", "backward", "wild", "wild", "picard"]
    assert table["failed"].tolist() == [0, 0, 1, 1, 0]
    assert "diverged" in table["failure"][2]
    assert table["y0_error"][1] == pytest.approx(
        abs(bench.solutions["backward"][1][0].y0 - 1.6), abs=1e-6
    )
    assert table["z_error"][:2].between(0, 0.6).all()
    assert bench.solutions["wild"][0] == [None]
    assert r"wild & 2 & \multicolumn{5}{c}{failed}" in bench.to_latex()
    assert len(bench.plot(tmp_path / "bench.pdf").axes) == 6
    assert (tmp_path / "bench.pdf").read_bytes().startswith(b"%PDF")


def test_a_study_goes_on_from_its_folder_and_refuses_another_studys(tmp_path, made):
    methods = {label: own | {"method": "picard"} for label, own in PICARDS.items()}
    settings = {"methods": methods, "out": tmp_path}
    first = bsde.study(WAVE, seeds=1, **settings)
    more = bsde.study(WAVE, seeds=2, **settings)
    assert [task.settings.seed for task in made] == [0, 0, 1, 1]
    assert more.solutions["many"][0][0].price == first.solutions["many"][0][0].price
    prices = [run.price for run in more.solutions["many"][0]]
    assert more.rows()[1]["y0_std"] == pytest.approx(np.std(prices, ddof=1))
    assert r"few\_1 \& 5\% & -- & $1." in more.to_latex()
    with pytest.raises(bsde.InputError, match=r"out: .*holds another"):
        bsde.study(WAVE.replace(level=2), seeds=3, **settings)
    assert len(made) == 4


@pytest.mark.slow
def test_an_executor_gives_the_digits_of_one_process():
    settings = {"methods": ["picard"], "seeds": 2, "paths": 300}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        (there,) = bsde.study(WAVE, executor=executor, **settings).rows()
    assert there["y0"] == bsde.study(WAVE, **settings).rows()[0]["y0"]


@pytest.mark.parametrize(
    ("methods", "cause"),
    [
        (["guided", "dbpd"], "unknown name 'dbpd'; did you mean 'dbdp'"),
        (["guided", "control"], "control is for a ControlProblem"),
        (["guided", "guided"], "a name of its own"),
        ({"wide": {"hiden": [4]}}, "wide: .*hiden"),
        ([], "methods: must be a list"),
    ],
)
def test_a_design_is_refused_before_any_run_starts(methods, cause, made):
    with pytest.raises(bsde.InputError, match=cause):
        bsde.study(equation(terminal=tf.abs), methods=methods)
    assert not made


def test_latex_gives_a_mean_and_its_deviation_one_power_of_ten():
    row = {"method": "[a]", "component": 1, "steps": 5, "runs": 2, "failed": 1, "seconds": 2.0}
    row |= {"y0": 4.590162, "y0_std": 0.0003, "z_error": 5.12e-4, "z_error_std": 2e-5}
    line = r"{[}a] (1 failed) & 5 & $4.59016\,(0.00030)$ & $5.12\,(0.20) \times 10^{-4}$ & 2.0 \\"
    assert line in as_latex([row]).splitlines()


def test_the_command_writes_a_table_and_spares_other_files(run_cli, tmp_path):
    words = ["study", EXAMPLES / "hjb_lq.json", "--methods=picard", "--seeds=1", "--paths=300"]
    (tmp_path / "paper.tex").write_text("My paper")
    assert run_cli(*words, "--latex", tmp_path / "paper.tex")[0] == 2
    assert (tmp_path / "paper.tex").read_text() == "My paper"
    files = ["--latex", tmp_path / "t.tex", "--csv", tmp_path / "t.csv"]
    status, output, _ = run_cli(*words, "--json", *files)
    assert (status, json.loads(output)["method"]) == (0, "picard")
    assert (tmp_path / "t.tex").read_text().startswith(r"\begin{tabular}")
    assert (tmp_path / "t.csv").read_text().startswith("method,component,steps")
