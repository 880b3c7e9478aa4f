"""The one place where a user's file is opened and decoded."""

import codecs
import json
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from deepbsde_tf.errors import InputError, check_keys, suggestion
from deepbsde_tf.limits import MAX_FILE_BYTES, MAX_TRADE_FILE_BYTES

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_text(path: Path, notes: list[str], limit: int = MAX_FILE_BYTES) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252, with plain line ends."""
    try:
        if not path.is_file():
            raise InputError("is not a file" if path.exists() else "no such file")
        if path.stat().st_size > limit:
            raise InputError(f"is larger than the limit of {limit // 2**20} MB")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("is a workbook or an archive; save it as CSV")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and 4 * data[:200].count(0) > len(data[:200]):
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"is not valid {encoding} text") from None
        # Digits are the same in every code page, so a wrong guess can only misspell a name.
        text = data.decode("cp1252", errors="replace")
        notes.append(f"{path.name} is not UTF-8, and was read as Windows-1252.")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"is not a text file: line {line} has a NUL character")
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def read_document(path: Path, notes: list[str]) -> dict[str, Any]:
    """A TOML or JSON file as a dictionary. Neither format can run code."""
    text = read_text(path, notes, MAX_TRADE_FILE_BYTES).replace("\xa0", " ")
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    try:
        document = json.loads(text, object_pairs_hook=_unique) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"is not valid {'JSON' if is_json else 'TOML'}: {error}") from None
    if not isinstance(document, dict):
        raise InputError("must hold one object of keys and values")
    return document


def _unique(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"{key}: stands twice")
        table[key] = value
    return table


def section(table: Any, known: Iterable[str] | None = None) -> dict[str, Any]:
    """A table with its keys in one spelling, less any `_comment` and any null."""
    if not isinstance(table, dict):
        raise InputError(f"must be a table of keys and values (got {table!r:.40})")
    spelled = ((re.sub(r"[-\s]+", "_", key.strip().lower()), v) for key, v in table.items())
    fields = _unique((key, value) for key, value in spelled if key != "_comment")
    if known is not None:
        check_keys(fields, list(known))
    return {key: value for key, value in fields.items() if value is not None}


def choose(field: str, name: Any, choices: dict[str, Any]) -> Any:
    """The choice that `name` spells, whatever its case and separators."""
    if name is None:
        raise InputError(f"{field}: is required; choose from {', '.join(choices)}")
    for known, choice in choices.items():
        if re.sub(r"[-_\s]", "", str(name)).lower() == known.replace("-", "").lower():
            return choice
    raise InputError(f"{field}: unknown name {name!r:.60}; {suggestion(str(name), choices)}")
