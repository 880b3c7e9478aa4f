"""What a user states of a table: its columns, its header's row, its units and its missing values.

A layout that the readers recognise is only a default for these.
"""

import json
import re
import reprlib
from collections.abc import Collection, Sequence, Sized
from dataclasses import dataclass, field
from datetime import date
from typing import TypeVar

from deepbsde_tf.errors import InputError, suggestion, within
from deepbsde_tf.limits import MAX_STATED_COLUMNS, MAX_TABLE_ROWS
from deepbsde_tf.schema.parameters import Keys, key_of, name_key

SHARE_UNITS = {"percent": 0.01, "fraction": 1.0, "basis_points": 1e-4}
TIME_UNITS = ("days", "months", "years")
OF_SPOT = "spot"  # prices as shares of the underlying's
_SPELLINGS = {"%": "percent", "bp": "basis_points", "bps": "basis_points", "decimal": "fraction"}
_KEYS = ("table", "columns", "header", "unit", "missing")
_SHOWN_HEADINGS = 40
Unit = str | float  # a word, or a number that multiplies the cells
Heading = str | int  # or a position from 1
Entries = TypeVar("Entries", bound=Sized)


class Bare(str):
    """Text that a line shows without quotes."""


def is_table(value: object) -> bool:
    """Whether it is a table of keys that names a file."""
    return isinstance(value, dict) and any(key_of(key) == "table" for key in value)


@dataclass(frozen=True)
class Layout:
    key: str = "table"  # of the trade file
    stated: Keys = field(default_factory=dict)  # as the user wrote it
    columns: dict[str, tuple[Heading, ...]] = field(default_factory=dict)
    header: int | None = None  # 0 if the table has none
    unit: Unit | None = None  # of the table's main values
    units: dict[str, Unit] = field(default_factory=dict)  # by column
    missing: frozenset[str] = frozenset()
    constants: dict[str, str] = field(default_factory=dict)  # one value for a whole column

    @classmethod
    def of(cls, key: str, value: object, others: Collection[str] = ()) -> "Layout":
        """From a path or a table of keys, among which `others` are not the layout's."""
        given = value if isinstance(value, dict) and is_table(value) else {"table": value}
        stated = {key_of(k): v for k, v in given.items() if v is not None and k != "_comment"}
        if len(stated) > MAX_STATED_COLUMNS:
            raise InputError(f"has more keys than the limit of {MAX_STATED_COLUMNS:,}")
        header, unit = stated.get("header"), stated.get("unit")
        if header is not None and (type(header) is not int or not 0 <= header <= MAX_TABLE_ROWS):
            raise InputError(
                f"header: must be its row's number, or 0 for none (got {reprlib.repr(header)})"
            )
        units = unit if isinstance(unit, dict) else {}
        missing = _listed("missing", stated.get("missing", []))
        return cls(
            key=key,
            stated=stated,
            columns=_columns(stated.get("columns", {})),
            header=header,
            unit=None if unit is None or isinstance(unit, dict) else _unit(unit),
            units={name: _unit(each) for name, each in _limited("unit", units).items()},
            missing=frozenset(_cell("missing", each).casefold() for each in missing),
            constants={k: _cell(k, v) for k, v in stated.items() if k not in (*_KEYS, *others)},
        )

    @property
    def headings(self) -> set[str]:
        """Those that are stated by name, in one spelling."""
        named = (each for listed in self.columns.values() for each in listed)
        return {name_key(each) for each in named if isinstance(each, str)}

    def places(self, titles: Sequence[str], width: int) -> dict[int, str]:
        """The stated name of each place among a header's `titles`. A heading may stand twice."""
        found: dict[int, str] = {}
        for name, headings in self.columns.items():
            for heading in headings:
                places = [
                    k for k, title in enumerate(titles) if name_key(title) == name_key(heading)
                ]
                if isinstance(heading, int):
                    places = [heading - 1] * (heading <= width)
                if not places:
                    raise InputError(
                        f"columns: {name}: there is no column {heading!r:.60}; {seen(titles)}"
                    )
                for place in places:
                    if found.setdefault(place, name) != name:
                        raise InputError(
                            f"columns: {heading!r:.60} is given for both {found[place]} and {name}"
                        )
        return found

    def line(self, **more: object) -> str:
        """The line of a trade file that states `more` as well."""
        keys = dict(self.stated)
        for name, value in more.items():
            before = keys.get(name)
            both = isinstance(before, dict) and isinstance(value, dict)
            keys[name] = before | value if both else value  # type: ignore[operator]
        return f"{_key(self.key)} = {_inline(keys)}"

    def refusal(self, cause: str, titles: Sequence[str], **more: object) -> InputError:
        return InputError(f"{cause}; {seen(titles)}. State the layout, as: {self.line(**more)}")


def seen(titles: Sequence[str]) -> str:
    shown = ", ".join(f"{title!r:.40}" for title in titles[:_SHOWN_HEADINGS])
    return f"the headings are {shown}{', ...' * (len(titles) > _SHOWN_HEADINGS)}"


def _limited(key: str, entries: Entries) -> Entries:
    if len(entries) > MAX_STATED_COLUMNS:
        raise InputError(f"{key}: has more entries than the limit of {MAX_STATED_COLUMNS:,}")
    return entries


def _listed(key: str, value: object) -> list[object]:
    return _limited(key, value if isinstance(value, list) else [value])


def _columns(stated: object) -> dict[str, tuple[Heading, ...]]:
    if not isinstance(stated, dict):
        raise InputError(
            f'columns: must be a table such as {{ bid = "close_bid", ask = 7 }} '
            f"(got {reprlib.repr(stated)})"
        )
    found: dict[str, tuple[Heading, ...]] = {}
    for name, value in _limited("columns", stated).items():
        listed = _listed("columns", value)
        sound = [e for e in listed if isinstance(e, str) or (type(e) is int and e > 0)]
        if not sound or len(sound) < len(listed):
            raise InputError(
                f"columns: {name}: must be a heading, or a position from 1 "
                f"(got {reprlib.repr(value)})"
            )
        found[name] = tuple(sound)
    return found


def _unit(value: object) -> Unit:
    if isinstance(value, int | float) and not isinstance(value, bool) and 1e-12 <= value <= 1e12:
        return float(value)
    word, words = _SPELLINGS.get(key_of(value), key_of(value)), [*SHARE_UNITS, *TIME_UNITS, OF_SPOT]
    with within("unit: "):
        if word not in words:
            raise InputError(
                f"{reprlib.repr(value)} is neither a factor from 1e-12 to 1e12 nor a known word; "
                f"{suggestion(word, words)}"
            )
    return word


def _cell(key: str, value: object) -> str:
    if not isinstance(value, str | int | float | date):
        raise InputError(f"{key}: must be one value, as a cell has (got {reprlib.repr(value)})")
    return str(value).strip()


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else json.dumps(name, ensure_ascii=False)


def _inline(value: object) -> str:
    """As TOML on one line, which the TOML writer does not keep to."""
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(k)} = {_inline(v)}' for k, v in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    return str(value) if isinstance(value, Bare | date) else json.dumps(value, ensure_ascii=False)
