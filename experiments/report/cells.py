"""Finding result rows, and writing them as Markdown."""

import contextlib
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from deepbsde_tf import __version__
from experiments.common.harness import RESULTS, Row, read_rows


class NotMeasured(Exception):
    """The results hold no such row."""


consulted: list[Row] = []  # the rows behind the block that is being written
_folders = [RESULTS]


@contextlib.contextmanager
def reading(folder: Path) -> Iterator[None]:
    """Take rows from there, and not from the committed results."""
    _folders.append(folder)
    try:
        yield
    finally:
        _folders.pop()


def aligned(markdown: str) -> str:
    """A table for a terminal."""
    header, _, *body = (line[2:-2].split(" | ") for line in markdown.splitlines())
    widths = [max(map(len, column)) for column in zip(header, *body, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)) for line in (header, *body))


def rows(name: str, /, **wanted: Any) -> list[Row]:
    stored = read_rows(_folders[-1] / f"{name}.csv")
    found = [row for row in stored if all(row.get(key) == value for key, value in wanted.items())]
    if not found:
        raise NotMeasured(f"{name}.csv has no row with {wanted}")
    consulted.extend(found)
    return found


def one(name: str, /, **wanted: Any) -> Row:
    (row,) = rows(name, **wanted)
    return row


def table(header: str, body: Iterable[Iterable[Any]]) -> str:
    """`header` has its headings separated by " | "."""
    headings, body = header.split(" | "), [list(map(str, cells)) for cells in body]
    if any(len(cells) != len(headings) for cells in body):
        raise ValueError(f"a row does not fit the columns {header}")
    lines = [f"| {header} |", "|---" * len(headings) + "|"]
    return "\n".join(lines + [f"| {' | '.join(cells)} |" for cells in body])


def estimate(row: Row, digits: int = 4) -> str:
    return f"{row['price']:.{digits}f} ± {row['std_error']:.{digits}f}"


def interval(row: Row, digits: int = 4) -> str:
    return f"[{row['low']:.{digits}f}, {row['high']:.{digits}f}]"


def width(row: Row) -> float:
    return (row["high"] - row["low"]) / row["price"]


def holds(row: Row) -> bool:
    return row["low"] <= row["exact"] <= row["high"]


def off(value: float, exact: float, digits: int = 2) -> str:
    return f"{value / exact - 1:+.{digits}%}"


def seconds(row: Row) -> str:
    return f"{row['seconds']:.0f}"


def provenance(table: str, found: list[Row]) -> str:
    """A table's footer: any other release behind its rows, and the machines if it gives times."""
    releases = sorted({row["versions"].split(",")[0] for row in found})
    notes = [" and ".join(releases)] if releases != [f"deepbsde_tf {__version__}"] else []
    if re.search(r"[Ss]econds|\d s\b", table):
        notes.append(" or ".join(sorted({row["hardware"] for row in found})))
    return f"\n\n<sub>{'; '.join(notes)}.</sub>" if notes else ""


BOUNDS = "95% interval | Width | Seconds"
AGAINST_EXACT = "Exact | 95% interval | Width"


def bounds(row: Row, digits: int = 4) -> list[str]:
    return [interval(row, digits), f"{width(row):.3%}", seconds(row)]


def against_exact(row: Row) -> list[str]:
    found = interval(row) + ", a miss" * (not holds(row))
    return [f"{row['exact']:.5f}", found, f"{abs(width(row)):.3%}"]
