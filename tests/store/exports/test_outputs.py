import json
import subprocess
import sys

import pytest

import deepbsde_tf as bsde
from tests.helpers import ANSWERS, FIXTURES, ROOT


def test_exports_serve_without_this_package(tmp_path):
    requests = {}
    for name in ("bracket", "backward", "forward"):
        solution, states = bsde.load(FIXTURES / name), ANSWERS[name]["states"]
        solution.export(tmp_path / name)
        times = [0.0, ANSWERS[name]["time"], solution.times[-1], ANSWERS[name]["time"]]
        expected = {
            question: [
                getattr(solution, question)(t, x).tolist()
                for t, x in zip(times, states, strict=True)
            ]
            for question in ANSWERS[name]["answers"]
        }
        requests[name] = {"time": times, "state": states, "expected": expected}
    (tmp_path / "requests.json").write_text(json.dumps(requests))
    script = ROOT / "tests" / "store" / "exports" / "serve_exports.py"
    subprocess.run([sys.executable, "-I", script], cwd=tmp_path, check=True, timeout=300)


@pytest.mark.parametrize("name", ["bracket", "backward", "lsm"])
def test_plot_draws_an_image(run_cli, tmp_path, name):
    assert run_cli("plot", FIXTURES / name, "--out", tmp_path / "plot.svg")[0] == 0
    image = (tmp_path / "plot.svg").read_text()
    assert ("Exercise region" in image) == (name != "backward")
    assert ("unhedged" in image) == (name != "lsm")
