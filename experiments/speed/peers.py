"""Han's DeepBSDE code and StOpt, beside this package. Run it on an idle machine.

    HAN_CODE=folder STOPT_PYTHON=python python -m experiments.speed.peers

The folder is a copy of github.com/frankhan91/DeepBSDE, and that Python has the package `pystopt`.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from experiments.common.harness import Experiment, Row
from experiments.common.trades import max_call
from experiments.speed.commands import deepbsde, python, trade_file, warmed_cache

HJB = 4.59016  # Y_0, by the Cole-Hopf transform.
OUR_HJB = """
import json, deepbsde_tf as bsde
print(json.dumps(bsde.solve(bsde.equations.HJBLQ(dim=100), tolerance=0.0005).to_dict()))
"""


def _run(*words: object, folder: Path | None = None) -> tuple[float, str]:
    """Return the seconds of a whole process, and all that it printed."""
    started, streams = time.perf_counter(), {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    done = subprocess.run([*map(str, words)], cwd=folder, text=True, check=True, **streams)
    return time.perf_counter() - started, done.stdout


def against_han(quick: bool) -> Row:
    """Solve his file by his code and by `forward`, and its equation by the default method."""
    code = Path(os.environ["HAN_CODE"]).resolve()
    file = code / "configs" / "hjb_lq_d100.json"
    with tempfile.TemporaryDirectory() as name:
        seconds, log = _run(sys.executable, code / "main.py", f"--config_path={file}", folder=name)
    y0 = float(re.findall(r"Y0: *([\d.e+-]+)", log)[-1])
    row = {"exact": HJB, "their_seconds": seconds, "their_price": y0}
    ours = {"forward": deepbsde("solve", file, "--method=forward"), "guided": python("-c", OUR_HJB)}
    for method, run in ours.items():
        row |= {f"{method}_seconds": run.seconds, f"{method}_price": run.lines[0]["price"]}
        row[f"{method}_error"] = run.lines[0]["std_error"]
    return row


def against_stopt(d: int, quick: bool) -> Row:
    """Price the max-call to 0.1%, after a trade of another shape and again after its own."""
    paths, script = 400_000 if d < 100 else 100_000, Path(__file__).with_name("stopt_peer.py")
    seconds, printed = _run(os.environ["STOPT_PYTHON"], script, d, paths)
    price, error = map(float, printed.split()[-2:])
    row = {"their_seconds": seconds, "their_price": price, "their_error": error}
    with tempfile.TemporaryDirectory() as name:
        flags, cache = ["--tolerance=0.001", "--greeks=none"], warmed_cache(Path(name))
        file = trade_file(Path(name, "trade.toml"), max_call(d))
        first, again = (deepbsde("price", file, *flags, cache=cache) for _ in range(2))
    low, high = first.lines[0]["interval"]
    return row | {"first": first.seconds, "again": again.seconds, "low": low, "high": high}


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    experiment.row("speed_han", against_han, alone=False)
    for d in (5, 100):
        experiment.row("speed_stopt", against_stopt, alone=False, d=d)
