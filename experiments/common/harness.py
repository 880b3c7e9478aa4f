"""What every experiment shares: its flags, and a CSV file that keeps each finished row."""

import argparse
import csv
import multiprocessing
import os
import platform
import re
import resource
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import deepbsde_tf as bsde
from deepbsde_tf.core.atomic import replacing
from deepbsde_tf.store.runs import versions

RESULTS = Path(__file__).parents[1] / "results"
# Where the paper's tables are computed: never among the rows that the manual is made of.
OWN_RUNS = RESULTS.parents[1] / "runs" / "paper"
Row = dict[str, Any]
QUICK = {"iterations": 60, "paths": 2048}


def read_rows(path: Path) -> list[Row]:
    """The rows of a results file, with numbers as numbers and blanks as None."""

    def parse(cell: str) -> Any:
        for kind in (int, float):
            try:
                return kind(cell)
            except ValueError:
                pass
        return cell or None

    if not path.exists():
        return []
    with path.open(newline="") as stream:
        return [{k: parse(v) for k, v in row.items()} for row in csv.DictReader(stream)]


def estimates(solution: bsde.Solution) -> Row:
    """The columns that every solver run records."""
    names = ("price", "std_error", "lower", "upper", "variance", "seconds", "seed")
    low, high = solution.interval
    return {name: getattr(solution, name) for name in names} | {"low": low, "high": high}


def on_grid(solution: bsde.Solution) -> Row:
    """The same for an equation, with the error of sampling alone: the table shows the bias."""
    return estimates(solution) | {"std_error": solution.error_on_grid}


def _hardware() -> str:
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    model = re.search(r"model name\s*: (.*)", text)
    # Virtual machines give one name to CPUs whose products differ threefold in speed.
    vectors = " with AVX-512" if "avx512f" in text else " with AVX2" if "avx2" in text else ""
    return f"{os.cpu_count()} cores, {model[1] if model else platform.machine()}{vectors}"


def _end_with_parent() -> None:
    """Make a worker end when its script does, even if that is killed."""

    def watch() -> None:
        multiprocessing.parent_process().join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _measured(function: Callable[..., Row], arguments: Row) -> Row:
    started = time.perf_counter()
    row = function(**arguments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak / (2**30 if sys.platform == "darwin" else 2**20)
    return {"seed": 0, "seconds": time.perf_counter() - started, "peak_gb": gigabytes, **row}


class Experiment:
    """Runs each row in a process of its own, with TensorFlow already imported."""

    def __init__(self, description: str | None, folder: Path = RESULTS) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="a small version")
        parser.add_argument("--out", type=Path, help="the folder of the results")
        parser.add_argument("--only", nargs="+", metavar="FILE", help="fill only these results")
        parser.add_argument(
            "--row", nargs="+", default=[], metavar="KEY=VALUE", help="a table's row, as d=20 n=10"
        )
        flags = parser.parse_args()
        self._row, self._refuse = flags.row, parser.error
        self.quick: bool = flags.quick
        self._only, self.log = flags.only, sys.stdout
        self.folder = flags.out or (Path(tempfile.mkdtemp()) if self.quick else folder)
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
        self._context = multiprocessing.get_context("forkserver")
        self._context.set_forkserver_preload(["deepbsde_tf.networks.stacked", "deepbsde_tf.api"])

    def chosen(self, rows: list[Row]) -> list[Row]:
        """Return the rows of a table that `--row` picks."""
        words = [[f"{key}={value}" for key, value in row.items()] for row in rows]
        found = [row for row, its in zip(rows, words, strict=True) if {*self._row} <= {*its}]
        if not found:
            self._refuse("no such row; the rows are\n" + "\n".join(map(" ".join, words)))
        return found

    def row(
        self, name: str, function: Callable[..., Row], /, alone: bool = True, **arguments: Any
    ) -> Row:
        """function(**arguments), unless `name`.csv has a row with these arguments already.

        Rows that are not `alone` run in this process, and share its compiled code.
        """
        path = self.folder / f"{name}.csv"
        rows, arguments = read_rows(path), {**arguments, "quick": int(self.quick)}
        for row in rows:
            if all(row.get(key) == value for key, value in arguments.items()):
                return row
        if self._only and name not in self._only:
            return {}
        print(f"computing {name}:", *(f"{k}={v}" for k, v in arguments.items()), file=sys.stderr)
        if alone:
            with ProcessPoolExecutor(1, self._context, _end_with_parent) as process:
                row = arguments | process.submit(_measured, function, arguments).result()
        else:
            row = arguments | _measured(function, arguments)
        row = {k: float(f"{v:.8g}") if isinstance(v, float) else v for k, v in row.items()}
        print(
            name, *(f"{k}={v}" for k, v in row.items() if v is not None), flush=True, file=self.log
        )
        row["versions"] = ", ".join(f"{library} {number}" for library, number in versions().items())
        rows.append(row | {"hardware": _hardware()})
        with replacing(path) as scratch, scratch.open("w", newline="") as stream:
            columns = list(dict.fromkeys(key for each in rows for key in each))
            writer = csv.DictWriter(stream, columns, lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)
        return row
