"""The example book on two days. Run it on an idle machine."""

import shutil
import tempfile
import tomllib
from datetime import timedelta
from pathlib import Path

import numpy as np
import tomli_w

from experiments.common.harness import Experiment, Row
from experiments.speed.commands import ROOT, Finished, deepbsde


def _figures(label: str, run: Finished) -> Row:
    *lines, total = run.lines
    assert total["complete"]
    widths = [np.ptp(line["interval"]) / line["price"] for line in lines]
    return {
        f"{label}_seconds": run.seconds,
        f"{label}_gigabytes": run.gigabytes,
        f"{label}_trades": len(lines),
        f"{label}_widest": float(max(widths)),
        f"{label}_slowest": max(line["seconds"] for line in lines),
    }


def two_days(quick: bool, source: Path = ROOT) -> Row:
    """From an empty cache; and on the next day, with every spot moved by about 1.5%."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        file = shutil.copytree(ROOT / "examples", folder / "examples") / "book" / "book.toml"
        words, cache = ["book", file, "--out", folder / "runs"], folder / "cache"
        row = _figures("first", deepbsde(*words, cache=cache, source=source))
        book = tomllib.loads(file.read_text())
        book["valuation_date"] += timedelta(1)
        moves = np.random.default_rng(2030).normal(0, 0.015, len(book["market"]["spot"]))
        book["market"]["spot"] = (book["market"]["spot"] * np.exp(moves)).tolist()
        file.write_text(tomli_w.dumps(book))
        return row | _figures("next", deepbsde(*words, cache=cache, source=source))


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    experiment.row("book_days", two_days, alone=False)
