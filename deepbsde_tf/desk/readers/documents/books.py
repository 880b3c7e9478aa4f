"""Books: one market, and trades that name their assets. A bad trade spoils no other."""

import contextlib
import os
import reprlib
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Annotated

from pydantic import Field

from deepbsde_tf.core.errors import InputError, suggestion, within
from deepbsde_tf.core.limits import MAX_ID_LENGTH, MAX_MULTIPLIER, MAX_QUANTITY, MAX_TRADES
from deepbsde_tf.core.parameters import Keys, Real, key_of, name_key, validated
from deepbsde_tf.core.text import path_in, read_document, section
from deepbsde_tf.desk.contracts.contract import TermSheet
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.markets import LiborMarket, Market
from deepbsde_tf.desk.readers.documents.blotters import read_blotter
from deepbsde_tf.desk.readers.documents.symbols import with_symbol_read
from deepbsde_tf.desk.readers.documents.trades import (
    TERMS,
    TOP_KEYS,
    conventions_in,
    date_order,
    read_market,
    read_terms,
)
from deepbsde_tf.desk.readers.market_data.market_tables import MarketTables
from deepbsde_tf.desk.readers.tabular.layouts import is_table
from deepbsde_tf.desk.readers.tabular.remedies import Read, tried
from deepbsde_tf.desk.readers.tabular.sheets import Sheet
from deepbsde_tf.desk.schema.dates import CALENDAR_KEYS, Calendar, date_of
from deepbsde_tf.desk.schema.doubts import doubts_in, refuse
from deepbsde_tf.desk.schema.stated import Dated
from deepbsde_tf.training.settings import Settings

_TERMS = (*TERMS, "file", "share")
_TRADE_KEYS = ("id", "quantity", "multiplier", "trade_price", "assets", *_TERMS)
_KEPT_MARKETS = 64
Quantity = Annotated[Real, Field(ge=-MAX_QUANTITY, le=MAX_QUANTITY)]
TradePrice = Quantity
Multiplier = Annotated[Real, Field(gt=0, le=MAX_MULTIPLIER)]


class Expired(Exception):
    """An option's last day has passed. The message says when."""


@dataclass
class Position:
    """One trade of a book. Its terms are read when its turn comes."""

    id: str
    quantity: float = 1.0  # Of contracts.
    multiplier: float = 1.0  # The units in each.
    keys: Keys = field(default_factory=dict)
    error: str = ""
    place: str = ""  # in a blotter
    folder: Path | None = None  # of the tables that it names, if that is not the book's
    trade_price: float | None = None  # What a unit cost, on a day when the quantity changed.

    @property
    def units(self) -> float:
        return self.quantity * self.multiplier

    def failure(self, cause: object) -> str:
        return f"{self.place}: {cause}" if self.place else str(cause)


@dataclass(eq=False)
class StatedBook:
    market: Market
    positions: list[Position]
    settings: Settings
    conventions: Keys  # of every trade that states none of its own
    folder: Path = Path()  # of the files that trades name
    order: str | None = None  # of days and months in their tables
    notes: list[str] = field(default_factory=list)
    _parts: dict[tuple[int, ...], Market] = field(default_factory=dict, init=False)

    @property
    def today(self) -> date | None:
        return Calendar(**self.conventions).today

    @property
    def names(self) -> list[str]:
        """Of the assets; their places, from 1, if they have none."""
        numbers = range(1, self.market.asset_count() + 1)
        return list(map(str, self.market.asset_names() or numbers))

    def places(self, assets: object) -> tuple[int, ...]:
        """Where a trade's assets stand in the market."""
        if assets is None:
            return tuple(range(len(self.names)))
        assets = [assets] if isinstance(assets, str | int) else assets
        if (
            not isinstance(assets, Iterable)
            or isinstance(assets, dict)
            or not (names := list(assets))
        ):
            raise InputError(f"must list one name or more (got {reprlib.repr(assets)})")
        known, places = {name_key(name): place for place, name in enumerate(self.names)}, []
        for name in names:
            if name_key(name) not in known:
                raise InputError(
                    f"the market has no asset {name!r:.60}; "
                    f"{suggestion(str(name), self.names):.200}"
                )
            if known[name_key(name)] in places:
                raise InputError(f"{name!r:.60} stands twice")
            places.append(known[name_key(name)])
        return tuple(places)

    def read_table(
        self, key: str, value: object, read: Callable[[Sheet], Read], folder: Path = Path()
    ) -> Read:
        """Read the table that a path or a layout names, relative to `folder`."""
        tables = MarketTables({}, folder, Calendar(**self.conventions), self.notes, self.order)
        if isinstance(value, dict) and isinstance(value.get("table"), os.PathLike):
            value = value | {"table": os.fspath(value["table"])}
        stated = {key: os.fspath(value) if isinstance(value, os.PathLike) else value}
        others = ["splits"] if key == "var" else []
        return tried(lambda keys: read(tables.sheet(key, keys[key], others)), stated)

    def share(self, position: Position) -> int:
        """Where a share stands in the market."""
        name = position.keys["share"]
        with within("share: "):
            if isinstance(self.market, LiborMarket) or not isinstance(name, str | int):
                raise InputError(f"must name one of the market's shares (got {name!r:.60})")
            (place,) = self.places(name)
            if "assets" in position.keys and self.places(position.keys["assets"]) != (place,):
                raise InputError("names the asset; leave assets out")
            if getattr(self.market, "quantos", [None] * (place + 1))[place]:
                raise InputError(f"{name!r:.60} is in another currency, and no spot rate is known")
        return place

    def resolve(
        self, position: Position, notes: list[str]
    ) -> tuple[ResolvedTrade, tuple[int, ...]]:
        """The trade in the market of its own assets, and where those stand in the book's."""
        keys, conventions, order = position.keys, self.conventions, self.order
        folder = position.folder or self.folder
        if "file" in keys:
            with within("file: "):
                path = path_in(
                    self.folder,
                    str(keys["file"]) if isinstance(keys["file"], Path) else keys["file"],
                )
            with within(f"file: {path}: "):
                inside, own, order = self._terms_in(path, notes)
                stated = inside.pop("market")
                if "assets" not in keys:
                    inside["assets"] = self._assets_in(stated, path.parent, order)
            keys, folder, conventions = inside | keys, path.parent, conventions | own
        with within("assets: "):
            places = self.places(keys.get("assets"))
            market = self.market_of(places)
        kind = next(name for name in TERMS if name in keys)
        with within(f"{kind}: "):
            terms = keys[kind]
            if not isinstance(terms, TermSheet):
                terms = section(terms)
                conventions = conventions | conventions_in([terms])
                calendar = Calendar(**conventions)
                if kind == "option":
                    _check_not_expired(terms, conventions)
                tables = MarketTables({}, folder, calendar, notes, order)
                terms = read_terms(kind, terms | conventions, tables, market)
            day = getattr(terms, "valuation_date", None)
            if None not in (day, self.today) and day != self.today:
                raise InputError(f"valuation_date: is {day} here, and {self.today} in the book")
            trade = ResolvedTrade(market, terms)
            refuse(trade.doubts_of_terms())
            return trade, places

    def market_of(self, places: tuple[int, ...]) -> Market:
        if places not in self._parts:
            if len(self._parts) >= _KEPT_MARKETS:
                del self._parts[next(iter(self._parts))]
            self._parts[places] = self.market.of_assets(list(places))
        return self._parts[places]

    def _terms_in(self, path: Path, notes: list[str]) -> tuple[Keys, Keys, str | None]:
        """Of a trade file: its terms and its market, its conventions, its date order."""
        document = section(read_document(path), TOP_KEYS)
        tables = {k: section(document[k]) for k in ("market", *TERMS) if k in document}
        own, market = conventions_in([document, *tables.values()]), tables.pop("market", {})
        if len(tables) != 1:
            raise InputError("[option], [note] or [script] is required, and only one of them")
        day = date_of(own.pop("valuation_date", None))
        unused = {"[market]": market, "[solver]": document.get("solver")}
        unused["valuation_date"] = day not in (None, self.today)
        if names := [name for name, given in unused.items() if given]:
            notes.append(f"The book's own stand in for the {' and '.join(names)} of {path.name}.")
        own |= {"valuation_date": day} if day and self.today is None else {}
        return tables | {"market": market}, own, date_order(document) or self.order

    def _assets_in(self, market: Keys, folder: Path, order: str | None) -> list[str] | None:
        """Those of a trade file's [market]; None for all of the book's."""
        fix = f"; give the trade assets = [...], from {self.names!r:.200}"
        with within("[market] ", fix):
            tables = MarketTables(market, folder, Calendar(**self.conventions), [], order)
            names, count = tables.stated_assets()
            if "names" in market or (names and (len(self.names) > 1 or count != 1)):
                return names
            if count not in (None, len(self.names)):
                raise InputError(
                    f"has {count} asset(s) without names, and the book {len(self.names)}"
                )
        return None


def _check_not_expired(terms: Keys, conventions: Keys) -> None:
    calendar, maturity = Calendar(**conventions), terms.get("maturity")
    with contextlib.suppress(InputError):  # the option itself names what is wrong
        if "start" in terms:
            calendar.begin(terms["start"])
        day, years = calendar.day("maturity", maturity), calendar.time("maturity", maturity)
        if years < 0 and (day is not None or years > calendar.start):
            when = f"on {day}" if day else f"{-years:.3g} years ago"
            raise Expired(f"The option expired {when}. What it paid is not in the price.")


def read_book(path: Path) -> StatedBook:
    notes: list[str] = []
    document = read_document(path)
    if document.keys() & set(TERMS):
        raise InputError("is one trade; run it with `deepbsde price`, or list it under [[trade]]")
    document = section(
        document, ["market", "trade", "trades", "solver", "date_order", *CALENDAR_KEYS]
    )
    if "market" not in document:
        raise InputError("[market] is required")
    with within("[solver] "):
        settings = Settings(**section(document.get("solver", {})))
    with within("[market] "):
        fields = section(document["market"])
    conventions, order = conventions_in([document, fields]), date_order(document)
    market, tables = read_market(fields, path.parent, conventions, notes, order)
    if tables.weights is not None:
        notes.append("The table's weights were ignored: in a book, each trade states its own.")
    book = StatedBook(market, [], settings, conventions, path.parent, order, notes)
    listed = _listed(document.get("trade", []), "[[trade]]", book)
    rows = _blotter(book, document["trades"]) if "trades" in document else []
    book.positions = _checked(listed + rows, "[[trade]]")
    return book


def is_book(path: Path) -> bool:
    return bool(set(map(key_of, read_document(path))) & {"trade", "trades"})


def _blotter(book: StatedBook, table: object) -> list[Position]:
    def read(sheet: Sheet) -> list[Position]:
        positions = []
        for place, keys, error in read_blotter(sheet, book.names):
            if "file" in keys:
                keys["file"] = keys["file"].absolute()
            position = _position(keys, place, book)
            position.error, position.place = error or position.error, place
            position.folder = sheet.path.parent
            positions.append(position)
        return positions

    with within("trades: "):
        return book.read_table("trades", table, read, book.folder)


def stated_book(market: object, trades: object, settings: Settings) -> StatedBook:
    """From Python. The day is the market's, or else that of the first trade that has one."""
    if not isinstance(market, Market):
        raise InputError(f"market: must be a market such as BlackScholes (got {market!r:.60})")
    refuse(doubts_in(market.caveats(), market))
    blotter = isinstance(trades, str | Path) or is_table(trades)
    stated = market.stated() if isinstance(market, Dated) else {}
    conventions = {key: stated[key] for key in CALENDAR_KEYS if key in stated}
    book = StatedBook(market, [], settings, conventions)
    positions = [] if blotter else _listed(trades, "trades", book)
    for terms in (value for position in positions for value in position.keys.values()):
        if isinstance(terms, Dated) and terms.valuation_date:
            conventions.setdefault("valuation_date", terms.valuation_date)
    book.positions = _checked(_blotter(book, trades) if blotter else positions, "trades")
    return book


def _listed(trades: object, name: str, book: StatedBook) -> list[Position]:
    if not isinstance(trades, Iterable) or isinstance(trades, str | dict):
        raise InputError(f"{name}: must be a list of tables, each with an id and its terms")
    return [_position(entry, f"trade {place}", book) for place, entry in enumerate(trades, start=1)]


def _checked(positions: list[Position], name: str) -> list[Position]:
    if not 0 < len(positions) <= MAX_TRADES:
        raise InputError(f"{name}: a book has 1 to {MAX_TRADES:,} trades, not {len(positions):,}")
    uses = Counter(position.id for position in positions)
    for position in positions:
        if uses[position.id] > 1:
            position.error = (
                f"id: {position.id!r} stands {uses[position.id]} times; give each trade its own"
            )
    return positions


def _position(entry: object, place: str, book: StatedBook) -> Position:
    position = Position(place)
    try:
        keys = section(entry)
        label = keys.get("id", keys.get("symbol"))
        if isinstance(label, bool) or not isinstance(label, str | int) or not str(label).strip():
            raise InputError("id: is required, as text or a whole number")
        if len(str(label)) > MAX_ID_LENGTH:
            raise InputError(f"id: is longer than the limit of {MAX_ID_LENGTH} characters")
        position.id = str(label).strip()
        keys = with_symbol_read(keys, book.names)
        with within("quantity: "):
            position.quantity = float(validated(Quantity, keys.get("quantity", 1)))
        with within("multiplier: "):
            position.multiplier = float(validated(Multiplier, keys.get("multiplier", 1)))
        if keys.get("trade_price") is not None:
            with within("trade_price: "):
                position.trade_price = float(validated(TradePrice, keys["trade_price"]))
        position.keys = section(keys, _TRADE_KEYS)
        if len(position.keys.keys() & set(_TERMS)) != 1:
            raise InputError(
                "note, option, script, file, share or symbol: one of them is required, and only one"
            )
    except InputError as error:
        position.error = str(error)
    return position
