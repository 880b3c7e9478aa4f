"""Results as text for a terminal, and as HTML for a notebook."""

import html
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from deepbsde_tf.core.parameters import Plain
from deepbsde_tf.desk.markets import Market, buckets
from deepbsde_tf.desk.risk.quoting import Quoted
from deepbsde_tf.solvers.record import Record
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.training.settings import STICKY_DELTAS

_SHOWN_ASSETS = 8
Cells = list[list[str]]


def printable(text: object) -> str:
    """Text with its control characters spelled out, so that a name cannot drive a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def asset_labels(record: Record, count: int) -> list[str]:
    market = getattr(record.problem, "market", None)
    names = None if market is None else market.asset_names()
    return [printable(name) for name in names or range(1, count + 1)]


def _digits(price: Any, error: Any) -> int:
    """Decimals that show two digits of the standard error, and at most seven of the price."""
    size = max(float(np.max(error)), 1e-5 * float(np.max(np.abs(price))))
    return min(max(1 - math.floor(math.log10(size)), 0), 12) if size > 0 else 2


def _with_error(value: float, error: float | None) -> str:
    return f"{value:.5g}" + ("" if error is None else f" +/- {error:.2g}")


def _facts(result: Result) -> dict[str, str]:
    digits, (low, high) = _digits(result.price, result.std_error), result.interval

    def money(value: Any) -> str:
        return (
            "not known" if value is None else ", ".join(f"{v:.{digits}f}" for v in np.ravel(value))
        )

    bound = ""
    one_sided = (result.lower is None) != (result.upper is None)
    if one_sided and result.price in (result.lower, result.upper):
        bound = " (a lower bound)" if result.upper is None else " (an upper bound)"
    lines = {"price": f"{money(result.price)} +/- {money(result.std_error)}{bound}"}
    if low is not None or high is not None:
        lines["95% interval"] = f"[{money(low)}, {money(high)}]"
    if low is not None and high is not None and result.price > 0:
        lines["95% interval"] += f", {(high - low) / result.price:.3%} wide"
    if result.lower is not None and result.upper is not None:
        lines["bounds"] = f"lower {money(result.lower)}, upper {money(result.upper)}"
    if result.tolerance_reached is not None:
        lines["tolerance"] = "reached" if result.tolerance_reached else "not reached"
    if result.exercise_dates is None:
        lines["Var[Y_0]"] = f"{result.variance:.4g}"
    if result.end_dates is not None and len(result.end_dates) > 1:
        early = 1 - np.asarray(result.end_probability)[-1]
        lines["life"] = f"{result.expected_life:.3g} years expected; {early:.1%} end early"
    if result.barrier_probability is not None:
        lines["barrier"] = f"touched on {result.barrier_probability:.1%} of the paths"
    for name in ("step_bias", "rho", "theta"):
        if getattr(result, name) is not None:
            error = getattr(result, f"{name}_std_error")
            parts = zip(np.ravel(getattr(result, name)), np.ravel(error), strict=True)
            lines[name.replace("_", " ")] = ", ".join(_with_error(*part) for part in parts)
    return lines


def greek_columns(result: Result) -> dict[str, tuple[Any, Any]]:
    """For each asset. Of gamma it has the diagonal, and of cega the sum of the asset's pairs."""
    columns: dict[str, tuple[Any, Any]] = {}
    for greek in ("delta", *STICKY_DELTAS, "vega", "gamma", "cega", "dividend_rho"):
        values, errors = getattr(result, greek), getattr(result, f"{greek}_std_error")
        if values is not None and greek == "gamma":
            columns[greek] = np.diag(values), np.diag(errors)
        elif values is not None and greek == "cega":
            columns["cega, all pairs"] = values.sum(axis=1), errors.sum(axis=1)
        elif values is not None and np.ndim(values) == 1:
            columns[greek] = values, errors
    return columns


def delta_labels(market: Market | None) -> dict[str, str]:
    """The deltas that differ in this market, the first to hedge from, each with its meaning."""
    labels = {"delta_sticky_strike": "delta, sticky strike"}
    labels["delta_sticky_moneyness"] = "delta, sticky moneyness"
    if market is not None and market.risk_shapes().keys() & labels.keys():
        return labels | {"delta": "delta, frozen local vol"}
    same = market.plain_deltas() if market is not None else ()
    return {"delta": labels[same[0]] if same else "delta, model fixed"}


def _greek_cells(record: Record) -> tuple[Cells, int]:
    """The header and the first rows, and how many more there are."""
    found, labels = (
        greek_columns(record.result),
        delta_labels(getattr(record.problem, "market", None)),
    )
    shown_first = {label: found[key] for key, label in labels.items() if key in found}
    found = shown_first | {k: v for k, v in found.items() if not k.startswith("delta")}
    columns = [
        [
            name,
            *(_with_error(v, None if errors is None else errors[i]) for i, v in enumerate(values)),
        ]
        for name, (values, errors) in found.items()
    ]
    if not columns:
        return [], 0
    count = min(map(len, columns)) - 1
    shown = count if count <= _SHOWN_ASSETS else _SHOWN_ASSETS // 2
    cells = zip(["", *asset_labels(record, count)], *columns, strict=False)
    return [list(row) for row in cells][: shown + 1], count - shown


def _how(record: Record) -> str:
    return f"{record.plan.method}, seed {record.plan.settings.seed}, {record.seconds:.1f} s"


def summary(name: str, record: Record) -> str:
    lines = [f"{printable(name)}: {_how(record)}"]
    lines += [f"  {label:<14}{text}" for label, text in _facts(record.result).items()]
    cells, more = _greek_cells(record)
    lines += [
        f"  {label:<13} " + "".join(f"{c:<26}" for c in rest).rstrip() for label, *rest in cells
    ]
    lines += [f"  ... and {more} more; --json has them all"] * (more > 0)
    return "\n".join(lines + bucket_tables(record.to_dict()))


def bucket_tables(found: Plain) -> list[str]:
    """Lines with the first assets' vega by expiry and strike, and with rho by maturity."""
    lines, terms = [], list(map(term_label, buckets.MATURITIES))
    if rows := found.get("vega_buckets"):
        grids, assets = buckets.from_rows(rows)[0], dict.fromkeys(row["asset"] for row in rows)
        for asset, grid in list(zip(assets, grids, strict=True))[:_SHOWN_ASSETS]:
            header = [f"vega of {printable(asset)}", *(f"{m:.0%}" for m in buckets.MONEYNESS)]
            body = [
                [t, *(f"{v:.4g}" for v in r)] for t, r in zip(terms, grid, strict=True) if r.any()
            ]
            lines += ["", aligned([header, *body])] * bool(body)
    if rows := found.get("rho_buckets"):
        lines += [
            "",
            aligned([["maturity", *terms], ["rho", *(f"{r['value']:.4g}" for r in rows)]]),
        ]
    return lines


def term_label(years: float) -> str:
    return f"{12 * years:g}M" if years < 1 else f"{years:g}Y"


def quoted_term(quoted: Quoted) -> str:
    style = ".4%" if quoted.term == "coupon" else ".5g"
    low, high = quoted.value_interval
    return f"  {quoted.term:<14}{quoted.value:{style}}, within [{low:{style}}, {high:{style}}]"


def cash_flow_table(rows: list[Plain]) -> str:
    cells = [["date", "probability", "expected amount", "present value"]]
    for row in rows:
        numbers = (f"{row[name]:.4f}" for name in ("expected_amount", "present_value"))
        cells.append([row["date"] or f"{row['time']:.4f}", f"{row['probability']:.2%}", *numbers])
    return aligned(cells)


def as_html(record: Record) -> str:
    def table(rows: Sequence[Sequence[str]]) -> str:
        body = (
            f"<tr><th>{html.escape(first)}</th>"
            + "".join(f"<td>{html.escape(c)}</td>" for c in rest)
            + "</tr>"
            for first, *rest in rows
        )
        return f"<table>{''.join(body)}</table>" if rows else ""

    cells, more = _greek_cells(record)
    remarks = [f"... and {more} more assets"] * (more > 0) + record.result.warnings
    parts = [table([("method", _how(record)), *_facts(record.result).items()]), table(cells)]
    parts += [f"<p>{html.escape(printable(remark))}</p>" for remark in remarks]
    # The classes keep a notebook from reading a name between dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def aligned(cells: Cells) -> str:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in cells)


def scenario_table(rows: list[Plain]) -> str:
    cells = [["spot", "volatility", "price", "95% interval", "change"]]
    for row in rows:
        digits = _digits(row["price"], row["std_error"])
        low, high = ("not known" if end is None else f"{end:.{digits}f}" for end in row["interval"])
        shifts = f"{100 * row['spot_shift']:+g}%", f"{100 * row['volatility_shift']:+g} points"
        change = f"{row['change']:+.{digits}f} +/- {row['change_std_error']:.{digits}f}"
        cells.append([*shifts, f"{row['price']:.{digits}f}", f"[{low}, {high}]", change])
    return aligned(cells)


def exposure_table(profile: Plain) -> str:
    columns = [profile[name] for name in ("times", "expected", "discounted", "potential")]
    cells = [["years", "expected", "discounted", f"potential ({100 * profile['quantile']:g}%)"]]
    cells += [[f"{value:.5g}" for value in row] for row in zip(*columns, strict=True)]
    if profile["cva"] is None:
        return aligned(cells)
    return f"{aligned(cells)}\nCVA {_with_error(profile['cva'], profile['cva_std_error'])}"
