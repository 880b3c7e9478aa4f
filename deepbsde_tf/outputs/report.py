"""Results as text for a person and as CSV for a spreadsheet."""

import csv
import math
from pathlib import Path
from typing import Any

import numpy as np

from deepbsde_tf.atomic import replacing
from deepbsde_tf.errors import InputError
from deepbsde_tf.methods.record import Record
from deepbsde_tf.methods.result import Result

_COLUMNS = ["file", "method", "price", "std_error", "lower", "upper", "interval_low"]
_COLUMNS += ["interval_high", "delta", "seed", "seconds", "warnings", "error"]
_SHOWN_ASSETS = 8


def printable(text: object) -> str:
    """Text with its control characters spelled out, so that a name cannot drive a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def _digits(solution: Result) -> int:
    """Decimals that show two digits of the standard error, and at most seven of the price."""
    size = max(float(np.max(solution.std_error)), 1e-5 * float(np.max(np.abs(solution.price))))
    return min(max(1 - math.floor(math.log10(size)), 0), 12) if size > 0 else 2


def summary(name: str, record: Record) -> str:
    """The readable result."""
    solution = record.result
    digits, (low, high) = _digits(solution), solution.interval

    def money(value: Any) -> str:
        return "not known" if value is None else f"{value:.{digits}f}"

    bound = " (an upper bound)" if solution.upper is not None and solution.lower is None else ""
    bound = (
        " (a lower bound)" if solution.upper is None and solution.lower == solution.price else bound
    )
    lines = {"price": f"{money(solution.price)} +/- {money(solution.std_error)}{bound}"}
    if low is not None or high is not None:
        lines["95% interval"] = f"[{money(low)}, {money(high)}]"
    if low is not None and high is not None and solution.price > 0:
        lines["95% interval"] += f", {(high - low) / solution.price:.3%} wide"
    if solution.lower is not None and solution.upper is not None:
        lines["bounds"] = f"lower {money(solution.lower)}, upper {money(solution.upper)}"
    if solution.tolerance_reached is not None:
        lines["tolerance"] = "reached" if solution.tolerance_reached else "not reached"
    if solution.exercise_dates is None:
        lines["Var[Y_0]"] = f"{solution.variance:.4g}"
    if solution.rho is not None:
        lines["rho"] = f"{solution.rho:.5g} +/- {solution.rho_std_error:.2g}"
    how = f"{record.plan.method}, seed {record.plan.settings.seed}, {record.seconds:.1f} s"
    title = f"{printable(name)}: {how}"
    body = [f"  {label:<14}{text}" for label, text in lines.items()]
    return "\n".join([title, *body, *_greek_table(record)])


def _greek_table(record: Record) -> list[str]:
    solution = record.result
    columns = {}
    for greek in ("delta", "vega", "gamma"):
        values, errors = getattr(solution, greek), getattr(solution, f"{greek}_std_error")
        if values is not None:
            if greek == "gamma":
                values, errors = np.diag(values), np.diag(errors)
            spreads = [""] * len(values) if errors is None else [f" +/- {e:.2g}" for e in errors]
            columns[greek] = [f"{v:.5g}{s}" for v, s in zip(values, spreads, strict=True)]
    if not columns:
        return []
    count = len(columns["delta"])
    names = getattr(getattr(record.problem, "market", None), "names", None)
    labels = ["", *map(printable, names or range(1, count + 1))]
    shown = count if count <= _SHOWN_ASSETS else _SHOWN_ASSETS // 2
    cells = zip(labels, *([name, *column] for name, column in columns.items()), strict=True)
    rows = [
        f"  {label:<13} " + "".join(f"{c:<26}" for c in rest).rstrip() for label, *rest in cells
    ]
    more = [f"  ... and {count - shown} more; --json has them all"] if shown < count else []
    return rows[: shown + 1] + more


class ResultsTable:
    """A CSV file with one row for each trade, whole after every one."""

    def __init__(self, path: Path) -> None:
        self.path, self._rows = path, list[dict[str, Any]]()
        start = ",".join(_COLUMNS[:4]).encode()
        if path.exists() and not (path.is_file() and _begins_with(path, start)):
            raise InputError(f"{path}: exists and is not a table of results; choose another name")
        if not path.exists():
            self._write()  # find out now if it cannot be written

    def add(self, name: str, record: Record | None, error: str = "") -> None:
        row: dict[str, Any] = {"file": _as_text(name), "error": _as_text(error)}
        if record is not None:
            solution, result = record.result, record.to_dict()
            row |= {key: result[key] for key in _COLUMNS if key in result}
            row["interval_low"], row["interval_high"] = solution.interval
            row["warnings"] = _as_text(" ".join(solution.warnings))
            deltas = result["delta"] or []
            row["delta"] = deltas[0] if len(deltas) == 1 else str(deltas or "")
        self._rows.append(row)
        self._write()

    def _write(self) -> None:
        with (
            replacing(self.path) as scratch,
            scratch.open("w", encoding="utf-8", newline="") as out,
        ):
            writer = csv.DictWriter(out, _COLUMNS)
            writer.writeheader()
            writer.writerows(self._rows)


def _begins_with(path: Path, start: bytes) -> bool:
    with path.open("rb") as stream:
        return stream.read(len(start)) in (start, b"")


def _as_text(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from reading the cell as a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
