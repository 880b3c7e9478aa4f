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
from experiments.common.trades import Trade, max_call

ROOT = Path(__file__).parents[2]


class Finished(NamedTuple):
    seconds: float
    gigabytes: float  # at its peak
    output: bytes

    @property
    def lines(self) -> list:
        """What it printed, with each line read as JSON."""
        return list(map(json.loads, self.output.splitlines()))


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
        return Finished(seconds, peak / 2**30, output.read())


def deepbsde(*words: object, **where: Path) -> Finished:
    return python("-m", "deepbsde_tf", *words, "--json", **where)


def trade_file(path: Path, trade: Trade) -> Path:
    """Write a trade for the command to read."""
    path.write_text(as_toml(describe_trade(ResolvedTrade(*trade))))
    return path


def warmed_cache(folder: Path, source: Path = ROOT) -> Path:
    """Make a cache in this folder that only a small Bermudan max-call has warmed."""
    file, cache = trade_file(folder / "other.toml", max_call(2)), folder / "cache"
    deepbsde("price", file, "--iterations=10", "--paths=1024", cache=cache, source=source)
    return cache


def checked_out(commit: str, folder: Path) -> Path:
    """The source of an earlier commit, to measure a change against."""
    folder.mkdir()
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True)
    subprocess.run(["tar", "x"], input=archive.stdout, cwd=folder, check=True)
    return folder
