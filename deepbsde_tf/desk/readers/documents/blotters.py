"""A blotter: a table with a row for each trade. A bad row is named, and loses no other."""

import contextlib
import difflib
import re
import tomllib
from collections.abc import Iterator

from deepbsde_tf.core.errors import InputError, suggestion, within
from deepbsde_tf.core.parameters import Keys, Percent, key_of, name_key
from deepbsde_tf.desk.contracts import PAYOFFS, Option
from deepbsde_tf.desk.contracts.note import Note
from deepbsde_tf.desk.markets.chain.columns import OCC_SYMBOL
from deepbsde_tf.desk.readers.tabular.cells import is_blank, is_error, is_number
from deepbsde_tf.desk.readers.tabular.columns import Column, heading
from deepbsde_tf.desk.readers.tabular.headers import Headed, headed
from deepbsde_tf.desk.readers.tabular.layouts import SHARE_UNITS, Unit
from deepbsde_tf.desk.readers.tabular.sheets import Row, Sheet
from deepbsde_tf.desk.readers.tabular.tables import in_unit, is_summary
from deepbsde_tf.desk.readers.tabular.unknown_columns import is_label, pass_or_refuse
from deepbsde_tf.desk.schema.dates import CALENDAR_KEYS, date_of

_KINDS = ("note", "option", "share")
_TERMS = {*Note.model_fields, *Note.extra_keys(), *Option.model_fields, *CALENDAR_KEYS}
_TERMS |= {name for payoff in PAYOFFS.values() for name in payoff.model_fields}
_COLUMNS = {name: Column(name.replace("_", " "), "ratio") for name in sorted(_TERMS)} | {
    "id": Column(r"(trade |position |deal )?id|trade|deal|ref(erence)?|isin", "name"),
    "quantity": Column(r"quantity|qty|units|position|contracts|lots", "amount", main=True),
    "multiplier": Column(r"(contract )?mult(iplier)?|(contract|lot) size", "amount"),
    "trade_price": Column(r"(trade|traded|execution|fill) price", "amount"),
    "symbol": Column(r"(occ |option |contract )?symbol|occ", "name"),
    "side": Column(r"side|direction|buy sell|long short|b s", "word"),
    "assets": Column(r"assets?|tickers?|underlyings", "name"),
    "kind": Column(r"kind|(trade |product )?type|product", "word"),
    "file": Column(r"(trade )?file", "name"),
    "share": Column(r"share|stock", "name"),
}
_SIDES = dict.fromkeys(("buy", "b", "long", "bought"), 1)
_SIDES |= dict.fromkeys(("sell", "s", "short", "sold"), -1)
_TELLING_WORDS = {"side": set(_SIDES), "exercise": {"american", "european"}, "payoff": set(PAYOFFS)}
_WORDS = {"true": True, "yes": True, "false": False, "no": False}


def read_blotter(sheet: Sheet, assets: list[str]) -> Iterator[tuple[str, Keys, str]]:
    """For each row: its place, the keys of a [[trade]], and why it is bad, if it is."""
    with within(f"{sheet.path}: "):
        found = headed(sheet, _COLUMNS, checks_widths=False)
        needed = ["quantity"] if "symbol" in found.meanings else ["id", "quantity"]
        if missing := [name for name in needed if name not in found.meanings]:
            raise found.lacking(missing)
        keys = _keys(found)
    units = {path: _unit(found, path, place) for path, place in keys.items()}
    has_sides = ("side",) in keys and any(found.cells(keys["side",]))
    for row in found.body:
        cells = {k: row.cells[p] for k, p in keys.items() if "".join(row.cells[p : p + 1])}
        place = f"{sheet.name}, row {row.number}"
        label = {"id": cells.get(("id",), cells.get(("symbol",)))}
        if _is_total(row, cells):
            sheet.notes.append(f"Row {row.number} of {sheet.name} is a total, and no trade.")
            continue
        try:
            if has_sides and ("side",) not in cells:
                raise InputError("side: is empty, where other rows have one; write buy or sell")
            yield place, label | _trade(found, row, cells, assets, units), ""
        except InputError as error:
            yield place, label, str(error)


def _is_total(row: Row, cells: dict[tuple[str, ...], str]) -> bool:
    """Tell whether a row is named as a sum, and holds nothing but numbers that are summed."""
    others = (cell for path, cell in cells.items() if path != ("id",) and not is_summary(cell))
    has_terms = any(path[0] in ("maturity", "file", "share") for path in cells)
    return any(map(is_summary, row.cells)) and all(map(is_number, others)) and not has_terms


def _unit(found: Headed, path: tuple[str, ...], place: int) -> Unit | None:
    return found.known[path[0]].unit or ("percent" if "%" in found.header.cells[place] else None)


def _keys(found: Headed) -> dict[tuple[str, ...], int]:
    """Return the place of each key. A heading such as barrier.level names a key within a key."""
    keys: dict[tuple[str, ...], int] = {}
    titles, row, unknown = found.header.cells, found.header.number, []
    ids = [place for place, name in enumerate(found.meanings) if name == "id"]
    labels = sorted(ids, key=lambda place: "id" not in heading(titles[place]))[1:]
    for place, (title, name) in enumerate(zip(titles, found.meanings, strict=True)):
        path = tuple(map(key_of, title.split(".")))
        path = (name,) if name and len(path) == 1 else path[path[0] in _KINDS :]
        if path and path[0] in _COLUMNS and place not in labels:
            if keys.setdefault(path, place) != place:
                raise InputError(f"row {row}: the column {title!r:.60} stands twice")
        elif place not in labels and any(found.cells(place)):
            _refuse_likely_key(found, place)
            unknown.append(place)
    counts = [[str(first + k) for k in range(len(found.body))] for first in (0, 1)]
    unknown = [place for place in unknown if titles[place] or found.cells(place) not in counts]
    pass_or_refuse(found.sheet, row, found.unknown(unknown), are_terms=True)
    return keys


def _refuse_likely_key(found: Headed, place: int) -> None:
    """Refuse an unknown column whose heading or cells show which key it is."""
    title, words = found.header.cells[place], {cell.lower() for cell in found.cells(place)} - {""}
    likely = [name for name, own in _TELLING_WORDS.items() if words <= own]
    likely += difflib.get_close_matches(key_of(title), _COLUMNS, n=1, cutoff=0.8)
    if likely and not is_label(title):
        raise found.sheet.layout.doubt(
            f"row {found.header.number}: unknown column {title!r:.60}; did you mean "
            f"'{likely[0]}'? If not, list it under ignore",
            "If so, state",
            {"columns": {likely[0]: title}},
        )


def _trade(
    found: Headed,
    row: Row,
    cells: dict[tuple[str, ...], str],
    assets: list[str],
    units: dict[tuple[str, ...], Unit | None],
) -> Keys:
    found.check_width(row)
    for path, cell in cells.items():
        if is_error(cell):
            raise InputError(
                f"{'.'.join(path)}: {cell!r:.40} is a spreadsheet's error; mend its formula, or "
                "leave the cell empty"
            )
    sheet, own = found.sheet, {k[0]: v for k, v in cells.items() if k[0] not in _TERMS}
    trade: Keys = {}
    for name in ("quantity", *own.keys() & {"multiplier", "trade_price"}):
        with within(f"{name}: "):
            trade[name] = in_unit(sheet.number(own.get(name, "")), units[name,] or 1.0)
    if "side" in own:
        sign = _SIDES.get(own["side"].lower())
        if sign is None or (trade["quantity"] < 0 < sign):
            raise InputError("side: must be buy or sell, beside a quantity that has no sign")
        trade["quantity"] = sign * abs(trade["quantity"])
    terms: Keys = {}
    for path, cell in cells.items():
        if path[0] in _TERMS and not is_blank(cell):
            with within(f"{'.'.join(path)}: "):
                _put(terms, path, _value(sheet, cell, units[path]))
    is_bare = not (terms.keys() - {"exercise"} or own.keys() & {"file", "share"})
    symbol = own.get("symbol", own.get("id", "") if is_bare else "")
    is_listed = bool(OCC_SYMBOL.fullmatch(symbol.upper()))
    if "symbol" in own and not is_listed:  # It is that of a share.
        own.setdefault("share" if is_bare else "assets", symbol)
    if "assets" in own:
        whole = name_key(own["assets"]) in map(name_key, assets)
        trade["assets"] = [own["assets"]] if whole else _names(own["assets"], assets)
    if is_listed:
        return trade | {"symbol": symbol, "option": _with_payoff(own, terms)}
    return trade | _what(own, _with_payoff(own, terms), trade, sheet)


def _with_payoff(own: Keys, terms: Keys) -> Keys:
    """Return the terms with the payoff that the row's `kind` names, if it names one."""
    kind = key_of(own.get("kind", "")).replace("_", "-")
    if kind not in PAYOFFS:
        return terms
    if key_of(terms.get("payoff", kind)) != key_of(kind):
        raise InputError(f"payoff: is {terms['payoff']!r:.40}, but the type is {kind}; keep one")
    own["kind"] = "option"
    return {"payoff": kind} | terms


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


def _value(sheet: Sheet, cell: str, unit: Unit | None) -> object:
    """As a trade file would have it. Semicolons part the entries of a list."""
    if cell[0] in "[{":
        with contextlib.suppress(tomllib.TOMLDecodeError, RecursionError):
            return tomllib.loads(f"value = {cell}")["value"]
        raise InputError(
            f'{cell!r:.40} is not a list or a table; write it as [1, 2] or {{ a = "b" }}'
        )
    if len(parts := re.split(r"\s*[;|]\s*", cell)) > 1:
        return [_value(sheet, part, unit) for part in parts if part]
    if not is_number(cell):
        return date_of(cell) or _WORDS.get(cell.lower(), cell)
    number = sheet.number(cell) if "%" in cell else in_unit(sheet.number(cell), unit or 1.0)
    if unit in SHARE_UNITS or "%" in cell:
        return Percent(number).written()
    return int(number) if number.is_integer() else number
