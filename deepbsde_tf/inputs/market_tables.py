"""The paths in a [market], replaced by what their tables hold."""

import reprlib
from pathlib import Path
from typing import Any

import numpy as np

from deepbsde_tf.dates import Calendar
from deepbsde_tf.errors import InputError, within
from deepbsde_tf.inputs import columns
from deepbsde_tf.inputs.cells import is_number
from deepbsde_tf.inputs.history import read_history
from deepbsde_tf.inputs.matrices import read_matrix
from deepbsde_tf.inputs.tables import Table, read_table
from deepbsde_tf.inputs.text import path_in, section
from deepbsde_tf.limits import MAX_ASSETS
from deepbsde_tf.markets import LiborMarket
from deepbsde_tf.markets.equities import Equities
from deepbsde_tf.parameters import Keys, name_key, positions

_START_SLACK = 5e-3  # years by which a listed start may miss a multiple of the period


def file_keys(kind: type) -> tuple[str, ...]:
    """The keys that a file has beyond the model's own."""
    if issubclass(kind, Equities):
        return ("table", "history")
    return ("table",) if kind is LiborMarket else ()


def _is_path(value: Any) -> bool:
    return isinstance(value, str) and not is_number(value.strip())


class MarketTables:
    """Fills `fields` from the tables that they name, which lie relative to `folder`."""

    def __init__(self, fields: Keys, folder: Path, calendar: Calendar, notes: list[str]):
        self.fields, self.folder, self.calendar, self.notes = fields, folder, calendar, notes
        self.weights: list[float] | None = None  # the asset table's, which belong to the option
        self._labels: dict[str, list[str]] = {}

    def load(self, kind: Any) -> None:
        fields = self.fields
        if "table" in fields:
            with within("table: "):
                path = path_in(self.folder, fields.pop("table"))
                (self._forwards if kind is LiborMarket else self._assets)(path, kind)
        if isinstance(fields.get("correlation"), str):
            with within("correlation: "):
                self._correlation(fields["correlation"])
        if "history" in fields:
            with within("history: "):
                self._history(path_in(self.folder, fields.pop("history")), kind)
        readers = {"surface": self._surface, "dividends": self._dividends}
        for key in fields.keys() & readers.keys():
            with within(f"{key}: "):
                fields[key] = readers[key](fields[key]) if _is_path(fields[key]) else fields[key]
        for entry in fields["quanto"] if isinstance(fields.get("quanto"), list) else ():
            if isinstance(entry, dict) and "rate" in entry:
                with within("quanto: rate: "):
                    entry["rate"] = self.curves("rate", entry["rate"])
        curved = {"discount_curve"} if kind is LiborMarket else {"rate", "dividend", "volatility"}
        for key in fields.keys() & curved:
            with within(f"{key}: "):
                fields[key] = self.curves(key, fields[key])

    def _take(self, path: Path, found: Keys, count: str, rows: int) -> None:
        twice = found.keys() & self.fields.keys()
        if twice:
            raise InputError(f"{min(twice)}: is given both here and in {path.name}; keep one")
        self.fields |= found
        if self.fields.setdefault(count, rows) != rows:
            raise InputError(f"{count}: is {self.fields[count]}, but {path.name} has {rows} rows")

    def _assets(self, path: Path, kind: Any) -> None:
        needed = [name for name in ("spot", "volatility") if name in kind.model_fields]
        required = [] if "history" in self.fields else [k for k in needed if k not in self.fields]
        table = read_table(path, columns.ASSETS, required, self.notes)
        found = dict(table.columns)
        if not found or len(table.rows) > MAX_ASSETS:
            raise InputError(f"{path}: needs a header, and 1 to {MAX_ASSETS} assets below it")
        if "volatility" in found.keys() - kind.model_fields.keys():
            del found["volatility"]
            self.notes.append(
                f"The volatilities of {path.name} were ignored: the surface has them."
            )
        self.weights, self._labels = found.pop("weight", None), table.labels
        if "name" in found:
            found["names"] = found.pop("name")
            _check_unique(path, table)
        self._take(path, found, "assets", len(table.rows))

    def _forwards(self, path: Path, kind: Any) -> None:
        required = [] if self.fields.keys() & {"forward", "discount_curve"} else ["forward"]
        table = read_table(path, columns.FORWARDS, required, self.notes)
        found = dict(table.columns)
        starts, ends = found.pop("start", None), found.pop("end", None)
        if starts is None and ends and len(ends) > 1 and self.calendar.time("end", ends[0]) == 0:
            starts, ends = ends, None
        if ends is not None:
            if starts is not None and starts[1:] != ends[:-1]:
                raise InputError(f"{path}: each period must start where the last one ends")
            if starts is None:
                self.notes.append(f"The times in {path.name} were taken for the periods' ends.")
            found["reset_dates"] = [*(starts or [])[:1], *ends]
        elif starts is not None:
            found |= self._from_starts(path, starts)
        self._take(path, found, "periods", len(table.rows))

    def _from_starts(self, path: Path, starts: list[Any]) -> Keys:
        """The reset dates that `starts` imply; nothing if they are those of `period`."""
        times = np.array([self.calendar.time("start", each) for each in starts])
        period = Calendar().time("period", self.fields.get("period", 0.25))
        numbers = not any(isinstance(each, str) for each in starts)
        if numbers and np.allclose(times, period * np.arange(len(times)), atol=_START_SLACK):
            return {}
        if times[0] != 0 or len(times) < 2:
            raise InputError(f"{path}: start must begin with today, or 0, and go on from there")
        if numbers and "period" in self.fields:
            raise InputError(f"{path}: start must run 0, {period:g}, ... in steps of period")
        self.notes.append(
            f"{path.name} has no column 'end': the last period is as long as the one before."
        )
        return {"reset_dates": [*starts, float(2 * times[-1] - times[-2])]}

    def _names(self) -> list[str] | None:
        names = self.fields.get("names")
        if names is None:
            return None
        return [str(name) for name in (names if isinstance(names, list) else [names])]

    def _correlation(self, text: str) -> None:
        if not _is_path(text):
            self.fields["correlation"] = text if "%" in text else float(text.replace(",", "."))
            return
        path, names = path_in(self.folder, text), self._names()
        candidates = [each for each in [names, *self._labels.values()] if each]
        matrix = read_matrix(path, [name for each in candidates for name in each], self.notes)
        if matrix.labels is not None and candidates:
            names = next(filter(matrix.knows, candidates), candidates[0])
            column = next((title for title, cells in self._labels.items() if cells is names), None)
            if column is not None:
                self.notes[:] = [
                    n for n in self.notes if not n.startswith(f"The column {column!r} of")
                ]
                self.fields.setdefault("names", names)
        self.fields["correlation"] = matrix.among(names)
        if matrix.labels is not None and names is None:
            self.fields["names"] = matrix.labels
            self.notes.append(
                f"The assets have no names, and are taken in the order of {path.name}."
            )

    def _history(self, path: Path, kind: Any) -> None:
        history = read_history(path, self._names(), self.calendar.today, self.notes)
        fields = self.fields
        estimates: Keys = {"spot": history.spots, "volatility": history.volatilities}
        if len(history.names) > 1:
            estimates["correlation"] = history.correlation
        taken = [key for key in estimates if key in kind.model_fields and key not in fields]
        fields |= {key: estimates[key]() for key in taken}
        fields.setdefault("names", history.names)
        if not taken:
            self.notes.append(f"Nothing was taken from {path.name}: stated values win.")
            return
        self.notes += history.doubts()
        self.notes.append(
            f"The {', '.join(taken)} of {reprlib.repr(history.names)} come from the closes in "
            f"{path.name}, {history.days[0]} to {history.days[-1]}, at {history.periods_a_year()} "
            "periods a year. They are historical, not implied."
        )

    def _surface(self, name: str) -> dict[str, list[Any]]:
        required = ["maturity", "strike", "volatility"]
        return read_table(path_in(self.folder, name), columns.SURFACE, required, self.notes).columns

    def _dividends(self, name: str) -> list[Keys]:
        found = read_table(
            path_in(self.folder, name), columns.DIVIDENDS, ["time"], self.notes
        ).columns
        keys = ["asset" if key == "name" else key for key in found]
        return [dict(zip(keys, row, strict=True)) for row in zip(*found.values(), strict=True)]

    def curves(self, key: str, value: Any) -> Any:
        """A table's path, or a table of keys with `table` among them, as one curve or one each."""
        if isinstance(value, list):
            return [self.curves(key, each) for each in value]
        stated = {"table": value} if _is_path(value) else {}
        stated = section(value) if isinstance(value, dict) else stated
        if "table" not in stated:
            return value
        path = path_in(self.folder, stated.pop("table"))
        known = columns.VOLATILITIES if key == "volatility" else columns.RATES
        table = read_table(path, known, ["time", *known.keys() & {"volatility"}], self.notes)
        with within(f"{path}: "):
            if "name" not in table.columns:
                return self._curve(table.columns, stated)
            if self._names() is None or key in ("rate", "discount_curve", "issuer_spread"):
                raise InputError("a column of names is for the curves of assets that have names")
            owners = [name_key(name) for name in table.columns["name"]]
            distinct = list(dict.fromkeys(owners))
            curves = []
            for place in positions(self._names() or [], distinct, "has no rows for the asset"):
                rows = [row for row, owner in enumerate(owners) if owner == distinct[place]]
                own = {k: [values[row] for row in rows] for k, values in table.columns.items()}
                curves.append(self._curve(own, stated))
            return curves

    def _curve(self, found: dict[str, list[Any]], stated: Keys) -> Keys:
        curve = {"times": found["time"], **stated}
        if "discount" in found:
            if "rate" in found:
                self.notes.append(
                    "A curve has both rates and discount factors; the factors were used."
                )
            return curve | {"discount_factors": found["discount"]}
        if not found.keys() & {"rate", "volatility"}:
            raise InputError("the header needs a column 'rate' or 'discount factor'")
        for key in found.keys() & {"compounding", "day_count"}:
            words = {*found[key], stated.get(key)} - {None}
            if len(words) > 1:
                raise InputError(f"{key}: a curve has one, not {sorted(map(str, words))}")
            curve[key] = next(iter(words), None)
        return curve | {"values": found.get("rate") or found["volatility"]}


def _check_unique(path: Path, table: Table) -> None:
    seen: dict[str, int] = {}
    for name, row in zip(table.columns["name"], table.rows, strict=True):
        if seen.setdefault(name_key(name), row) != row:
            raise InputError(f"{path}: row {row}: name: {name!r} stands twice")
