"""Columns that no reader knows. One that may bear on a price is refused, and a label passes."""

import re
from collections.abc import Sequence

from deepbsde_tf.desk.readers.tabular.cells import is_blank, is_number
from deepbsde_tf.desk.readers.tabular.columns import heading
from deepbsde_tf.desk.readers.tabular.sheets import Sheet

_LABEL = re.compile(
    r"((trade|deal|product|client|security|company|long|short) )?"
    r"(comments?|notes?|remarks?|memo|description|desc|name|label|tags?|id|no|nr|number|index)|"
    r"trader|desk|book|portfolio|strategy|counterparty|cpty|client|customer|broker|account|issuer|"
    r"sales|owner|author|user|source|venue|exchange|isin|cusip|sedol|wkn|valor|figi|ric|ref|"
    r"reference|sector|industry|country|region|category|group|period|weekday|unnamed.*"
)
_CURRENCY = re.compile(r"currency|ccy|crncy|curr?")
# What vendors print beside market data, and what that data or the market itself says already.
_STATISTIC = re.compile(
    r"\b(volume|turnover|open|high|low|close|last|prev(ious)?|change|chg|return|ytd|cap|mcap|beta|"
    r"p e|pe|eps|shares|employees|rank|row|count|trades|oi|year|month|days?|bid|ask|offer|mid|"
    r"geld|brief|price|spot|forward|fwd|delta|gamma|vega|theta|rho|variance|std|error|(time)?stamp)\b"
)
_BEARING = re.compile(r"borrow|repo|lend|quanto|\bfx\b|multipl|scale|spread|shift|adjust|split")


def is_label(title: str) -> bool:
    return bool(_LABEL.fullmatch(heading(title)))


def pass_or_refuse(
    sheet: Sheet, header: int, columns: Sequence[tuple[str | int, list[str]]], are_terms: bool
) -> None:
    """Note the unknown `columns` that are harmless, and refuse the others.

    Each is its heading or position, with its cells. Among the terms of trades any column but a
    label may bear on the price. In market data, text and the usual statistics do not.
    """
    refused = []
    for title, cells in columns:
        filled, words = {cell for cell in cells if not is_blank(cell)}, heading(str(title))
        if _CURRENCY.fullmatch(words) and len(filled) > 1:
            raise sheet.layout.doubt(
                f"row {header}: the column {title!r:.60} has several currencies, "
                f"{sorted(filled)!r:.100}; keep one of them with rows = {{ {title!r:.60} = ... }}",
                "If each amount is meant as it stands, as under a quanto, state",
                {"ignore": [title]},
            )
        has_numbers = any(map(is_number, filled))
        is_idle = not (
            are_terms or (has_numbers and (_BEARING.search(words) or not _STATISTIC.search(words)))
        )
        if filled and not (is_idle or is_label(str(title)) or _CURRENCY.fullmatch(words)):
            refused.append(title)
        elif filled:
            sheet.notes.append(f"The column {title!r:.60} of {sheet.name} was ignored.")
    if refused:
        raise sheet.layout.doubt(
            f"row {header}: unknown column {', '.join(f'{each!r:.60}' for each in refused[:20])}, "
            "which may bear on the price; name it under columns, or remove it",
            "If it has no bearing, state",
            {"ignore": refused},
        )
