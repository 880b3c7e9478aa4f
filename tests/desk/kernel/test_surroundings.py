"""The kernel in a process of its own: its cache, its threads, and what it does without."""

import json
import os
import subprocess
import sys

import pytest

import deepbsde_tf as bsde
from deepbsde_tf.core.reuse import compile_cache
from deepbsde_tf.desk.kernel.native import library
from tests.desk.kernel.random_trades import drawn
from tests.helpers import EXAMPLES

PROGRAM = """
import sys
from deepbsde_tf import cli
sys.argv[1:] = ["price", *sys.argv[1:], "--json", "--greeks", "all", "--paths", "8192"]
try:
    cli.main()
finally:
    assert "tensorflow" not in sys.modules
"""


def test_a_trade_without_a_choice_needs_no_tensorflow(tmp_path):
    command = [
        sys.executable,
        "-c",
        PROGRAM,
        EXAMPLES / "phoenix.toml",
        "--cash-flows",
        tmp_path / "cash.csv",
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert found["price"] == pytest.approx(1003.88, abs=4 * found["std_error"] + 0.05)
    assert found["gamma"]


@pytest.mark.slow
def test_the_kernel_is_built_under_numbas_debugging_switches_and_with_no_home(tmp_path):
    no_user = "import pwd\ndef lacking(_): raise KeyError\npwd.getpwuid = lacking\n"
    unset = ("HOME", "XDG_CACHE_HOME", "DEEPBSDE_CACHE")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    environment |= {"NUMBA_DISABLE_JIT": "1", "NUMBA_BOUNDSCHECK": "1"}
    command = [sys.executable, "-c", no_user + PROGRAM, EXAMPLES / "phoenix.toml"]
    done = subprocess.run(command, capture_output=True, text=True, env=environment, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["price"] == pytest.approx(1003.88, rel=0.005)
    assert not list(tmp_path.iterdir())


def test_digits_do_not_depend_on_the_number_of_threads(monkeypatch):
    found = []
    for threads in ("1", "5"):
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        solution = bsde.price(*drawn("autocall", 2), paths=2**15, greeks="all")
        found.append(solution.to_dict() | {"seconds": 0, "cash": solution.cash_flows()})
    assert found[0] == found[1]


def test_a_damaged_or_read_only_cache_costs_only_time(tmp_path, monkeypatch, capsys):
    compiled = []
    monkeypatch.setattr(compile_cache, "_stated", [tmp_path])
    monkeypatch.setattr(library, "_compiled", lambda *key: compiled.append(key) or b"code")

    def load():
        assert library._object_code("machine", "float32", "Compiling.") == b"code"
        return len(compiled), capsys.readouterr().err

    assert load() == (1, "Compiling.\n")
    assert load() == (1, "")
    (path,) = tmp_path.glob("native/*.o")
    path.write_bytes(path.read_bytes()[:-1] + b"x")
    assert load() == (2, "Compiling.\n")
    assert load() == (2, "")
    path.unlink()

    def refuse(*paths):
        raise PermissionError(13, "Read-only file system")

    monkeypatch.setattr(os, "replace", refuse)
    assert load() == (3, "Compiling.\n")
    assert not list(path.parent.iterdir())
