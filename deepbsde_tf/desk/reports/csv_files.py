"""Results as CSV for a spreadsheet."""

import codecs
import csv
import io
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from deepbsde_tf.core.atomic import check_writable, replacing
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import Plain
from deepbsde_tf.core.terminal import printable
from deepbsde_tf.solvers.record import Record
from deepbsde_tf.training.settings import GREEK_KEYS

_LONGEST_CELL = 32_000  # characters: a spreadsheet would spill the rest into other rows
_MOST_COLUMNS = 2**14
_LISTED = ("delta", "vega", "rho", "gamma", "theta", "cega")  # each has one cell, a list or not
TRADE_COLUMNS = ["file", "method", "price", "std_error", "lower", "upper", "interval_low"]
TRADE_COLUMNS += ["interval_high", "delta", "seed", "seconds", "warnings", "error", *_LISTED[1:]]
TRADE_COLUMNS += [f"{name}_std_error" for name in _LISTED]
SCENARIO_COLUMNS = ["spot_shift", "volatility_shift", "price", "std_error", "interval_low"]
SCENARIO_COLUMNS += ["interval_high", "change", "change_std_error", "warnings"]
CASH_FLOW_COLUMNS = ["date", "time", "probability", "expected_amount", "present_value"]
CASH_FLOW_COLUMNS += ["std_error", "file"]
EXPOSURE_COLUMNS = ["times", "expected", "discounted", "potential"]
EXPOSURE_COLUMNS += ["expected_std_error", "discounted_std_error"]


class CsvFile:
    """A table that is whole after every `add`. It replaces only an earlier one of its kind."""

    def __init__(self, path: Path, columns: list[str]) -> None:
        self.path, self._columns, self._rows = path, list(columns), list[Plain]()
        if path.exists() and not (path.is_file() and self._is_ours()):
            raise InputError(f"{path}: exists and is not a table of results; choose another name")
        if not path.exists():
            check_writable(path)

    def _is_ours(self) -> bool:
        start = ",".join(self._columns[:4]).encode()
        with self.path.open("rb") as stream:
            found = stream.read(len(start) + 3).removeprefix(codecs.BOM_UTF8)
        return found[: len(start)] in (start, b"")

    def add(self, *rows: Plain) -> None:
        """The rows are kept even if writing fails, and go out with the next.

        A row's "numbers" go into columns of their own, as far as a spreadsheet has room.
        """
        more = dict.fromkeys(key for row in rows for key in row.get("numbers", ()))
        self._columns = list(dict.fromkeys(self._columns) | more)[:_MOST_COLUMNS]
        known, whole = set(self._columns), (flattened(row) | row.get("numbers", {}) for row in rows)
        self._rows += [{k: _cell(v) for k, v in row.items() if k in known} for row in whole]
        text = io.StringIO(newline="")
        writer = csv.DictWriter(text, self._columns)
        writer.writeheader()
        writer.writerows(self._rows)
        # Excel reads accents right only after a byte order mark, which plain text does without.
        encoding = "utf-8" if text.getvalue().isascii() else "utf-8-sig"
        with replacing(self.path) as scratch:
            scratch.write_bytes(text.getvalue().encode(encoding))

    def rescue(self) -> str:
        """Write the rows under a free name beside the file; return the end of a message."""
        names = (self.path.with_stem(f"{self.path.stem}.{n}") for n in itertools.count(2))
        try:
            self.path = next(name for name in names if not name.exists())
            self.add()
        except (InputError, OSError):
            return "; the results are those printed above"
        return f"; the table is in {self.path} instead"


def trade_row(name: str, record: Record | None, error: str = "") -> Plain:
    if record is None:
        return {"file": name, "error": error}
    row, assets = record.to_dict(), getattr(record.problem, "asset_labels", None)
    return {
        "file": name,
        "error": error,
        **row,
        "numbers": single_numbers(row, assets) if assets else {},
    }


def single_numbers(row: Plain, assets: Sequence[str]) -> Plain:
    """One number a cell, under headings such as "delta SPX" and "gamma SPX/RTY"."""
    found: Plain = {key: row[key] for key in ("cash", "pnl", "funding") if key in row}
    found |= {f"explain {cause}": part for cause, part in (row.get("explain") or {}).items()}
    for key in (
        f"{k}{u}{e}" for k in GREEK_KEYS for u in ("", "_cash") for e in ("", "_std_error")
    ):
        if row.get(key) is not None and "buckets" in key:
            for bucket in (each for each in row[key] if each["value"]):
                pillars = (f"{bucket[k]:.3g}" for k in ("maturity", "moneyness") if bucket.get(k))
                place = "/".join([*filter(None, [bucket.get("asset")]), *pillars])
                found[f"{key} {place}"] = bucket["value"]
        elif row.get(key) is not None:
            found |= {f"{key} {'/'.join(at)}".strip(): v for at, v in _leaves(row[key], assets)}
    return {printable(heading): number for heading, number in found.items()}


def _leaves(value: object, assets: Sequence[str]) -> list[tuple[list[str], object]]:
    if not isinstance(value, dict | list):
        return [([], value)]
    pairs = value.items() if isinstance(value, dict) else zip(assets, value, strict=False)
    return [([name, *at], leaf) for name, each in pairs for at, leaf in _leaves(each, assets)]


def by_date(profile: Plain) -> list[Plain]:
    """An exposure's rows."""
    columns = zip(*(profile[name] for name in EXPOSURE_COLUMNS), strict=True)
    return [dict(zip(EXPOSURE_COLUMNS, map(float, row), strict=True)) for row in columns]


def flattened(row: Plain) -> Plain:
    """With the interval as two columns, and the warnings as one text."""
    row = dict(row)
    if "interval" in row:
        row["interval_low"], row["interval_high"] = row.pop("interval")
    return row | ({"warnings": " ".join(row["warnings"])} if "warnings" in row else {})


def _cell(value: Any) -> Any:
    if isinstance(value, list):
        text = str(np.ravel(value)[0] if np.size(value) == 1 else value)
        return text if len(text) <= _LONGEST_CELL else "too long for a cell; see --json"
    if not isinstance(value, str):
        return value
    # A leading apostrophe keeps a spreadsheet from reading the cell as a formula.
    text = printable(value)[:_LONGEST_CELL]
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
