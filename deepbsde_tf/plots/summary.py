"""Results as text for a terminal, and as HTML for a notebook."""

import functools
import html
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from deepbsde_tf.core.parameters import Plain
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.core.terminal import printable
from deepbsde_tf.solvers.record import Record
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.training.settings import FROZEN, STICKY_DELTAS

SHOWN_ASSETS = 8
Cells = list[list[str]]


class Wording(NamedTuple):
    """The words in which a kind of problem is reported."""

    value: str  # What `price` is called.
    deltas: dict[str, str]  # What each key of a delta is called.
    further_lines: Callable[[Plain], list[str]] = lambda result: []


@functools.singledispatch
def wording_of(problem: Problem) -> Wording:
    """Return an equation's words. The desk registers a trade's."""
    return Wording("Y_0", {"delta": "grad u(0, x0)"})


def asset_labels(record: Record, count: int) -> list[str]:
    market = getattr(record.problem, "market", None)
    names = None if market is None else market.asset_names()
    return [printable(name) for name in names or range(1, count + 1)]


def decimals(price: Any, error: Any) -> int:
    """Decimals that show two digits of the standard error, and at most seven of the price."""
    size = max(float(np.max(error)), 1e-5 * float(np.max(np.abs(price))))
    return min(max(1 - math.floor(math.log10(size)), 0), 12) if size > 0 else 2


def with_error(value: float, error: float | None) -> str:
    return f"{value:.5g}" + ("" if error is None else f" +/- {error:.2g}")


def _facts(record: Record) -> dict[str, str]:
    result, name = record.result, wording_of(record.problem).value
    digits, (low, high) = decimals(result.price, result.std_error), result.interval

    def money(value: Any) -> str:
        return (
            "not known" if value is None else ", ".join(f"{v:.{digits}f}" for v in np.ravel(value))
        )

    bound = ""
    one_sided = (result.lower is None) != (result.upper is None)
    if one_sided and result.price in (result.lower, result.upper):
        bound = " (a lower bound)" if result.upper is None else " (an upper bound)"
    lines = {name: f"{money(result.price)} +/- {money(result.std_error)}{bound}"}
    if low is not None or high is not None:
        lines["95% interval"] = f"[{money(low)}, {money(high)}]"
    if low is not None and high is not None and result.price > 0:
        lines["95% interval"] += f", {(high - low) / result.price:.3%} wide"
    if result.lower is not None and result.upper is not None:
        lines["bounds"] = f"lower {money(result.lower)}, upper {money(result.upper)}"
    if result.tolerance_reached is not None:
        lines["tolerance"] = "reached" if result.tolerance_reached else "not reached"
    if result.y0 is not None and np.any(result.y0 != result.price):
        lines["its own Y_0"] = money(result.y0)
    for key in ("y_error", "z_error"):
        if (squares := getattr(result, key)) is not None:
            lines[f"error of {key[0].upper()}"] = f"{np.sum(squares):.3g}, squared"
    if result.exercise_dates is None:
        lines["Var[Y_0]"] = f"{result.variance:.4g}"
    if result.end_dates is not None and len(result.end_dates) > 1:
        early = 1 - np.asarray(result.end_probability)[-1]
        lines["life"] = f"{result.expected_life:.3g} years expected; {early:.1%} end early"
    if result.barrier_probability is not None:
        lines["barrier"] = f"touched on {result.barrier_probability:.1%} of the paths"
    for name in ("step_bias", "rho", "theta", FROZEN["theta"]):
        if getattr(result, name) is not None:
            error = getattr(result, f"{name}_std_error")
            parts = zip(np.ravel(getattr(result, name)), np.ravel(error), strict=True)
            lines[name.replace("_", " ")] = ", ".join(with_error(*part) for part in parts)
    return lines


def greek_columns(result: Result) -> dict[str, tuple[Any, Any]]:
    """For each asset. Of gamma it has the diagonal, and of cega the sum of the asset's pairs."""
    columns: dict[str, tuple[Any, Any]] = {}
    deltas, gammas = ("delta", *STICKY_DELTAS, FROZEN["delta"]), ("gamma", FROZEN["gamma"])
    for greek in (*deltas, "vega", *gammas, "cega", "dividend_rho"):
        values, errors = getattr(result, greek), getattr(result, f"{greek}_std_error")
        if values is not None and greek in gammas:
            columns[greek] = np.diag(values), np.diag(errors)
        elif values is not None and greek == "cega":
            columns["cega, all pairs"] = values.sum(axis=1), errors.sum(axis=1)
        elif values is not None and np.ndim(values) == 1:
            columns[greek] = values, errors
    return columns


def _greek_cells(record: Record) -> tuple[Cells, int]:
    """The header and the first rows, and how many more there are."""
    found, labels = greek_columns(record.result), wording_of(record.problem).deltas
    shown_first = {label: found[key] for key, label in labels.items() if key in found}
    found = shown_first | {k: v for k, v in found.items() if not k.startswith("delta")}
    columns = [
        [
            name,
            *(with_error(v, None if errors is None else errors[i]) for i, v in enumerate(values)),
        ]
        for name, (values, errors) in found.items()
    ]
    if not columns:
        return [], 0
    count = min(map(len, columns)) - 1
    shown = count if count <= SHOWN_ASSETS else SHOWN_ASSETS // 2
    cells = zip(["", *asset_labels(record, count)], *columns, strict=False)
    return [list(row) for row in cells][: shown + 1], count - shown


def _how(record: Record) -> str:
    return f"{record.plan.method}, seed {record.plan.settings.seed}, {record.seconds:.1f} s"


def summary(name: str, record: Record) -> str:
    lines = [f"{printable(name)}: {_how(record)}"]
    lines += [f"  {label:<13} {text}" for label, text in _facts(record).items()]
    cells, more = _greek_cells(record)
    lines += [
        f"  {label:<13} " + "".join(f"{c:<26}" for c in rest).rstrip() for label, *rest in cells
    ]
    lines += [f"  ... and {more} more; --json has them all"] * (more > 0)
    return "\n".join(lines + wording_of(record.problem).further_lines(record.to_dict()))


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
    parts = [table([("method", _how(record)), *_facts(record).items()]), table(cells)]
    parts += [f"<p>{html.escape(printable(remark))}</p>" for remark in remarks]
    # The classes keep a notebook from reading a name between dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def aligned(cells: Cells) -> str:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in cells)
