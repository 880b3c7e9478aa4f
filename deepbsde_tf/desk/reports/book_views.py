"""A priced book as a Python value, as text, and as rows of a table."""

import itertools
import math
from pathlib import Path
from typing import Any

from deepbsde_tf.core.parameters import Plain
from deepbsde_tf.core.terminal import printable
from deepbsde_tf.desk.markets import Market
from deepbsde_tf.desk.reports import book_page
from deepbsde_tf.desk.reports.book_words import (
    by_asset,
    event_sentences,
    factor_kinds,
    incompleteness,
    money,
    with_error,
)
from deepbsde_tf.desk.reports.csv_files import TRADE_COLUMNS, flattened, single_numbers
from deepbsde_tf.desk.reports.tables import bucket_tables
from deepbsde_tf.plots.frames import Fields, frame
from deepbsde_tf.plots.summary import aligned

BOOK_COLUMNS = ["id", "quantity", "value", "complete", "change", "assets", *TRADE_COLUMNS[1:]]
BOOK_COLUMNS += ["multiplier"]


class PricedBook:
    """The total's keys are attributes, and `lines` has one for each trade, in the book's order.

    `not_saved` has an error message for each write to the book's folder that failed.
    """

    def __init__(
        self, total: Plain, lines: list[Plain], market: Market, not_saved: list[str]
    ) -> None:
        self.not_saved = not_saved
        self._total, self.lines, self._market = total, list(map(Fields, lines)), market

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._total:
            raise AttributeError(name)
        return self._total[name]

    def __repr__(self) -> str:
        return "\n".join([_trades(self.lines), "", *_totals(self._total, self.lines, self._market)])

    def to_dict(self) -> Plain:
        """The total as plain Python values: the last line of `--json`."""
        return dict(self._total)

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each trade."""
        return frame([flattened(line) for line in self.lines])


def write_report(book: PricedBook, path: Path, title: str) -> None:
    book_page.write(path, title, book.to_dict(), list(book.lines), book._market)


def table_rows(book: PricedBook) -> list[Plain]:
    """A row for each trade, and a last one for the total, which alone has `complete`."""
    total = book.to_dict()
    last = {
        name: total[name] for name in ("value", "complete", "std_error", "interval", "warnings")
    }
    last |= {k: total.get(k) for k in ("change", "rho", "rho_std_error", "seconds")}
    if total["delta"] is not None or total["vega"] is not None:
        last["assets"] = list(total["delta"] or total["vega"])
    for name in ("delta", "delta_std_error", "vega", "vega_std_error"):
        last[name] = total[name] and list(total[name].values())
    ids = {line.id.casefold() for line in book.lines}
    labels = itertools.chain(["total"], (f"total ({n})" for n in itertools.count(2)))
    last |= {"id": next(each for each in labels if each not in ids), "error": incompleteness(total)}
    rows = [line | {"numbers": single_numbers(line, line.get("assets", ()))} for line in book.lines]
    rows.append(last | {"numbers": single_numbers(total, ())})
    rows[0]["numbers"] = dict.fromkeys(rows[-1]["numbers"]) | rows[0]["numbers"]  # in its order
    return [row | {"assets": "; ".join(row.get("assets", ()))} for row in rows]


def as_understood(lines: list[Plain]) -> str:
    cells = [["id", "quantity", "kind", "assets", "years left", "method", ""]]
    for line in lines:
        row = [line["id"], f"{line['quantity']:,.12g}", line.get("kind", "")]
        row += [
            ", ".join(line.get("assets", ())),
            f"{line['maturity']:.4f}" if "maturity" in line else "",
        ]
        row += [
            line.get("method", ""),
            "failed" if "error" in line else "ended" * line.get("ended", 0),
        ]
        cells.append(list(map(printable, row)))
    return aligned(cells)


def _ends(interval: list[float | None], error: float) -> str:
    return f"[{money(interval[0], error)}, {money(interval[1], error)}]"


def _trades(lines: list[Fields]) -> str:
    changed = any("change" in line for line in lines)
    cells = [["id", "quantity", "price", "95% interval", "value", *["change"] * changed]]
    for line in lines:
        row = [printable(line.id), f"{line.quantity:,.12g}"]
        if "error" in line:
            cells.append([*row, "failed", "", "", *[""] * changed])
            continue
        error = max(line.std_error, 1e-5 * math.fabs(line.price))
        row += [money(line.price, error), _ends(line.interval, error), money(line.value)]
        cells.append(row + [money(line.get("change"))] * changed)
    return aligned(cells)


def _totals(total: Plain, lines: list[Fields], market: Market) -> list[str]:
    mark = "" if total["complete"] else " (incomplete)"
    facts = {
        "value": with_error(total["value"], total["std_error"]) + mark,
        "95% interval": _ends(total["interval"], total["std_error"]),
    }
    if "change" in total:
        facts["change"] = f"{money(total['change'])} since {total['previous_date']}{mark}"
        facts |= {"cash": money(total["cash"]), "P&L": money(total["pnl"])}
        parts = total["explain"] or {}
        facts |= {f"  {cause}": money(part) for cause, part in parts.items() if part}
        facts["funding"] = money(total["funding"])
    for name in (name for name in ("rho", "theta") if total[name] is not None):
        facts[name] = with_error(total[name], total[f"{name}_std_error"])
    if var := total.get("var"):
        facts["99% VaR"] = (
            f"{with_error(var['value'], var['std_error'])}, on {var['days']} days of "
            f"{factor_kinds(var['factors'])}{mark}"
        )
        facts["shortfall"] = money(var["expected_shortfall"], var["std_error"])
    text = [f"Total{mark}: {total['trades']:,} trade(s), {total['seconds']:.1f} s"]
    text += [f"  {label:<14}{fact}" for label, fact in facts.items()]
    if greeks := by_asset(total, market):
        cells = [
            [printable(name), *(with_error(*column[name]) for column in greeks.values())]
            for name in next(iter(greeks.values()))
        ]
        text += ["", aligned([[f"asset{mark}", *greeks], *cells])]
    text += bucket_tables(total)
    if "stress" in total:
        cells = [
            [printable(row["name"]), "failed", ""]
            if "error" in row
            else [
                printable(row["name"]),
                money(row["value"], row["std_error"]),
                with_error(row["change"], row["change_std_error"]),
            ]
            for row in total["stress"]
        ]
        text += ["", aligned([["stress", f"value{mark}", "change"], *cells])]
    if "scenarios" in total:
        cells = [
            [
                f"{100 * cell['spot_shift']:+g}%",
                f"{100 * cell['volatility_shift']:+g} points",
                money(cell["value"], cell["std_error"]),
                with_error(cell["change"], cell["change_std_error"]),
            ]
            for cell in total["scenarios"]
        ]
        text += ["", aligned([["spot", "volatility", f"value{mark}", "change"], *cells])]
    remarks = [f"{trade}: {sentence}" for trade, sentence in event_sentences(total, list(lines))]
    remarks += filter(None, [incompleteness(total)])
    return text + [""] * bool(remarks) + list(map(printable, remarks))
