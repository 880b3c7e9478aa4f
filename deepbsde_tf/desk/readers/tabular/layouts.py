"""What a user states of a table: its columns, its header's row, its units and its missing values.

A layout that the readers recognise is only a default for these.
"""

import codecs
import reprlib
from collections.abc import Collection, Sequence, Sized
from dataclasses import dataclass, field
from datetime import date
from typing import Any, NamedTuple, TypeVar

from deepbsde_tf.core.backend import lazy
from deepbsde_tf.core.errors import InputError, suggestion, within
from deepbsde_tf.core.limits import MAX_PATTERN_CHARACTERS, MAX_STATED_COLUMNS, MAX_TABLE_ROWS
from deepbsde_tf.core.parameters import Keys, key_of, name_key
from deepbsde_tf.desk.readers.tabular.cells import is_blank

regex, tomlkit = lazy("regex"), lazy("tomlkit")
SHARE_UNITS = {"percent": 0.01, "fraction": 1.0, "basis_points": 1e-4}
TIME_UNITS = ("days", "months", "years")
OF_SPOT = "spot"  # prices as shares of the underlying's
_SPELLINGS = {"%": "percent", "bp": "basis_points", "bps": "basis_points", "decimal": "fraction"}
_KEYS = (
    *("table", "encoding", "header", "rows", "columns", "ignore", "pattern", "values", "unit"),
    *("missing", "confirmed", "adjusted"),
)
_PATTERN_SECONDS = 0.2  # For one cell.
_SHOWN_HEADINGS = 40
Unit = str | float  # a word, or a number that multiplies the cells
Heading = str | int  # or a position from 1
Entries = TypeVar("Entries", bound=Sized)


class Remedy(NamedTuple):
    """Keys that may mend a table's `layout`, the likeliest first. See `remedies.tried`."""

    layout: "Layout"
    cause: str
    lead: str  # The words before the line to paste.
    candidates: Sequence[Keys]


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
    given: object = None  # The path or the table of keys, as it stands in the file.
    encoding: str | None = None
    rows: dict[str, set[str]] = field(default_factory=dict)  # The values to keep, by heading.
    ignore: tuple[Heading, ...] = ()
    patterns: dict[str, Any] = field(default_factory=dict)  # By our name of the column.
    translations: dict[str, dict[str, str]] = field(default_factory=dict)  # Likewise.
    confirmed: frozenset[str] = frozenset()  # Days, or names of rows.
    adjusted: bool | None = None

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
        if not isinstance(adjusted := stated.get("adjusted"), bool | None):
            raise InputError(f"adjusted: must be true or false (got {reprlib.repr(adjusted)})")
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
            given=value,
            encoding=_encoding(stated.get("encoding")),
            rows={k: _spellings("rows", v) for k, v in _by_name("rows", stated).items()},
            ignore=_headings("ignore", stated["ignore"]) if stated.get("ignore") else (),
            patterns={k: _pattern(k, v) for k, v in _by_name("pattern", stated).items()},
            translations={k: _words(k, v) for k, v in _by_name("values", stated).items()},
            confirmed=frozenset(_spellings("confirmed", stated.get("confirmed", []))),
            adjusted=adjusted,
        )

    @property
    def headings(self) -> set[str]:
        """Those that are stated by name, in one spelling."""
        named = (
            each for listed in (*self.columns.values(), self.rows, self.ignore) for each in listed
        )
        return {name_key(each) for each in named if isinstance(each, str)}

    def named_places(self, titles: Sequence[str], width: int) -> list[tuple[int, str]]:
        """Return each stated name with its place among a header's `titles`.

        A heading may stand twice. One column may serve two names, if a pattern tells them apart.
        """
        found = [
            (place, name)
            for name, headings in self.columns.items()
            for heading in headings
            for place in places_of(f"columns: {name}", heading, titles, width)
        ]
        owners: dict[int, str] = {}
        for place, name in found:
            if name not in self.patterns and owners.setdefault(place, name) != name:
                raise InputError(
                    f"columns: column {place + 1} is given for both {owners[place]} and {name}; "
                    "give each its own, or a pattern"
                )
        return list(dict.fromkeys(found))

    def places(self, titles: Sequence[str], width: int) -> dict[int, str]:
        """Return the stated name of each place, where no column serves two."""
        return dict(self.named_places(titles, width))

    def rewritten(self, name: str, cell: str) -> str:
        """Return a cell of the column `name` after its `pattern` and its `values`."""
        if cell and name in self.patterns:
            try:
                match = self.patterns[name].search(cell, timeout=_PATTERN_SECONDS)
            except TimeoutError:
                raise InputError(f"pattern: {name}: takes too long; write a simpler one") from None
            if match is None and not is_blank(cell):
                raise InputError(f"pattern: {name}: does not match {cell!r:.40}; correct either")
            cell = (match and match[1] and match[1].strip()) or ""
        return self.translations.get(name, {}).get(name_key(cell), cell)

    def confirms(self, label: object) -> bool:
        return name_key(label) in self.confirmed

    def amended(self, more: Keys) -> Keys:
        """Return the stated keys with `more`. Tables and lists gain entries."""
        keys = dict(self.stated)
        for name, value in more.items():
            before = keys.get(name)
            if isinstance(before, dict) and isinstance(value, dict):
                value = before | value
            elif before is not None and isinstance(value, list):
                value = [*_listed(name, before), *value]
            keys[name] = value
        return keys

    def line(self, keys: Keys) -> str:
        """Return the line of a trade file that gives this table these keys."""
        return str(tomlkit.dumps({self.key: _inline(keys)})).strip()

    def doubt(self, cause: str, lead: str, *candidates: Keys) -> InputError:
        """Return a refusal. It will end in `lead` and a line, if one of the candidates reads."""
        error = InputError(cause)
        error.remedy = Remedy(self, cause, lead, candidates)
        return error

    def refusal(self, cause: str, titles: Sequence[str], *candidates: Keys) -> InputError:
        """Return a refusal for the sake of the header."""
        return self.doubt(f"{cause}; {seen(titles)}", "State the layout, as", *candidates)


def _inline(value: object) -> object:
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update({key: _inline(each) for key, each in value.items()})
        return table
    return list(map(_inline, value)) if isinstance(value, list) else value


def places_of(key: str, heading: Heading, titles: Sequence[str], width: int) -> list[int]:
    """Return where a heading, or a position from 1, stands. The `key` stated it."""
    if isinstance(heading, int):
        places = [heading - 1] if heading <= width else []
    else:
        places = [k for k, title in enumerate(titles) if name_key(title) == name_key(heading)]
    if not places:
        raise InputError(f"{key}: there is no column {heading!r:.60}; {seen(titles)}")
    return places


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
    return {k: _headings(f"columns: {k}", v) for k, v in _limited("columns", stated).items()}


def _headings(key: str, value: object) -> tuple[Heading, ...]:
    listed = _listed(key, value)
    sound = [each for each in listed if isinstance(each, str) or (type(each) is int and each > 0)]
    if not sound or len(sound) < len(listed):
        raise InputError(
            f"{key}: must be a heading, or a position from 1 (got {reprlib.repr(value)})"
        )
    return tuple(sound)


def _by_name(key: str, stated: Keys) -> Keys:
    table = stated.get(key, {})
    if not isinstance(table, dict):
        raise InputError(
            f"{key}: must be a table with an entry for each column (got {table!r:.40})"
        )
    return _limited(key, table)


def _spellings(key: str, value: object) -> set[str]:
    return {name_key(_cell(key, each)) for each in _listed(key, value)}


def _encoding(name: object) -> str | None:
    try:
        if name is not None:
            b"a\0\0\0".decode(str(name), "ignore")  # This refuses a codec that is not for text.
        return None if name is None else codecs.lookup(str(name)).name
    except (LookupError, ValueError):
        raise InputError(
            f'encoding: {name!r:.40} is not known; state one such as "gbk" or "shift_jis"'
        ) from None


def _pattern(name: str, text: object) -> Any:
    if not isinstance(text, str) or len(text) > MAX_PATTERN_CHARACTERS:
        raise InputError(
            f"pattern: {name}: must be text of at most {MAX_PATTERN_CHARACTERS} characters"
        )
    try:
        pattern = regex.compile(text)
    except regex.error as error:
        raise InputError(f"pattern: {name}: is no regular expression: {error}") from None
    if not pattern.groups:
        raise InputError(f"pattern: {name}: needs brackets around the value, as in '(\\d+)s?'")
    return pattern


def _words(name: str, table: object) -> dict[str, str]:
    words = _by_name(f"values: {name}", {f"values: {name}": table})
    return {name_key(word): _cell(f"values: {name}", each) for word, each in words.items()}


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
