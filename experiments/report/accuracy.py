"""Tables of the bracket's benchmarks."""

import numpy as np

from experiments.report import published
from experiments.report.cells import (
    AGAINST_EXACT,
    BOUNDS,
    against_exact,
    bounds,
    estimate,
    holds,
    interval,
    off,
    one,
    rows,
    seconds,
    table,
    width,
)


def headline() -> str:
    put, call = (
        one("paper_bracket", payoff="geometric", d=20, style="bermudan"),
        one("max_call", d=100),
    )
    note, equation = (
        one("convertible", d=30, correlation=0.6),
        one("nonlinear", equation="HJBLQ", method="backward"),
    )
    becker = "[{:.3f}, {:.3f}], Becker et al.".format
    solved = f"{estimate(equation, 5)}; Z within {equation['z_error']:.1%}"
    body = [
        [
            "Bermudan geometric put, 20 assets",
            f"{put['exact']:.5f}, exact",
            interval(put, 5),
            seconds(put),
        ],
        [
            "Bermudan max-call, 100 assets",
            becker(*published.MAX_CALL["20%"][100]),
            interval(call, 3),
            seconds(call),
        ],
        [
            "Callable note, worst of 30, daily barrier",
            becker(*published.CONVERTIBLE[30, 0.6]),
            interval(note, 3),
            seconds(note),
        ],
        [
            "Hamilton-Jacobi-Bellman equation, d = 100",
            f"{equation['exact']:.5f}, exact",
            solved,
            seconds(equation),
        ],
    ]
    return table("Problem | Known value | Our 95% interval, or estimate | Seconds", body)


def max_call() -> str:
    body = []
    for row in rows("max_call"):
        low, high = published.MAX_CALL[row["volatility"]][row["d"]]
        body.append([row["volatility"], row["d"], *bounds(row, 3), f"[{low:.3f}, {high:.3f}]"])
    return table(f"Volatility | d | {BOUNDS} | Published", body)


def heavy() -> str:
    body = [[r["payoff"], r["volatility"], r["maturity"], *against_exact(r)] for r in rows("heavy")]
    return table(f"Payoff | Volatility | T | {AGAINST_EXACT}", body)


def desk() -> str:
    return table(f"Trade | {BOUNDS}", ([row["trade"], *bounds(row)] for row in rows("desk")))


def coverage() -> str:
    found = rows("coverage")
    body = [["Intervals that hold the value", sum(map(holds, found)), len(found)]]
    for greek in ("delta", "vega", "rho"):
        counts = (sum(row[f"{greek}_{kind}"] for row in found) for kind in ("within", "count"))
        body.append([f"Entries of {greek} within three standard errors", *counts])
    median = np.median([width(row) for row in found if row["price"] > 0])
    return f"{table('Check | Passed | Of', body)}\n\nThe median interval is {median:.2%} wide."


def coverage_kinds() -> str:
    body = []
    for kind in dict.fromkeys(row["kind"] for row in rows("coverage_kinds")):
        found = rows("coverage_kinds", kind=kind)
        held, median = sum(map(holds, found)), np.median([width(row) for row in found])
        body.append(
            [kind.replace("_", " "), held, len(found), f"{held / len(found):.0%}", f"{median:.2%}"]
        )
    return table("Kind | Intervals that hold | Of | Share | Median width", body)


def coverage_swept() -> str:
    body, greeks = [], ("delta", "vega", "rho", "gamma")
    for kind in dict.fromkeys(row["kind"] for row in rows("coverage_swept")):
        found = rows("coverage_swept", kind=kind)
        within = [sum(abs(row[greek]) <= 1.96 for row in found) for greek in greeks]
        worst = max(abs(row[greek]) for row in found for greek in greeks)
        error = np.median([row["delta_error"] for row in found])
        body.append(
            [kind, len(found), sum(map(holds, found)), *within, f"{worst:.1f}", f"{error:.1%}"]
        )
    names = " | ".join(map(str.capitalize, greeks))
    return table(
        f"Kind | Trades | Price | {names} | Worst, in errors | Median error of delta", body
    )


def rivals() -> str:
    found = rows("rivals")
    trades = list(dict.fromkeys((row["payoff"], row["d"]) for row in found))

    def cell(method: str, payoff: str, d: int) -> str:
        row = one("rivals", method=method, payoff=payoff, d=d)
        if payoff == "max-call":
            value = one("max_call", d=d, volatility="20%")["price"]
        else:
            value = one("paper_bracket", payoff=payoff, d=d, style="bermudan")["exact"]
        return f"{off(row['price'], value)} ± {row['std_error'] / value:.2%}, {seconds(row)} s"

    methods = dict.fromkeys(row["method"] for row in found)
    body = [[method, *(cell(method, *trade) for trade in trades)] for method in methods]
    return table(" | ".join(["Method", *(f"{payoff}, {d}" for payoff, d in trades)]), body)
