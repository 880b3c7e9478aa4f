"""Whole processes, timed."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import psutil

from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.readers.documents.canonical import as_toml, describe_trade
from experiments.common.trades import Trade

ROOT = Path(__file__).parents[2]


class Finished(NamedTuple):
    seconds: float
    gigabytes: float  # at its peak
    lines: list  # what it printed, each read as JSON


def python(*words: object, cache: Path | str = "off", source: Path = ROOT) -> Finished:
    """With the package of the folder `source`."""
    environment = os.environ | {"DEEPBSDE_CACHE": str(cache), "PYTHONPATH": str(source)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
        started, streams = time.perf_counter(), {"stdout": output, "stderr": errors}
        command = [sys.executable, *map(str, words)]
        process = subprocess.Popen(command, env=environment, cwd=source, **streams)
        watched, peak = psutil.Process(process.pid), 0
        while process.poll() is None:  # the system's own figure would be that of this process
            with contextlib.suppress(psutil.Error):
                peak = max(peak, watched.memory_info().rss)
            time.sleep(0.02)
        seconds = time.perf_counter() - started
        output.seek(0), errors.seek(0)
        if process.returncode:
            raise RuntimeError(errors.read().decode())
        return Finished(seconds, peak / 2**30, list(map(json.loads, output)))


def deepbsde(*words: object, **where: Path) -> Finished:
    return python("-m", "deepbsde_tf", *words, "--json", **where)


def trade_file(path: Path, trade: Trade) -> Path:
    """Write a trade for the command to read."""
    path.write_text(as_toml(describe_trade(ResolvedTrade(*trade))))
    return path


def checked_out(commit: str, folder: Path) -> Path:
    """The source of an earlier commit, to measure a change against."""
    folder.mkdir()
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True)
    subprocess.run(["tar", "x"], input=archive.stdout, cwd=folder, check=True)
    return folder
