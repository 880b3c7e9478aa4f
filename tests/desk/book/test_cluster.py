"""A real Dask scheduler and its workers, on this machine's loopback."""

import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import distributed
import pytest

from deepbsde_tf.core import executors
from tests.desk.book.plain_book import call, digits, write
from tests.helpers import ROOT

DASK = Path(sys.executable).with_name("dask")
LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def start(tmp_path):
    processes = []

    def started(*words):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        processes.append(subprocess.Popen([DASK, *map(str, words), *LOCAL], cwd=ROOT, **quiet))
        return processes[-1]

    yield started
    for process in processes:
        process.kill()
        process.wait()


@pytest.mark.slow
@pytest.mark.xla
def test_two_workers_give_the_digits_of_one_process_even_if_one_is_killed(run_cli, tmp_path, start):
    known = tmp_path / "scheduler.json"
    start("scheduler", "--port", 0, "--scheduler-file", known)
    joining = [
        "--scheduler-file",
        known,
        "--nthreads",
        1,
        "--no-nanny",
        "--local-directory",
        tmp_path,
    ]
    doomed, _ = (start("worker", *joining, "--name", name) for name in ("doomed", "other"))
    trades = [call(f"t{n}", "ABC"[n % 3], n - 4, (100, 50, 20)[n % 3] + n) for n in range(12)]
    words = ["book", write(tmp_path, trades), "--json", "--greeks=none"]
    alone = digits(run_cli(*words)[1])
    with distributed.Client(scheduler_file=known, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=60)
        words += ["--scheduler", client.scheduler.address]
        assert digits(run_cli(*words)[1]) == alone

        described = client.scheduler_info()["workers"]
        address = next(key for key, each in described.items() if each["name"] == "doomed")
        doomed.send_signal(signal.SIGSTOP)  # it takes trades, and finishes none

        def kill_it_at_work():
            deadline = time.monotonic() + 60
            while not client.processing()[address] and time.monotonic() < deadline:
                time.sleep(0.01)
            held.extend(client.processing()[address])
            doomed.kill()

        held, killer = [], threading.Thread(target=kill_it_at_work)
        killer.start()
        status, output, _ = run_cli(*words)
        killer.join()
    assert held
    assert (status, digits(output)) == (0, alone)


def test_a_scheduler_that_does_not_answer_is_an_error(run_cli, tmp_path, monkeypatch):
    monkeypatch.setattr(executors, "_CONNECTING", 1)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        status, output, error = run_cli("book", write(tmp_path), "--scheduler", address)
    assert (status, output) == (2, "")
    assert f"scheduler: '{address}' cannot be reached" in error


@pytest.mark.slow
def test_a_worker_that_is_short_of_memory_is_an_error_with_its_flag(
    run_cli, tmp_path, start, monkeypatch
):
    monkeypatch.setattr(executors, "_PAUSED", 1)
    monkeypatch.setattr(executors, "_POLL_SECONDS", 0.5)
    known = tmp_path / "scheduler.json"
    start("scheduler", "--port", 0, "--scheduler-file", known)
    small = ["--memory-limit", "40MB", "--no-nanny", "--local-directory", tmp_path]
    start("worker", "--scheduler-file", known, *small)
    with distributed.Client(scheduler_file=known, set_as_default=False) as client:
        monkeypatch.setattr(distributed.Client, "wait_for_workers", lambda *_, **__: None)
        status, _, error = run_cli("book", write(tmp_path), "--scheduler", client.scheduler.address)
    assert (status, "--memory-limit 3GB" in error) == (2, True)
