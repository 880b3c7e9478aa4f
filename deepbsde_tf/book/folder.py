"""A book's folder: a subfolder for each day, with a saved run for each trade.

Nothing in it is ever deleted. A run that a changed trade or market outdates is set aside.
"""

import hashlib
import itertools
import json
import re
from datetime import date
from pathlib import Path

from deepbsde_tf.atomic import is_empty, replacing
from deepbsde_tf.book.task import Done
from deepbsde_tf.engine.settings import Settings
from deepbsde_tf.errors import InputError
from deepbsde_tf.methods.record import Record
from deepbsde_tf.parameters import Plain
from deepbsde_tf.simulation.resolved import ResolvedTrade
from deepbsde_tf.store import runs

FORMAT = 1
_KIND = "deepbsde_tf book"
_MARKER, _POSITIONS, _ENTRY, _ASIDE = "book.json", "positions.json", "entry.json", "replaced"


def digest(problem: ResolvedTrade, settings: Settings) -> str:
    """Of all that decides a trade's result."""
    request = runs.request(problem, settings, digits=4)
    return hashlib.sha256(json.dumps(request, sort_keys=True).encode()).hexdigest()


class BookFolder:
    def __init__(self, path: Path, today: date | None, quantities: dict[str, float]) -> None:
        marker = _read(path / _MARKER)
        if not is_empty(path) and (marker is None or marker.get("kind") != _KIND):
            raise InputError(
                f"{path}: exists and is not a book's folder; choose a new or empty one"
            )
        if marker is None:
            _write(path / _MARKER, {"kind": _KIND, "format": FORMAT})
        elif marker.get("format") not in range(1, FORMAT + 1):
            raise InputError(f"{path}: was written by a later version; upgrade deepbsde_tf")
        self._day = path / (today.isoformat() if today else "undated")
        days = (each.parent for each in path.glob(f"????-??-??/{_POSITIONS}"))
        self._earlier = sorted((day for day in days if today and day < self._day), reverse=True)
        _write(self._day / _POSITIONS, quantities)

    def entry(self, trade: str, request: str) -> Plain | None:
        """What was kept of this very request today: its `result`, and its `Done.extras`."""
        entry = _read(self._day / _name(trade) / _ENTRY)
        return entry if entry and entry.get("request") == request else None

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

    def last_day(self) -> tuple[str, dict[str, float | None]] | None:
        """Its date, and the value of each position then; None for one that had no price."""
        if not self._earlier:
            return None
        day, values = self._earlier[0], dict[str, float | None]()
        for trade, quantity in (_read(day / _POSITIONS) or {}).items():
            entry = _read(day / _name(trade) / _ENTRY)
            values[trade] = quantity * entry["result"]["price"] if entry else None
        return day.name, values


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
