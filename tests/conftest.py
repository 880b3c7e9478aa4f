import atexit
import gc
import os
import shutil
import sys
import tempfile

import hypothesis
import pytest

from deepbsde_tf import cli
from deepbsde_tf.core.reuse import compile_cache, pool
from deepbsde_tf.desk.kernel.native import library
from tests.uncompiled import turn_xla_off

# Runs here are small, so compiling takes most of their time and more threads only contend.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
os.environ.setdefault("TF_NUM_INTRAOP_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the processes that tests start
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of them compiles the package anew

gc.set_threshold(200_000)  # traced graphs pile up, and each search for garbage walks them all

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


# The kernel is compiled once for all the processes of a test run, and nothing is kept after it.
if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["DEEPBSDE_CACHE"] = tempfile.mkdtemp(prefix="deepbsde-tests-")
    atexit.register(shutil.rmtree, os.environ["DEEPBSDE_CACHE"], ignore_errors=True)
library.routine("machine", "float32")
compile_cache.turn_off()

POOLS = {True: {}, False: {}}


@pytest.fixture(autouse=True)
def without_xla(request, monkeypatch):
    """Only tests marked `xla` pay for compiling. Each kind shares its schemes among itself."""
    compiles = bool(request.node.get_closest_marker("xla"))
    monkeypatch.setattr(pool, "_idle", POOLS[compiles])
    if not compiles:
        turn_xla_off(monkeypatch.setattr)


@pytest.fixture(autouse=True, scope="module")
def tidy_heap():
    """Free a file's graphs, and spare later searches for garbage the walk over what stays."""
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture
def run_cli(monkeypatch, capsys):
    """Run the command in this process: (exit status, standard output, standard error)."""

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["deepbsde", *map(str, words)])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return (stop.value.code or 0, *capsys.readouterr())

    return run
