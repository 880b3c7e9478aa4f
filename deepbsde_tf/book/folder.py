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

from deepbsde_tf._backend import lazy
from deepbsde_tf._version import source_digest
from deepbsde_tf.atomic import is_empty, replacing
from deepbsde_tf.book.profit import LastDay
from deepbsde_tf.book.task import Done
from deepbsde_tf.engine.settings import Settings
from deepbsde_tf.errors import InputError
from deepbsde_tf.methods.record import Record
from deepbsde_tf.schema.parameters import Plain
from deepbsde_tf.simulation.resolved import ResolvedTrade
from deepbsde_tf.store import runs

filelock = lazy("filelock")
FORMAT = 3
_KIND = "deepbsde_tf book"
_MARKER, _LOCK, _ASIDE = "book.json", "book.lock", "replaced"
_POSITIONS, _VALUES, _ENTRY = "positions.json", "values.json", "entry.json"
Values = dict[str, float | None]  # of each position; None for one that has no price


def digest(problem: ResolvedTrade, settings: Settings) -> str | None:
    """Of all that decides a trade's result. None for a user's code, which may change unseen."""
    if problem.own_code:
        return None
    request = runs.request(problem, settings) | {"source": source_digest()}
    return hashlib.sha256(json.dumps(request, sort_keys=True).encode()).hexdigest()


@contextlib.contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Keep other runs out. The lock is the operating system's, so it ends with its process."""
    marker = _read(path / _MARKER)
    is_ours = marker.get("kind") == _KIND if marker else is_empty(path, ignored=[_LOCK])
    if not is_ours:
        raise InputError(f"{path}: exists and is not a book's folder; choose a new or empty one")
    if marker and marker.get("format") not in range(1, FORMAT + 1):
        raise InputError(f"{path}: was written by a later version; upgrade deepbsde_tf")
    with contextlib.ExitStack() as stack:
        try:
            path.mkdir(parents=True, exist_ok=True)
            stack.enter_context(filelock.FileLock(path / _LOCK, timeout=0))
        except filelock.Timeout:
            raise InputError(
                f"{path}: another run is using this folder; wait for it, or choose another"
            ) from None
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None
        if not marker or marker["format"] < FORMAT:
            _write(path / _MARKER, {"kind": _KIND, "format": FORMAT})
        yield


class BookFolder:
    """One day in a folder that is `claimed`. The day has no values until it is `close`d."""

    def __init__(self, path: Path, today: date | None, quantities: dict[str, float]) -> None:
        self._day = path / (today.isoformat() if today else "undated")
        days = (each.parent for each in path.glob(f"????-??-??/{_POSITIONS}"))
        self._earlier = sorted((day for day in days if today and day < self._day), reverse=True)
        self.close(dict.fromkeys(quantities))
        _write(self._day / _POSITIONS, quantities)

    def close(self, values: Values) -> None:
        """What the next day is compared with. An entry may be that of other data for this day."""
        _write(self._day / _VALUES, values)

    def entry(self, trade: str, request: str | None) -> Plain | None:
        """What was kept of this very request today: its `result`, and its `Done.extras`."""
        entry = _read(self._day / _name(trade) / _ENTRY)
        return entry if entry and request and entry.get("request") == request else None

    def finished(self, trade: str) -> Record | None:
        return _loaded(self._day / _name(trade))

    def earlier(self, trade: str) -> Record | None:
        """The trade's run of the last day that has one."""
        folders = (day / _name(trade) for day in self._earlier)
        return next((_loaded(each) for each in folders if (each / _ENTRY).is_file()), None)

    def keep(self, trade: str, entry: Plain, done: Done | None) -> None:
        """With the run, if `done` has a new one. The entry is written last, and marks it whole."""
        folder = self._day / _name(trade)
        if done is not None:
            if not is_empty(folder):
                names = (self._day / _ASIDE / f"{folder.name}.{n}" for n in itertools.count(1))
                (self._day / _ASIDE).mkdir(exist_ok=True)
                folder.rename(next(name for name in names if not name.exists()))
            runs.save(done.record, folder, overwrite=False)
        _write(folder / _ENTRY, entry)

    def last_entry(self, trade: str) -> Plain | None:
        return _read(self._earlier[0] / _name(trade) / _ENTRY) if self._earlier else None

    def last_day(self) -> LastDay | None:
        if not self._earlier:
            return None
        day = self._earlier[0]
        values: Values = dict.fromkeys(quantities := _read(day / _POSITIONS) or {})
        if (day / _VALUES).is_file():
            return LastDay(day.name, values | (_read(day / _VALUES) or {}), quantities)
        for trade, quantity in quantities.items():  # format 1 has the entries alone
            if entry := _read(day / _name(trade) / _ENTRY):
                values[trade] = quantity * entry["result"]["price"]
        return LastDay(day.name, values, quantities)


def _name(trade: str) -> str:
    """A folder's name that any file system takes, and that no other id has."""
    code = hashlib.sha256(trade.encode(errors="backslashreplace")).hexdigest()[:10]
    return f"{re.sub(r'[^A-Za-z0-9]+', '-', trade).strip('-')[:40] or 'trade'}-{code}"


def _loaded(folder: Path) -> Record | None:
    """None for a run that is damaged, or that used the user's own code: it is priced afresh."""
    try:
        return runs.load(folder)
    except InputError:
        return None


def _read(path: Path) -> Plain | None:
    """None if it is missing or damaged."""
    try:
        stored = json.loads(path.read_bytes())
        return (
            dict(stored["content"])
            if stored["checksum"] == runs.checksum(stored["content"])
            else None
        )
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return None


def _write(path: Path, content: Plain) -> None:
    with replacing(path) as scratch:
        stored = {"content": content, "checksum": runs.checksum(content)}
        scratch.write_text(json.dumps(stored), encoding="utf-8")
