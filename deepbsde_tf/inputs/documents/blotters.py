"""A blotter: a table with a row for each trade. A bad row is named, and loses no other."""

import contextlib
import difflib
import re
import tomllib
from collections.abc import Iterator

from deepbsde_tf.errors import InputError, suggestion, within
from deepbsde_tf.inputs.tabular.cells import is_blank, is_number
from deepbsde_tf.inputs.tabular.columns import Column
from deepbsde_tf.inputs.tabular.headers import Headed, headed
from deepbsde_tf.inputs.tabular.sheets import Row, Sheet
from deepbsde_tf.inputs.tabular.tables import in_unit
from deepbsde_tf.options import PAYOFFS, Option
from deepbsde_tf.options.note import Note
from deepbsde_tf.schema.dates import CALENDAR_KEYS, date_of
from deepbsde_tf.schema.parameters import Keys, Percent, key_of, name_key

_KINDS = ("note", "option", "share")
_TERMS = {*Note.model_fields, *Note.extra_keys(), *Option.model_fields, *CALENDAR_KEYS}
_TERMS |= {name for payoff in PAYOFFS.values() for name in payoff.model_fields}
_COLUMNS = {name: Column(name.replace("_", " "), "word") for name in sorted(_TERMS)} | {
    "id": Column(r"(trade |position |deal )?id|trade|deal|ref(erence)?|isin", "name"),
    "quantity": Column(r"quantity|qty|units|position|contracts|lots", "amount"),
    "side": Column(r"side|direction|buy sell|long short|b s", "word"),
    "assets": Column(r"assets?|tickers?|underlyings", "name"),
    "kind": Column(r"kind|(trade |product )?type|product", "word"),
    "file": Column(r"(trade )?file", "name"),
    "share": Column(r"share|stock", "name"),
}
_SIDES = dict.fromkeys(("buy", "b", "long", "bought"), 1)
_SIDES |= dict.fromkeys(("sell", "s", "short", "sold"), -1)
_WORDS = {"true": True, "yes": True, "false": False, "no": False}


def read_blotter(sheet: Sheet, assets: list[str]) -> Iterator[tuple[str, Keys, str]]:
    """For each row: its place, the keys of a [[trade]], and why it is bad, if it is."""
    with within(f"{sheet.path}: "):
        found = headed(sheet, _COLUMNS, checks_widths=False)
        if missing := [name for name in ("id", "quantity") if name not in found.meanings]:
            raise found.lacking(missing)
        with within(f"row {found.header.number}: "):
            keys = _keys(found)
    percents = {key for key, place in keys.items() if "%" in found.header.cells[place]}
    for row in found.body:
        cells = {k: row.cells[p] for k, p in keys.items() if "".join(row.cells[p : p + 1])}
        place, label = f"{sheet.name}, row {row.number}", {"id": cells.get(("id",))}
        try:
            yield place, label | _trade(found, row, cells, assets, percents), ""
        except InputError as error:
            yield place, label, str(error)


def _keys(found: Headed) -> dict[tuple[str, ...], int]:
    """The place of each key. A heading such as barrier.level names a key within a key."""
    keys: dict[tuple[str, ...], int] = {}
    for place, (title, name) in enumerate(zip(found.header.cells, found.meanings, strict=True)):
        path = tuple(map(key_of, title.split(".")))
        path = (name,) if name and len(path) == 1 else path[path[0] in _KINDS :]
        if path and path[0] in _COLUMNS:
            if keys.setdefault(path, place) != place:
                raise InputError(f"the column {title!r:.60} stands twice")
        elif close := difflib.get_close_matches(key_of(title), _COLUMNS, n=1, cutoff=0.8):
            raise InputError(
                f"unknown column {title!r:.60}; did you mean '{close[0]}'? If not, remove it"
            )
        elif any(found.cells(place)):
            found.sheet.notes.append(
                f"The column {title or place + 1!r:.60} of {found.sheet.name} was ignored."
            )
    return keys


def _trade(
    found: Headed,
    row: Row,
    cells: dict[tuple[str, ...], str],
    assets: list[str],
    percents: set[tuple[str, ...]],
) -> Keys:
    found.check_width(row)
    sheet, own = found.sheet, {k[0]: v for k, v in cells.items() if k[0] not in _TERMS}
    with within("quantity: "):
        trade: Keys = {"quantity": sheet.number(own.get("quantity", ""))}
    if "side" in own:
        if own["side"].lower() not in _SIDES or trade["quantity"] < 0:
            raise InputError("side: must be buy or sell, beside a quantity that has no sign")
        trade["quantity"] *= _SIDES[own["side"].lower()]
    if "assets" in own:
        whole = name_key(own["assets"]) in map(name_key, assets)
        trade["assets"] = [own["assets"]] if whole else _names(own["assets"], assets)
    terms: Keys = {}
    for path, cell in cells.items():
        if path[0] in _TERMS and not is_blank(cell):
            with within(f"{'.'.join(path)}: "):
                _put(terms, path, _value(sheet, cell, path in percents))
    return trade | _what(own, terms, trade, sheet)


def _names(cell: str, assets: list[str]) -> list[str]:
    """Split at the first mark that gives names of the market."""
    known, cell = set(map(name_key, assets)), cell.strip("[]")
    ways = [
        [name.strip(" \"'") for name in re.split(mark, cell)]
        for mark in (r"[;|]", ",", "/", r"\s+")
    ]
    return next((way for way in ways if known >= set(map(name_key, way))), max(ways[:2], key=len))


def _what(own: Keys, terms: Keys, trade: Keys, sheet: Sheet) -> Keys:
    """A file, a share, an option if there is a payoff, or else a note."""
    kind = key_of(own.get("kind", "")).replace("_", "-")
    if kind in PAYOFFS:
        kind, terms = "option", {"payoff": kind} | terms
    if kind == "share" and "share" not in own and len(trade.get("assets", ())) == 1:
        own["share"] = trade["assets"][0]
    if sources := own.keys() & {"file", "share"}:
        if terms or len(sources) > 1:
            others = [*sources, *terms]
            raise InputError(f"{others[0]}: stands for the whole trade; leave {others[1]} empty")
        return (
            {"file": sheet.path.parent / own["file"]} if "file" in own else {"share": own["share"]}
        )
    if kind not in ("", "note", "option"):
        raise InputError(f"kind: {own['kind']!r:.40} is not known; {suggestion(kind, _KINDS)}")
    if not terms:
        raise InputError("has no file, no share and no terms; give it one of them")
    return {kind or ("option" if "payoff" in terms else "note"): terms}


def _put(terms: Keys, path: tuple[str, ...], value: object) -> None:
    for key in path[:-1]:
        terms = terms.setdefault(key, {})
        if not isinstance(terms, dict):
            break
    if not isinstance(terms, dict) or path[-1] in terms:
        raise InputError("is given both as a whole and by its parts; keep one")
    terms[path[-1]] = value


def _value(sheet: Sheet, cell: str, in_percent: bool) -> object:
    """As a trade file would have it. Semicolons part the entries of a list."""
    if cell[0] in "[{":
        with contextlib.suppress(tomllib.TOMLDecodeError, RecursionError):
            return tomllib.loads(f"value = {cell}")["value"]
        raise InputError(
            f'{cell!r:.40} is not a list or a table; write it as [1, 2] or {{ a = "b" }}'
        )
    if len(parts := re.split(r"\s*[;|]\s*", cell)) > 1:
        return [_value(sheet, part, in_percent) for part in parts if part]
    if not is_number(cell):
        return date_of(cell) or _WORDS.get(cell.lower(), cell)
    number = sheet.number(cell)
    if in_percent or "%" in cell:
        return Percent(number if "%" in cell else in_unit(number, "percent")).written()
    return int(number) if number.is_integer() else number
