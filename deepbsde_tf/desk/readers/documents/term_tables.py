"""The paths in a [note] or an [option], replaced by what their tables hold."""

import numpy as np

from deepbsde_tf.core.errors import InputError, within
from deepbsde_tf.core.parameters import Keys
from deepbsde_tf.desk.markets.market import Market
from deepbsde_tf.desk.readers.market_data.history import read_history
from deepbsde_tf.desk.readers.market_data.market_tables import MarketTables, names_a_table
from deepbsde_tf.desk.readers.tabular import columns
from deepbsde_tf.desk.readers.tabular.sheets import Sheet
from deepbsde_tf.desk.readers.tabular.tables import read_table

_YES, _NO = ("yes", "y", "true", "1", "x", "ja", "oui"), ("no", "n", "false", "0", "nein", "non")


def load_term_tables(terms: Keys, tables: MarketTables, market: Market) -> Keys:
    if names_a_table(terms.get("schedule")):
        with within("schedule: "):
            terms["schedule"] = _schedule(tables.sheet("schedule", terms["schedule"]))
    if names_a_table(terms.get("fixings")):
        with within("fixings: "):
            terms["fixings"] = _fixings(tables, terms, market)
    if "issuer_spread" in terms:
        with within("issuer_spread: "):
            terms["issuer_spread"] = tables.curves("issuer_spread", terms["issuer_spread"])
    return terms


def _fixings(tables: MarketTables, terms: Keys, market: Market) -> Keys:
    if tables.calendar.today is None:
        raise InputError("a table of dates needs a valuation_date")
    sheet = tables.sheet("fixings", terms["fixings"], ["splits"])
    stated = sheet.layout.stated
    if "splits" in stated and terms.setdefault("splits", stated["splits"]) != stated["splits"]:
        raise InputError("splits: stand both here and among the terms; keep one")
    history = read_history(sheet, market.asset_names(), tables.calendar.today, fewest=1)
    history.refuse_as_fixings(states_splits=bool(terms.get("splits")))
    return {
        "dates": history.days,
        "closes": np.nan_to_num(history.closes).tolist(),
        "names": history.names,
        "confirmed": stated.get("confirmed"),
        "adjusted": sheet.layout.adjusted,
        "source": {"file": sheet.name, "rows": history.rows.tolist()},
    }


def _schedule(sheet: Sheet) -> Keys:
    table = read_table(sheet, columns.SCHEDULE, ["observation"], are_terms=True)
    for place, word in enumerate(table.columns.get("callable", ())):
        if word is not None and word.lower() not in (*_YES, *_NO):
            raise InputError(
                f"{sheet.path}: row {table.rows[place]}: callable: {word!r:.40} is not yes or no"
            )
        table.columns["callable"][place] = word is not None and word.lower() in _YES
    return dict(table.columns)
