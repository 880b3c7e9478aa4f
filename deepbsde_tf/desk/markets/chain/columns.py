"""A chain's columns as vendors name them, completed from the contracts' symbols."""

import re
from collections.abc import Sequence

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.limits import MAX_TABLE_ROWS
from deepbsde_tf.core.parameters import Keys, name_key

_WHEN = r"(best|close|closing|eod)?"
HEADINGS = {
    "maturity": r"(option)?(maturity|expiry|expiration|expire|exp)(date)?|exdate",
    "strike": r"strikes?(price)?|k",
    "kind": r"(option|contract)?(kind|type|right)|callput|putcall|cp(flag)?",
    "bid": rf"{_WHEN}bid(price|px|eod)?",
    "ask": rf"{_WHEN}(ask|offer)(price|px|eod)?",
    "price": r"(mark|mid|settle|settlement)(price|px)?|price",
    "symbol": r"(contract|option|occ|local)?symbol|contract(name)?|calls|puts",
    "name": r"name|asset|ticker|root|underlying(symbol)?",
    "spot": r"spot|(underlying|index|stock)(price|last|px)",
    "quoted": r"quoted|quote(date|time|datetime)|(trade|data)?date|timestamp|updated",
    "traded": r"traded|lasttrade(date|time)(e[ds]t)?",
    "size": r"contractsize|multiplier",
    "volatility": r"volatility|iv|impliedvol(atility)?",
}
OCC_SYMBOL = re.compile(r"(?:O:)?\W*([A-Z]+\d?) *(\d\d)(\d\d)(\d\d)([CP])(\d{8})")
_LONG_NAME = re.compile(r"(\S+) .*\b[CP]\d.*")  # as a terminal's "ZED 6/27 C68"
# Index options that settle at the close, by the root of those that settle at the open.
CLOSING_ROOTS = {"spx": "spxw", "ndx": "ndxp", "rut": "rutw", "djx": "djxw", "vix": "vixw"}


def column_named(heading: object) -> str | None:
    squeezed = re.sub(r"[\W_]", "", str(heading).lower())
    names = (name for name, words in HEADINGS.items() if re.fullmatch(f"{name}|{words}", squeezed))
    return next(names, None)


def long_columns(table: object) -> Keys:
    """A DataFrame, a dict of columns or a list of rows, by the names of `HEADINGS`."""
    if isinstance(table, list | tuple) and table and all(isinstance(row, dict) for row in table):
        table = {key: [row.get(key) for row in table] for key in table[0]}
    if not hasattr(table, "items"):
        raise InputError("must be a table with the columns maturity, strike, kind, bid and ask")
    named = ((column_named(heading), values) for heading, values in table.items())
    columns = {name: list(values) for name, values in named if name and np.ndim(values) == 1}
    lengths = set(map(len, columns.values()))
    if len(lengths) > 1 or max(lengths, default=0) > 2 * MAX_TABLE_ROWS:
        raise InputError(f"its columns must have one length, of up to {2 * MAX_TABLE_ROWS:,}")
    columns = completed(columns, range(1, max(lengths, default=0) + 1))
    if absent := lacking(columns):
        raise InputError(f"needs a column '{absent[0]}', with a row for each call and put")
    return columns


def completed(columns: Keys, rows: Sequence[int]) -> Keys:
    """With what the symbols say in their place, and each kind as "c" or "p"."""
    columns = dict(columns)
    for key in [key for key in ("symbol", "name") if key in columns]:
        cells = columns[key]
        matches = [OCC_SYMBOL.fullmatch(str(each).upper()) for each in cells]
        if 2 * sum(map(bool, matches)) > len(cells):
            if None in matches:
                odd = matches.index(None)
                raise InputError(
                    f"row {rows[odd]}: the symbol {cells[odd]!r:.40} is unlike the others; correct "
                    "or remove its row"
                )
            parts = [match.groups() for match in matches if match]
            columns.setdefault("maturity", [f"20{y}-{m}-{d}" for _, y, m, d, *_ in parts])
            columns.setdefault("kind", [part[4] for part in parts])
            columns.setdefault("strike", [int(part[5]) / 1000 for part in parts])
            columns["name"] = [part[0] for part in parts]  # the root tells more than a name
            break
    symbols = columns.pop("symbol", ())
    if len(set(symbols)) < len(symbols) / 2:  # it is the underlying's
        columns.setdefault("name", symbols)
    if "name" in columns:
        columns["name"] = [_LONG_NAME.sub(r"\1", str(each)) for each in columns["name"]]
    if "kind" in columns:
        kinds = [str(kind)[:1].lower() for kind in columns["kind"]]
        if (odd := next((k for k, kind in enumerate(kinds) if kind not in ("c", "p")), -1)) >= 0:
            raise InputError(
                f"row {rows[odd]}: type: {columns['kind'][odd]!r:.40} is not call or put; "
                "translate "
                'it with values = { type = { WORD = "call" } }, and state the file\'s encoding if '
                "it looks garbled"
            )
        columns["kind"] = kinds
    return columns


def lacking(columns: Keys) -> list[str]:
    spread = ("bid", "ask") if columns.keys() & {"bid", "ask"} or "price" not in columns else ()
    return [name for name in ("maturity", "strike", "kind", *spread) if not columns.get(name)]


def roots(columns: Keys) -> Array:
    """Each row's, in one spelling; empty where the table has none."""
    names = columns.get("name", [""] * len(columns["strike"]))
    spelled = {name: name_key(name).lstrip("^$.") for name in set(names)}
    return np.array([spelled[name] for name in names])


def is_adjusted(root: str) -> bool:
    """The OCC adds a digit to the root of a contract that no longer delivers 100 shares."""
    return bool(re.fullmatch(r"[a-z]+\d", root))


def of_asset(columns: Keys, name: str | None) -> Array:
    """SPXW and AMD1 are of SPX and AMD. A table of one asset is taken whatever it calls that."""
    opening = {closing: root for root, closing in CLOSING_ROOTS.items()}
    distinct, rows = np.unique(roots(columns), return_inverse=True)

    def asset(root: str) -> str:
        return root[:-1] if is_adjusted(root) and root[:-1] in distinct else opening.get(root, root)

    assets, wanted = np.array(list(map(asset, distinct))), name_key(name).lstrip("^$.")
    if len(set(assets)) == 1:
        return np.ones(len(rows), bool)
    if wanted not in {*assets, *distinct}:
        raise InputError(
            f"holds the options of {sorted(set(assets.tolist()))!r:.100}; give each asset one of "
            "those under names"
        )
    return np.asarray((assets == wanted) | (distinct == wanted))[rows]
