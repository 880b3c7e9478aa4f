"""A book as one HTML file. All text is escaped, and the page may fetch nothing."""

import base64
import hashlib
from collections import defaultdict
from importlib import resources
from pathlib import Path

import numpy as np

from deepbsde_tf._version import __version__
from deepbsde_tf.core import pillars
from deepbsde_tf.core.atomic import replacing
from deepbsde_tf.core.backend import lazy
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import Plain
from deepbsde_tf.core.terminal import printable
from deepbsde_tf.desk.markets import LocalVolatility, Market
from deepbsde_tf.desk.reports.book_words import (
    by_asset,
    event_sentences,
    factor_kinds,
    incompleteness,
    money,
    with_error,
)
from deepbsde_tf.desk.reports.tables import term_label

_jinja2 = lazy("jinja2")
_MARK = b'<meta name="generator" content="deepbsde_tf'
_DRAWN_MATURITIES, _DRAWN_QUOTES = 4, 40


def check_free(path: Path) -> None:
    """Only an earlier page is ever replaced."""
    if path.is_dir() or (path.exists() and path.stat().st_size and not _is_ours(path)):
        raise InputError(f"{path}: exists and is not a book's report; choose another name")
    if not path.exists():  # find out now if it cannot be written
        with replacing(path) as scratch:
            scratch.touch()
        path.unlink()


def _is_ours(path: Path) -> bool:
    with path.open("rb") as stream:
        return _MARK in stream.read(400)


def write(path: Path, title: str, total: Plain, lines: list[Plain], market: Market) -> None:
    check_free(path)
    parts = resources.files("deepbsde_tf.desk.reports") / "page"
    template, style, script = (
        (parts / f"book.{kind}").read_text("utf-8") for kind in ("html", "css", "js")
    )
    environment = _jinja2.Environment(
        autoescape=True, undefined=_jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"money": money, "text": printable, "term": term_label}
    environment.filters["factor_kinds"] = factor_kinds
    environment.filters["with_error"] = lambda value, error: with_error(value, error, "±")
    by_warning = defaultdict(list, {warning: [] for warning in total["warnings"]})
    for line in lines:
        for warning in line.get("warnings", ()):
            by_warning[warning].append(line["id"])
    page = environment.from_string(template).render(
        title=title,
        version=__version__,
        style=style,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        total=total,
        lines=lines,
        incomplete=incompleteness(total),
        events=event_sentences(total, lines),
        greeks=by_asset(total, market),
        cash_greeks=by_asset(total, market, "_cash"),
        heat_maps=_heat_maps(total["vega_buckets_cash"]),
        strikes=total["vega_buckets"] and pillars.strike_labels(total["vega_buckets"]),
        waterfall=_waterfall(total["explain"]) if total.get("explain") else [],
        worst=_worst(total),
        smiles=_smiles(market),
        warnings=by_warning,
    )
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8")


def _heat_maps(rows: list[Plain] | None) -> list[Plain]:
    """For each asset with any vega: its rows of cells, shaded on one scale for all."""
    if not rows:
        return []
    values, errors = pillars.from_rows(rows)
    cells = np.stack([values, errors, np.abs(values) / (np.abs(values).max() or 1)], axis=-1)
    terms = np.flatnonzero(np.abs(values).max(axis=(0, 2)) > 1e-3 * np.abs(values).max())
    return [
        {"name": name, "rows": [(pillars.MATURITIES[k], grid[k].tolist()) for k in terms]}
        for name, grid in zip(dict.fromkeys(row["asset"] for row in rows), cells, strict=True)
        if grid.any()
    ]


def _waterfall(explain: dict[str, float]) -> list[Plain]:
    """Each cause's bar begins where the last one ends, in a box of width 100; then their sum."""
    ends = np.cumsum([0.0, *explain.values()])
    spans = [*zip(explain, ends, ends[1:], strict=False), ("P&L", 0.0, ends[-1])]
    unit = 100 / (np.ptp(ends) or 1)
    return [
        {
            "cause": cause,
            "value": b - a,
            "x": unit * (min(a, b) - ends.min()),
            "width": unit * abs(b - a),
        }
        for cause, a, b in spans
    ]


def _worst(total: Plain) -> list[Plain]:
    """The named stresses and the worst days of the history, the largest loss first."""
    days = [day | {"name": f"as on {day['date']}"} for day in total.get("var", {}).get("worst", ())]
    rows = [row for row in total.get("stress", ()) if "error" not in row]
    return sorted(rows + days, key=lambda row: row["change"])


def _smiles(market: Market) -> list[Plain]:
    """For each asset: how the fit meets its quotes, and a few smiles in a box of 200 by 100."""
    by_name = defaultdict(list)
    for quote in market.fit() if isinstance(market, LocalVolatility) else ():
        by_name[quote["name"]].append(quote)
    return [{"name": name, **_smile(quotes)} for name, quotes in by_name.items()]


def _smile(quotes: list[Plain]) -> Plain:
    table = {k: np.array([quote[k] for quote in quotes]) for k in quotes[0] if k != "name"}
    errors, maturities = 100 * (table["fitted"] - table["volatility"]), np.unique(table["maturity"])
    chosen = np.unique(np.linspace(0, len(maturities) - 1, _DRAWN_MATURITIES).round().astype(int))
    drawn = np.isin(table["maturity"], maturities[chosen])
    strikes = table["strike"][drawn]
    levels = np.append(table["volatility"][drawn], table["fitted"][drawn])
    curves = []
    for maturity in maturities[chosen]:
        rows = np.flatnonzero(table["maturity"] == maturity)
        rows = rows[np.argsort(table["strike"][rows])][:: -(-len(rows) // _DRAWN_QUOTES)]
        x = 4 + 192 * (table["strike"][rows] - strikes.min()) / (np.ptp(strikes) or 1)
        y = [
            96 - 92 * (table[k][rows] - levels.min()) / max(np.ptp(levels), 0.01)
            for k in ("volatility", "fitted")
        ]
        curves.append({"maturity": maturity, "points": np.round([x, *y], 1).T.tolist()})
    inside = None
    if "bid" in table:
        inside = np.mean((table["bid"] <= table["fitted"]) & (table["fitted"] <= table["ask"]))
    return {
        "quotes": len(quotes),
        "usual": float(np.sqrt(np.mean(errors**2))),
        "worst": float(np.abs(errors).max()),
        "inside": inside,
        "strikes": (strikes.min(), strikes.max()),
        "levels": (levels.min(), levels.max()),
        "curves": curves,
    }
