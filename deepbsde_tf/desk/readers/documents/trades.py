"""Trade files."""

from pathlib import Path

from deepbsde_tf.core.errors import InputError, choose, within
from deepbsde_tf.core.parameters import Keys, key_of
from deepbsde_tf.core.text import read_document, section
from deepbsde_tf.desk.contracts import PAYOFFS, Option
from deepbsde_tf.desk.contracts.contract import TermSheet
from deepbsde_tf.desk.contracts.note import Note
from deepbsde_tf.desk.contracts.note_checks import refuse_prices_as_levels
from deepbsde_tf.desk.contracts.payoffs import Payoff
from deepbsde_tf.desk.contracts.scripts.script import Script
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.markets import MARKETS, Market
from deepbsde_tf.desk.readers.documents.term_tables import load_term_tables
from deepbsde_tf.desk.readers.market_data.market_tables import MarketTables, file_keys
from deepbsde_tf.desk.readers.tabular.day_order import DATE_ORDERS
from deepbsde_tf.desk.readers.tabular.remedies import tried
from deepbsde_tf.desk.schema.dates import CALENDAR_KEYS, Calendar
from deepbsde_tf.desk.schema.doubts import doubts_in, refuse
from deepbsde_tf.store.jobs import Job
from deepbsde_tf.training.settings import Settings

TERMS = ("option", "note", "script")  # the tables of which a trade has one
_TABLES = ("market", *TERMS, "solver")
TOP_KEYS = (*_TABLES, *CALENDAR_KEYS, "date_order")
_COUPONS = {"coupon", "coupon_amount"}  # a note has one of them
_OPTION_KEYS = (*(name for name in Option.model_fields if name != "payoff"), *CALENDAR_KEYS)


def read_trade(path: Path, terms: TermSheet | None = None, unknown: Keys | None = None) -> Job:
    """Read and validate a trade file with its tables; `terms` stand in if it has a market alone.

    `unknown` holds a value for each key of a note that the file may leave out.
    """
    notes: list[str] = []
    document = read_document(path)
    if "eqn_config" in document:
        raise InputError("is an equation file; run it with `deepbsde solve`")
    if document.keys() & {"trade", "trades"}:
        raise InputError("is a book of trades; run it with `deepbsde book`")
    comment, document = document.get("_comment"), section(document, TOP_KEYS)
    tables = {}
    for name in document.keys() & set(_TABLES):
        with within(f"[{name}] "):
            tables[name] = section(document[name])
    contracts = [name for name in TERMS if name in tables]
    if "market" not in tables:
        raise InputError("[market] is required")
    if len(contracts) > 1 or not (contracts or terms):
        raise InputError("[option], [note] or [script] is required, and only one of them")
    conventions = conventions_in([document, *(tables[name] for name in ["market", *contracts])])
    market, loaded = read_market(
        tables["market"], path.parent, conventions, notes, date_order(document)
    )
    with within(f"[{[*contracts, 'option'][0]}] "):
        if contracts:
            _add_weights(tables, loaded.weights, notes)
            terms = read_terms(
                contracts[0], tables[contracts[0]] | conventions, loaded, market, unknown
            )
        assert terms is not None
        problem = ResolvedTrade(market, terms)
    with within("[solver] "):
        return Job(problem, Settings(**tables.get("solver", {})), notes, comment=comment)


def date_order(document: Keys) -> str | None:
    order = document.get("date_order")
    return order and choose("date_order", order, {each: each for each in DATE_ORDERS})


def read_market(
    fields: Keys, folder: Path, conventions: Keys, notes: list[str], order: str | None
) -> tuple[Market, MarketTables]:
    """A file's [market], and what read its tables."""
    with within("[market] "):
        usual = "local-volatility" if "chain" in fields else "black-scholes"
        kind = choose("model", fields.setdefault("model", usual), MARKETS)
        section(fields, ["model", *kind.model_fields, *kind.extra_keys(), *file_keys(kind)])

        def read(keys: Keys) -> tuple[Market, MarketTables]:
            loaded = MarketTables(keys, folder, Calendar(**conventions), notes, order)
            loaded.load(kind)
            market = build_market(loaded.fields | conventions)
            refuse(doubts_in(market.caveats(), market))
            return market, loaded

        return tried(read, fields)


def read_terms(
    kind: str, keys: Keys, tables: MarketTables, market: Market, unknown: Keys | None = None
) -> TermSheet:
    """A file's "option", "note" or "script", with the tables that it names."""
    keys = tried(lambda stated: load_term_tables(stated, tables, market), keys)
    if kind == "note":
        if unknown and not (keys.keys() & _COUPONS and unknown.keys() & _COUPONS):
            keys = unknown | keys
        refuse_prices_as_levels({"initial": market.x0[: market.asset_count()]} | keys)
    return build_terms({kind: keys})


def conventions_in(tables: list[Keys]) -> Keys:
    """The valuation date and its like, which may stand at the top or in any one table."""
    found: Keys = {}
    for table in tables:
        for key in table.keys() & set(CALENDAR_KEYS):
            if key in found:
                raise InputError(f"{key}: stands twice")
            found[key] = table.pop(key)
    Calendar(**found)
    return found


def build_market(fields: Keys) -> Market:
    fields = dict(fields)
    market: Market = choose("model", fields.pop("model", "black-scholes"), MARKETS)(**fields)
    return market


def build_terms(tables: Keys, payoff: Payoff | None = None) -> TermSheet:
    """The one of `TERMS` among `tables`; `payoff` takes the place of a built-in one."""
    if "note" in tables:
        return Note(**tables["note"])
    if "script" in tables:
        return Script(**tables["script"])
    fields = tables["option"]
    if payoff is None:
        kind = choose("payoff", fields.get("payoff"), PAYOFFS)
        if "weights" in fields and "weights" not in kind.model_fields:
            raise InputError("weights: only basket payoffs take them")
        fields = section(fields, ["payoff", *kind.model_fields, *_OPTION_KEYS])
        payoff = kind(**{name: fields[name] for name in kind.model_fields if name in fields})
    return Option(payoff, **{name: fields[name] for name in _OPTION_KEYS if name in fields})


def _add_weights(tables: Keys, weights: list[float] | None, notes: list[str]) -> None:
    if weights is None:
        return
    option = tables.get("option", {})
    if key_of(tables.get("note", {}).get("underlying")) == "basket":
        option = tables["note"]
    if "weights" in option:
        raise InputError("weights: are given both here and in the asset table")
    if option and (
        "note" in tables
        or "weights" in choose("payoff", option.get("payoff"), PAYOFFS).model_fields
    ):
        option["weights"] = weights
    else:
        notes.append("The table's weights were ignored: only a basket takes them.")
