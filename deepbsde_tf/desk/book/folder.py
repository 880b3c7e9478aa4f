"""A book's folder: a subfolder for each day, with a saved run for each trade.

Nothing in it is ever deleted. A run that a changed trade or market outdates is set aside.
"""

import contextlib
import hashlib
import itertools
import json
import re
from collections.abc import Iterator
from datetime import date
from pathlib import Path

from deepbsde_tf._version import source_digest
from deepbsde_tf.core.atomic import accessing, claimed, is_empty, read_if_there, rename, replacing
from deepbsde_tf.core.errors import FileAccessError, InputError
from deepbsde_tf.core.parameters import Plain
from deepbsde_tf.desk.book.profit import LastDay
from deepbsde_tf.desk.book.task import Done
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.solvers.record import Record
from deepbsde_tf.store import runs
from deepbsde_tf.training.settings import Settings

FORMAT = 4
_KIND = "deepbsde_tf book"
_MARKER, _ASIDE = "book.json", "replaced"
_POSITIONS, _VALUES, _ENTRY = "positions.json", "values.json", "entry.json"
Values = dict[str, float | None]  # of each position; None for one that has no price


def digest(problem: ResolvedTrade, settings: Settings) -> str | None:
    """Of all that decides a trade's result. None for a user's code, which may change unseen."""
    if problem.own_code:
        return None
    request = runs.request(problem, settings) | {"source": source_digest()}
    return hashlib.sha256(json.dumps(request, sort_keys=True).encode()).hexdigest()


@contextlib.contextmanager
def opened(path: Path) -> Iterator[None]:
    """Claim a folder that is a book's, or that is new or empty, and mark it as a book's."""
    with claimed(path):
        marker = _read(path / _MARKER)
        if not (marker.get("kind") == _KIND if marker else is_empty(path)):
            raise InputError(
                f"{path}: exists and is not a book's folder; choose a new or empty one"
            )
        if marker and marker.get("format") not in range(1, FORMAT + 1):
            raise InputError(f"{path}: was written by a later version; upgrade deepbsde_tf")
        if not marker or marker["format"] < FORMAT:
            _write(path / _MARKER, {"kind": _KIND, "format": FORMAT})
        yield


class BookFolder:
    """One day in a folder that is `opened`.

    Later days see the day as its last `close` left it, whatever a killed run has done since.
    """

    def __init__(self, path: Path, today: date | None) -> None:
        self._day = path / (today.isoformat() if today else "undated")
        days = (day for day in path.glob("????-??-??") if today and day < self._day)
        closed = (day for day in days if read_if_there(day / _POSITIONS) is not None)
        self._earlier = sorted(closed, reverse=True)
        self._last_runs: dict[str, Path] = {}  # The folders that gave the last day's values.
        self.last_day = self._read_last_day() if self._earlier else None

    def close(self, values: Values, quantities: dict[str, float]) -> None:
        """Store what the next day is compared with."""
        _write(self._day / _VALUES, values)
        _write(self._day / _POSITIONS, quantities)

    def entry(self, trade: str, request: str | None) -> Plain | None:
        """What was kept of this very request today: its `result`, and its `Done.extras`."""
        entry = _read(self._day / _name(trade) / _ENTRY)
        return entry if entry and request and entry.get("request") == request else None

    def finished(self, trade: str) -> Record | None:
        return _loaded(self._day / _name(trade))

    def earlier(self, trade: str) -> Record | None:
        """The trade's run of the last day that has one."""
        if trade in self._last_runs:
            return _loaded(self._last_runs[trade])
        folders = (day / _name(trade) for day in self._earlier)
        return next((_loaded(each) for each in folders if _read(each / _ENTRY)), None)

    def keep(self, trade: str, entry: Plain, done: Done | None) -> None:
        """With the run, if `done` has a new one. The entry is written last, and marks it whole."""
        folder = self._day / _name(trade)
        kept = _read(folder / _ENTRY) or entry
        is_outdated = done is not None or kept["result"]["price"] != entry["result"]["price"]
        if is_outdated and not is_empty(folder):
            names = (self._day / _ASIDE / f"{folder.name}.{n}" for n in itertools.count(1))
            with accessing(folder, "set aside"):
                (self._day / _ASIDE).mkdir(exist_ok=True)
                rename(folder, next(name for name in names if not name.exists()))
        if done is not None:
            runs.save(done.record, folder, overwrite=False)
        _write(folder / _ENTRY, entry)

    def last_entry(self, trade: str) -> Plain | None:
        """The entry that gave the trade's value on the last day."""
        return _read(self._last_runs[trade] / _ENTRY) if trade in self._last_runs else None

    def _read_last_day(self) -> LastDay:
        """Read the last day's values. One that no entry bears out counts as missing."""
        day = self._earlier[0]
        quantities, stored = _read(day / _POSITIONS), _read(day / _VALUES)
        has_values = (day / _VALUES).exists()  # Format 1 has the entries alone.
        if quantities is None or (has_values and stored is None):
            raise InputError(
                f"{day / (_POSITIONS if quantities is None else _VALUES)}: is damaged; restore it, "
                "or run that day's book again"
            )
        values: Values = dict.fromkeys(quantities | (stored or {}))
        for trade, quantity in quantities.items():
            set_aside = sorted((day / _ASIDE).glob(f"{_name(trade)}.*"), key=_age)
            for folder in [day / _name(trade), *set_aside]:
                entry = _read(folder / _ENTRY)
                value = quantity * entry["result"]["price"] if entry else None
                if entry and (stored is None or stored.get(trade) == value):
                    values[trade], self._last_runs[trade] = value, folder
                    break
        return LastDay(day.name, values, quantities)


def _age(set_aside: Path) -> int:
    """Order the runs that were set aside from the newest to the oldest."""
    number = set_aside.suffix[1:]
    return -int(number) if number.isdecimal() else 0


def _name(trade: str) -> str:
    """A folder's name that any file system takes, and that no other id has."""
    code = hashlib.sha256(trade.encode(errors="backslashreplace")).hexdigest()[:10]
    return f"{re.sub(r'[^A-Za-z0-9]+', '-', trade).strip('-')[:40] or 'trade'}-{code}"


def _loaded(folder: Path) -> Record | None:
    """None for a run that is damaged, or that used the user's own code: it is priced afresh."""
    try:
        return runs.load(folder)
    except FileAccessError:
        raise
    except InputError:
        return None


def _read(path: Path) -> Plain | None:
    """Return a file's content, or None if it is missing or damaged."""
    content = read_if_there(path)
    try:
        stored = json.loads(content or b"")
        return (
            dict(stored["content"])
            if stored["checksum"] == runs.checksum(stored["content"])
            else None
        )
    except (ValueError, KeyError, TypeError, RecursionError):
        return None


def _write(path: Path, content: Plain) -> None:
    with replacing(path) as scratch:
        stored = {"content": content, "checksum": runs.checksum(content)}
        scratch.write_text(json.dumps(stored), encoding="utf-8")
