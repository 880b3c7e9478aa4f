"""The one place where a user's file is opened and decoded."""

import json
import re
import reprlib
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from deepbsde_tf.core.backend import lazy
from deepbsde_tf.core.errors import InputError, check_keys
from deepbsde_tf.core.limits import MAX_FILE_BYTES, MAX_NESTING
from deepbsde_tf.core.parameters import Keys, key_of

bs4 = lazy("bs4")
_LONG_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]{0,99}"|'[^'\n]{0,99}')[ \t]*+){64}""")
_TOO_DEEP = f"has keys or lists nested more than {MAX_NESTING} deep; a trade needs four at most"


def read_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise InputError("is not a file" if path.exists() else "no such file")
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"is larger than the limit of {MAX_FILE_BYTES // 2**20} MB")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None


def read_text(path: Path, encoding: str | None = None) -> str:
    """Return the text of a file in Unicode, Windows-1252 or a stated `encoding`.

    Its lines end in a line feed alone.
    """
    data = read_bytes(path)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("is not text; save a table as CSV, or as a workbook that ends in .xlsx")
    encodings = [encoding] if encoding else [json.detect_encoding(data), "windows-1252"]
    decoded = bs4.UnicodeDammit(data, encodings)
    text = decoded.unicode_markup or ""
    if encoding and data and decoded.original_encoding != encoding:
        raise InputError(f"encoding: the file is not in {encoding}; state the one that it has")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"is not a text file: line {line} has a NUL character")
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def read_document(path: Path) -> Keys:
    """A TOML or JSON file as a dictionary. Neither format can run code."""
    text = read_text(path).replace("\xa0", " ")
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    if not is_json and _LONG_KEY.search(text):  # the parser's time grows with its square
        raise InputError(_TOO_DEEP)
    try:
        document = json.loads(text, object_pairs_hook=_unique) if is_json else tomllib.loads(text)
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError as error:
        kind = "JSON" if is_json else "TOML"
        raise InputError(
            f"is not valid {kind}: {error}{_likely_cause(text, error, is_json)}"
        ) from None
    if not isinstance(document, dict):
        raise InputError("must hold one object of keys and values")
    level: list[Any] = [document]
    for _ in range(MAX_NESTING):
        inner = (part.values() if isinstance(part, dict) else part for part in level)
        level = [value for values in inner for value in values if isinstance(value, dict | list)]
    if level:
        raise InputError(_TOO_DEEP)
    return document


def _likely_cause(text: str, error: Exception, is_json: bool) -> str:
    """What people usually did to the line that a parser stopped at."""
    place = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1][:1000] if place else ""
    causes = {
        r'"[^"]*\\': "in a Windows path, write / for each backslash",
        r"[\u201c\u201d\u2018\u2019]": "replace the curly quotes by straight ones",
        r"=\s*[\d.]+\s*%": 'put a percentage in quotes, as "20%"',
        r"=\s*\d+,\d": "write a decimal point, not a comma",
        r"=\s*(?!true|false)(\d*[A-Za-z]|\d+/)": "put words, tenors and paths in quotes",
    }
    if is_json:
        causes = {
            r"//|/\*|(^|[,{]) *#": 'JSON has no comments; use a "_comment" key, or TOML'
        } | causes
    return next((f"; {cause}" for sign, cause in causes.items() if re.search(sign, line)), "")


def _unique(pairs: Iterable[tuple[str, Any]]) -> Keys:
    table: Keys = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"{key}: stands twice")
        table[key] = value
    return table


def section(table: Any, known: Iterable[str] | None = None) -> Keys:
    """A table with its keys in one spelling, less any `_comment` and any null."""
    if not isinstance(table, dict):
        raise InputError(f"must be a table of keys and values (got {reprlib.repr(table)})")
    spelled = ((key_of(key), v) for key, v in table.items())
    fields = _unique((key, value) for key, value in spelled if key != "_comment")
    if known is not None:
        check_keys(fields, list(known))
    return {key: value for key, value in fields.items() if value is not None}


def path_in(folder: Path, name: object) -> Path:
    if not isinstance(name, str):
        raise InputError(f"must be the path of a table (got {reprlib.repr(name)})")
    if re.search(r"[\x00-\x1f]", name.strip(" ")):
        raise InputError(
            f"the path {name!r:.80} has a control character; write / for each backslash"
        )
    return folder / name.strip().replace("\\", "/")
