"""The paper's tables beside ours, and the checks of its theorems."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from deepbsde_tf import reference
from experiments.common.harness import Row
from experiments.common.trades import paper_trade
from experiments.report import published
from experiments.report.cells import estimate, interval, off, one, rows, table

_HEADER = "Paper | Its benchmark | Backward | Exact | Error | Bracket"
TABLE1_STEPS = {"european": 100, "bermudan": 200}
_STYLES = tuple(TABLE1_STEPS)


def bracket_of(row: Row) -> Row:
    payoff = "basket" if "method" in row else "geometric"
    return one("paper_bracket", payoff=payoff, d=row["d"], style=row["style"])


def _cells(row: Row, printed: tuple[Any, ...]) -> list[str]:
    early, bracket = row["style"] == "bermudan", bracket_of(row)
    theirs = [f"{printed[1]:.2f}", printed[2]] if early else [f"{printed[0]:.4f}", ""]
    error = off(row["price"], bracket["exact"])
    ours = [estimate(row), f"{bracket['exact']:.5f}", error, interval(bracket)]
    return [row["style"].title(), *theirs, *ours]


def _table1_rows() -> Iterator[Row]:
    for style, n in TABLE1_STEPS.items():
        found = sorted(rows("paper_geometric", style=style), key=lambda row: row["d"])
        yield from (row for row in found if row["quick"] or row["n"] == n)


def _table2_rows() -> list[Row]:
    found = rows("paper_geometric", d=20)
    return sorted(found, key=lambda row: (_STYLES.index(row["style"]), row["n"]))


def table1() -> str:
    body = [[row["d"], *_cells(row, published.TABLE1[row["d"]])] for row in _table1_rows()]
    return table(f"d | Exercise | {_HEADER}", body)


def table2() -> str:
    body, trade = [], paper_trade("geometric", 20, "european")
    for row in _table2_rows():
        euler = ""
        if row["style"] == "european":
            mean = reference.euler_geometric(*trade, row["n"])
            euler = f"{mean:.5f} ({(row['price'] - mean) / row['std_error']:+.1f})"
        style, theirs, _, ours, _, error, _ = _cells(row, published.TABLE2[row["n"]])
        body.append([row["n"], style, theirs, ours, error, euler])
    return table("n | Exercise | Paper | Backward | Error | Euler mean (standard errors off)", body)


def table3() -> str:
    body = [
        [row["d"], *_cells(row, published.TABLE3[row["d"]])]
        for style in _STYLES
        for row in rows("paper_basket", style=style, method="backward")
    ]
    return table(f"d | Exercise | {_HEADER}", body)


def head_to_head() -> str:
    body = []
    for row in rows("paper_basket", style="european"):
        d, method = row["d"], row["method"]
        theirs = published.TABLE3[d][0] if method == "backward" else published.TABLE3_FORWARD[d]
        ours = [estimate(row), off(row["price"], bracket_of(row)["exact"])]
        body.append([d, method, theirs, *ours, f"{row['variance']:.2f}"])
    return table("d | Method | Paper | Ours | Error | Var[Y_0]", body)


def ablation() -> str:
    body = []
    for problem in dict.fromkeys(row["problem"] for row in rows("ablation")):
        for row in rows("ablation", problem=problem):
            figures = [off(row["price"], row["exact"]), f"{row['variance']:.3g}"]
            body.append([problem, f"`{row['without']}`" if row["without"] else "", *figures])
    return table("Problem | Without | Error of Y_0 | Var[Y_0]", body)


def _slope(x: list[float], y: list[float]) -> float:
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])


def bias() -> str:
    found = rows("paper_geometric", d=20, style="bermudan")
    excess = [row["price"] - bracket_of(row)["exact"] for row in found]
    power = -_slope([row["n"] for row in found], excess)
    return f"The fitted bias falls like h^{power:.2f}."


def theorems() -> str:
    body = []
    for equation in ("wave", "square"):
        ratios = [
            (row["y_error"] + row["z_error"]) / (row["h"] + row["variance"])
            for row in rows("posterior", equation=equation)
        ]
        exact = rows("loss_bound", equation=equation, shift=0)
        order = _slope([row["h"] for row in exact], [row["variance"] for row in exact])
        shifted = rows("loss_bound", equation=equation, n=64)
        fit, variance = ([row[key] for row in shifted] for key in ("z_fit", "variance"))
        line = [f"{np.polyfit(fit, variance, 1)[0]:.2f}", f"{np.corrcoef(fit, variance)[0, 1]:.4f}"]
        body.append([equation, f"{min(ratios):.2f} to {max(ratios):.2f}", f"{order:.2f}", *line])
    header = "Equation | True error / (h + Var[Y_0]) | Order of Var[Y_0] in h"
    return table(f"{header} | Its slope in the squared error of Z | Correlation of that line", body)


def lipschitz() -> str:
    body = [
        [
            f"{6 * row['a'] ** 2:.3g}",
            *(f"{row[key]:.3g}" for key in ("variance", "y_error", "z_error")),
            f"{row['price_error']:+.4f}",
            "yes" if row["warned"] else "no",
        ]
        for row in rows("lipschitz")
    ]
    header = "6 T^2 K_y | Var[Y_0] | Squared error of Y | Squared error of Z | Error of Y_0"
    return table(f"{header} | Warned", body)
