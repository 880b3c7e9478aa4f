"""The examples in the README and the manual run, at a small size, and their tables are current."""

import re
import shlex
import shutil

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

from deepbsde_tf.solvers.result import width_of
from deepbsde_tf.store.session import Session
from deepbsde_tf.training.settings import Settings
from experiments.report.pages import PAGES, filled
from tests.helpers import EXAMPLES, ROOT

SOURCES = ("deepbsde_tf", "experiments")


def blocks(language):
    return [
        pytest.param(code, id=f"{page.stem}-{place}")
        for page in PAGES
        for place, code in enumerate(
            re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
        )
    ]


@pytest.fixture
def small_runs(monkeypatch, tmp_path):
    """Gives the standard errors of the runs, as they are made."""
    solve, errors = Session.solve, []

    def solve_small(self, problem, settings, **options):
        small = {"iterations": 100, "paths": 1024, "tolerance": None, "batch_size": 64}
        settings = Settings(**{"greeks": "none"} | settings.stated() | small)
        record = solve(self, problem, settings, **options)
        errors.append(max(np.max(record.result.std_error), width_of(record.result) / 4))
        return record

    monkeypatch.setattr(Session, "solve", solve_small)
    monkeypatch.chdir(tmp_path)
    shutil.copytree(EXAMPLES, "examples")
    return errors


@pytest.mark.slow
@pytest.mark.parametrize("code", blocks("python"))
def test_python_examples_give_what_their_comments_say(code, small_runs, capsys):
    exec(code, {"__name__": "example"})
    output = capsys.readouterr().out
    (stated,) = re.findall(r"# .*about (-?\d+\.?\d*)", code)
    said = float(stated)
    shown = [float(number) for number in re.findall(r"-?\d+\.\d+", output)]
    digits = len(stated.partition(".")[2])
    slack = 0.5 * 10**-digits + 4 * max(small_runs, default=0)
    assert any(abs(number - said) < slack for number in shown[:3]), output
    assert "nan" not in output


@pytest.mark.slow
@pytest.mark.usefixtures("small_runs")
@pytest.mark.parametrize("code", blocks("console"))
def test_commands_succeed(code, run_cli):
    for line in code.splitlines():
        program, *words = shlex.split(line, comments=True)
        status, output, error = run_cli(*words)
        assert (program, status) == ("deepbsde", 0), error
        assert output


@pytest.mark.parametrize("code", blocks("toml"))
def test_trade_files_are_valid(code, run_cli, tmp_path):
    (tmp_path / "trade.toml").write_text(code)
    assert run_cli("check", tmp_path / "trade.toml")[0] == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_tables_follow_the_results_and_links_lead_somewhere(page):
    text = page.read_text("utf-8")
    assert filled(text) == text, "run python -m experiments.report"
    prose = re.sub(r"```.*?```", "", text, flags=re.S)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_source_files_that_a_page_names_exist(page):
    named = re.findall(r"`([\w/]+\.py|(?!DATE|runs)\w[\w/]*/)`", page.read_text("utf-8"))
    known = [p.as_posix() for top in SOURCES for p in [ROOT / top, *(ROOT / top).rglob("*")]]
    assert [n for n in named if not any(k.endswith("/" + n.rstrip("/")) for k in known)] == []


def shown_by(name, settings):
    """The outputs of a notebook that runs with these settings in place of its own."""
    notebook = nbformat.read(EXAMPLES / name, as_version=4)
    uncompiled = "from tests import uncompiled\nuncompiled.turn_xla_off()"
    notebook.cells[1].source = f"{settings}\n{uncompiled}"
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": ROOT}}).execute()
    return [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])]


@pytest.mark.slow
def test_the_researchers_notebook_runs_with_its_plots():
    shown = shown_by("equation.ipynb", "settings, grids = dict(iterations=20, paths=1024), [2]")
    assert sum("image/png" in data for data in shown) == 2
    assert any("95% interval" in data.get("text/html", "") for data in shown)


@pytest.mark.slow
def test_the_tutorial_runs_with_tables_and_pictures():
    shown = shown_by("tutorial.ipynb", 'settings = dict(iterations=20, paths=1024, greeks="none")')
    assert sum("image/png" in data for data in shown) == 4
    assert sum("95% interval" in data.get("text/html", "") for data in shown) == 2


@pytest.mark.slow
def test_the_notebook_on_the_papers_method_runs_with_its_plots():
    shown = shown_by("research.ipynb", "settings, grids = dict(iterations=10, paths=256), [5, 10]")
    assert sum("image/png" in data for data in shown) == 2
