"""The paths in a [market], replaced by what their tables hold."""

import json
import reprlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from deepbsde_tf.core.errors import InputError, within
from deepbsde_tf.core.limits import MAX_ASSETS, MAX_SMILES
from deepbsde_tf.core.parameters import Keys, name_key
from deepbsde_tf.core.text import path_in
from deepbsde_tf.desk.markets import LiborMarket
from deepbsde_tf.desk.markets.chain.conversion import is_by_name
from deepbsde_tf.desk.markets.curves import Curve
from deepbsde_tf.desk.markets.equities import Equities
from deepbsde_tf.desk.readers.market_data import chains
from deepbsde_tf.desk.readers.market_data.curve_tables import read_curves
from deepbsde_tf.desk.readers.market_data.history import read_history
from deepbsde_tf.desk.readers.market_data.matrices import read_matrix
from deepbsde_tf.desk.readers.tabular import columns, units, wide_tables
from deepbsde_tf.desk.readers.tabular.cells import is_number
from deepbsde_tf.desk.readers.tabular.layouts import Layout, is_table
from deepbsde_tf.desk.readers.tabular.sheets import Sheet
from deepbsde_tf.desk.readers.tabular.tables import Table, read_table
from deepbsde_tf.desk.schema.dates import Calendar

_PER_ASSET = ("spot", "volatility", "dividend", "correlation")
_STALE_CLOSE = 7  # days
_EVEN_PERIODS = 0.03  # years by which the calendar makes even periods differ
_START_SLACK = 5e-3  # years by which a listed start may miss a multiple of the period


def file_keys(kind: type) -> tuple[str, ...]:
    """The keys that a file has beyond the model's own."""
    if issubclass(kind, Equities):
        return ("table", "history")
    return ("table",) if kind is LiborMarket else ()


def names_a_table(value: object) -> bool:
    return is_table(value) or (isinstance(value, str) and not is_number(value.strip()))


class MarketTables:
    """Fills `fields` from the tables that they name, which lie relative to `folder`."""

    def __init__(
        self,
        fields: Keys,
        folder: Path,
        calendar: Calendar,
        notes: list[str],
        date_order: str | None = None,
    ) -> None:
        self.fields, self.folder, self.calendar, self.notes = fields, folder, calendar, notes
        self._date_order = date_order
        self.weights: list[float] | None = None  # the asset table's, which belong to the option
        self._labels: dict[str, list[str]] = {}

    def sheet(self, key: str, value: object, others: Collection[str] = ()) -> Sheet:
        """The table that a key names: by its path, or with its layout and `others` keys."""
        layout = Layout.of(key, value, others)
        path = path_in(self.folder, layout.stated.get("table"))
        with within(f"{path}: "):
            return Sheet(path, self.notes, self._date_order, layout)

    def load(self, kind: Any) -> None:
        fields = self.fields
        if "table" in fields:
            with within("table: "):
                sheet = self.sheet("table", fields.pop("table"))
                (self._forwards if kind is LiborMarket else self._assets)(sheet, kind)
        if isinstance(fields.get("correlation"), str) or is_table(fields.get("correlation")):
            with within("correlation: "):
                self._correlation(fields["correlation"])
        if "chain" in fields:
            with within("chain: "):
                self._chains()
        if "history" in fields:
            with within("history: "):
                self._history(self.sheet("history", fields.pop("history"), ["splits"]), kind)
        readers = {"surface": self._surface, "dividends": self._dividends}
        for key in sorted(fields.keys() & readers.keys()):
            with within(f"{key}: "):
                if names_a_table(fields[key]):
                    fields[key] = readers[key](fields[key])
        for entry in fields["quanto"] if isinstance(fields.get("quanto"), list) else ():
            if isinstance(entry, dict) and "rate" in entry:
                with within("quanto: rate: "):
                    entry["rate"] = self.curves("rate", entry["rate"])
        curved = {"discount_curve"} if kind is LiborMarket else {"rate", "dividend", "volatility"}
        for key in sorted(fields.keys() & curved):
            with within(f"{key}: "):
                fields[key] = self.curves(key, fields[key])

    def stated_assets(self) -> tuple[list[str] | None, int | None]:
        """Their names and their number, as far as the fields and their tables tell."""
        fields = self.fields
        if (
            "names" not in fields
            and "table" in fields
            and "libor" not in str(fields.get("model")).lower()
        ):
            table = read_table(self.sheet("table", fields["table"]), columns.ASSETS, [])
            return table.columns.get("name"), len(table.rows)
        names, chain = self._names(), fields.get("chain")
        if names is None and "history" in fields:
            names = read_history(
                self.sheet("history", fields["history"], ["splits"]), None, None
            ).names
        if names is None and isinstance(chain, dict) and not is_table(chain) and is_by_name(chain):
            flat = fields.get("volatility")
            names = list(chain | (flat if isinstance(flat, dict) and "times" not in flat else {}))
        if names is not None or "assets" in fields:
            return names, len(names) if names else fields.get("assets")
        sizes = [len(v) for k in _PER_ASSET if isinstance(v := fields.get(k), list)]
        return None, max(sizes, default=1 if fields.keys() & {"spot", "chain"} else None)

    def _take(self, path: Path, found: Keys, count: str, rows: int) -> None:
        twice = found.keys() & self.fields.keys()
        if twice:
            raise InputError(f"{min(twice)}: is given both here and in {path.name}; keep one")
        self.fields |= found
        if self.fields.setdefault(count, rows) != rows:
            raise InputError(f"{count}: is {self.fields[count]}, but {path.name} has {rows} rows")

    def _takes_volatility(self, kind: Any, assets: int) -> bool:
        """Beside chains, only the assets that have none do."""
        chains = self.fields.get("chain")
        mixed = isinstance(chains, dict) and is_by_name(chains) and len(chains) < assets
        return "volatility" in kind.model_fields or (mixed and "surface" not in self.fields)

    def _assets(self, sheet: Sheet, kind: Any) -> None:
        path = sheet.path
        needed = [name for name in ("spot", "volatility") if name in kind.model_fields]
        required = [] if "history" in self.fields else [k for k in needed if k not in self.fields]
        table = read_table(sheet, columns.ASSETS, required)
        found = dict(table.columns)
        if not found or len(table.rows) > MAX_ASSETS:
            raise InputError(f"{path}: needs a header, and 1 to {MAX_ASSETS} assets below it")
        if "volatility" in found and not self._takes_volatility(kind, len(table.rows)):
            del found["volatility"]
            self.notes.append(
                f"The volatilities of {path.name} were ignored: the surface has them."
            )
        self.weights, self._labels = found.pop("weight", None), table.labels
        if "name" in found:
            found["names"] = found.pop("name")
            _check_unique(path, table)
        self._take(path, found, "assets", len(table.rows))

    def _forwards(self, sheet: Sheet, kind: Any) -> None:
        path = sheet.path
        required = [] if self.fields.keys() & {"forward", "discount_curve"} else ["forward"]
        table = read_table(sheet, columns.FORWARDS, required)
        found = dict(table.columns)
        starts, ends = found.pop("start", None), found.pop("end", None)
        if starts is None and ends and len(ends) > 1 and self.calendar.time("end", ends[0]) == 0:
            starts, ends = ends, None
        if ends is not None:
            if starts is not None and starts[1:] != ends[:-1]:
                raise InputError(f"{path}: each period must start where the last one ends")
            is_vague = columns.heading(table.titles["end"]) in ("date", "dates")
            if starts is None and is_vague and "end" not in sheet.layout.columns:
                raise sheet.layout.doubt(
                    f"{path}: its dates could be the periods' starts or their ends",
                    "For their ends, state",
                    {"columns": {"end": table.titles["end"]}},
                )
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
        if np.ptp(np.diff(times)) > _EVEN_PERIODS:
            raise InputError(f"{path}: its periods differ, so it needs a column 'end' for the last")
        self.notes.append(
            f"{path.name} has no column 'end': the last period is as long as the one before."
        )
        return {"reset_dates": [*starts, float(2 * times[-1] - times[-2])]}

    def _names(self) -> list[str] | None:
        names = self.fields.get("names")
        if names is None:
            return None
        return [str(name) for name in (names if isinstance(names, list) else [names])]

    def _correlation(self, text: str | Keys) -> None:
        if isinstance(text, str) and not names_a_table(text):
            self.fields["correlation"] = text if "%" in text else float(text.replace(",", "."))
            return
        sheet, names = self.sheet("correlation", text), self._names()
        candidates = [each for each in [names, *self._labels.values()] if each]
        matrix = read_matrix(sheet, [name for each in candidates for name in each])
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
            self._name_assets(matrix.labels, sheet)

    def _name_assets(self, names: list[str], sheet: Sheet) -> None:
        """Take a table's names for assets that have none, unless their order could matter."""
        values = (self.fields.get(key) for key in _PER_ASSET)
        lists = [each for each in values if isinstance(each, list) and each]
        if any(each.count(each[0]) < len(each) for each in lists):
            raise InputError(
                f"{sheet.name} names its assets, and the market does not; state their order, as "
                f"names = {json.dumps(names, ensure_ascii=False)}"
            )
        self.fields["names"] = names

    def _history(self, sheet: Sheet, kind: Any) -> None:
        history = read_history(sheet, self._names(), self.calendar.today)
        fields, path = self.fields, sheet.path
        estimates: Keys = {"spot": history.spots, "volatility": history.volatilities}
        if len(history.names) > 1:
            estimates["correlation"] = history.correlation
        if not self._takes_volatility(kind, len(history.names)):
            del estimates["volatility"]
        chain = fields["chain"] if isinstance(fields.get("chain"), dict) else {}
        tables = list(chain.values()) if is_by_name(chain) else [chain]
        if len(tables) == len(history.names) and all("spot" in table for table in tables):
            del estimates["spot"]  # the chains have it
        taken = [key for key in estimates if key not in fields]
        if "names" not in fields:
            self._name_assets(history.names, sheet)
        if set(taken) - {"spot"}:
            history.refuse_jumps()
        fields |= {key: estimates[key]() for key in taken}
        if not taken:
            self.notes.append(f"Nothing was taken from {path.name}: stated values win.")
            return
        (name, day), today = history.oldest_spot(), self.calendar.today or history.days[-1]
        if "spot" in taken and (today - day).days > _STALE_CLOSE:
            raise InputError(
                f"{path}: the last close of {name} is that of {day}, {(today - day).days} days "
                "ago; add later rows, or state the spot"
            )
        if "spot" in taken and day < history.days[-1]:
            self.notes.append(f"The last price of {name} is that of {day}.")
        self.notes.append(
            f"The {', '.join(taken)} of {reprlib.repr(history.names)} come from the closes in "
            f"{path.name}, {history.days[0]} to {history.days[-1]}, at {history.periods_a_year()} "
            "periods a year. They are historical, not implied."
        )

    def _spot_of(self, name: str | None, key: str = "spot") -> float | None:
        """As far as the fields tell it yet, which no one has validated."""
        spots, names = self.fields.get(key), list(map(name_key, self._names() or ()))
        if isinstance(spots, dict):
            spots = {name_key(label): each for label, each in spots.items()}.get(name_key(name))
        spots = spots if isinstance(spots, list) else [spots]
        place = names.index(name_key(name)) if name_key(name) in names else 0
        spot = spots[place] if place < len(spots) else next(iter(spots), None)
        return spot if isinstance(spot, int | float) and spot > 0 else None

    def _chains(self) -> None:
        stated = self.fields["chain"]
        sources = {None: stated} if names_a_table(stated) else stated
        if not isinstance(sources, dict) or not all(map(names_a_table, sources.values())):
            return
        if len(sources) > MAX_SMILES:
            raise InputError(f"has more assets than the limit of {MAX_SMILES}")
        first = next(iter(self._names() or ()), None)
        tables = {}
        for name, source in sources.items():
            asset = name or first
            spot = self._spot_of(asset, "chain_spot") or self._spot_of(asset)
            known = name is None or len(sources) == 1 or self._names() is not None
            sheet = self.sheet(name or "chain", source)
            tables[name] = chains.read_chain(
                sheet, self.calendar.today, asset, spot if known else None
            )
        self.fields["chain"] = tables.get(None, tables)

    def _surface(self, value: object) -> Keys:
        sheet = self.sheet("surface", value, ["delta_convention"])
        if "delta_convention" in sheet.layout.stated:
            self.fields.setdefault("delta_convention", sheet.layout.stated["delta_convention"])
        if chains.is_chain(sheet):
            self.notes.append(
                f"{sheet.name} is an option chain, and its own implied volatilities were read. To "
                "fit its bids and asks, give it as chain."
            )
            chain = chains.read_chain(sheet, self.calendar.today, None, None)
            return chains.vendors_surface(chain, self._spot_of(None))
        with within(f"{sheet.path}: "):
            grid = wide_tables.volatility_grid(sheet)
        table = grid or read_table(sheet, columns.SURFACE, ["maturity", "volatility"])
        levels = [name for name in ("strike", "moneyness", "delta") if name in table.columns]
        if not levels:
            table = read_table(sheet, columns.SURFACE, ["strike"])  # it refuses, with the line
        for name in levels[1:]:
            del table.columns[name]
            self.notes.append(f"The {name} in {sheet.name} was ignored, as it has a {levels[0]}.")
        with within(f"{sheet.path}: "):
            units.check_times(sheet, table, "maturity")
            units.check_strikes(sheet, table, self._spot_of)
        return chains.of_both_sides(table.columns, self._spot_of)

    def _dividends(self, value: object) -> list[Keys]:
        """A price history may list a dividend of 0 for every other day."""
        sheet = self.sheet("dividends", value)
        table = read_table(sheet, columns.DIVIDENDS, ["time"])
        with within(f"{sheet.path}: "):
            units.check_dividends(sheet, table, self._spot_of, self.calendar.today)
        keys = ["asset" if key == "name" else key for key in table.columns]
        rows = [
            dict(zip(keys, row, strict=True)) for row in zip(*table.columns.values(), strict=True)
        ]
        return [row for row in rows if row.get("amount") != 0 or row.get("fraction")]

    def curves(self, key: str, value: Any) -> Any:
        """A table's path, or a table of keys with `table` among them, as one curve or one each."""
        if isinstance(value, list):
            return [self.curves(key, each) for each in value]
        if not names_a_table(value):
            return value
        sheet = self.sheet(key, value, Curve.model_fields)
        stated = {k: v for k, v in sheet.layout.stated.items() if k in Curve.model_fields}
        return read_curves(sheet, key, stated, self._names(), self.calendar.today)


def _check_unique(path: Path, table: Table) -> None:
    seen: dict[str, int] = {}
    for name, row in zip(table.columns["name"], table.rows, strict=True):
        if seen.setdefault(name_key(name), row) != row:
            raise InputError(f"{path}: row {row}: name: {name!r} stands twice")
