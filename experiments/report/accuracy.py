"""Tables of the bracket's benchmarks and of the models beyond Black-Scholes."""

import numpy as np

from experiments.harness import Row
from experiments.report import published
from experiments.report.cells import (
    estimate,
    holds,
    interval,
    off,
    one,
    rows,
    seconds,
    setting,
    table,
    width,
)

_AGAINST_EXACT = "Exact | Price | Error | 95% interval | Width | Holds | Seconds"


def _against_exact(row: Row) -> list[str]:
    exact = row["exact"]
    prices = [f"{exact:.5f}", estimate(row, 5), off(row["price"], exact, 4), interval(row, 5)]
    return [*prices, f"{width(row):.3%}", "yes" if holds(row) else "no", seconds(row)]


def machine() -> str:
    return setting("max_call")


def headline() -> str:
    main = one("paper_bracket", payoff="geometric", d=20, style="bermudan")
    body = [
        [
            "Geometric put, 20 assets",
            f"{main['exact']:.5f}, exact",
            interval(main, 5),
            seconds(main),
        ]
    ]
    for d in (5, 100):
        row, (low, high) = one("max_call", d=d, volatility="20%"), published.MAX_CALL["20%"][d]
        known = f"[{low:.3f}, {high:.3f}], Becker et al."
        body.append([f"Max-call, {d} assets", known, interval(row, 3), seconds(row)])
    return table("Bermudan option | Known value | Our 95% interval | Seconds", body)


def paper_trades() -> str:
    body = [
        [row["payoff"], row["d"], *_against_exact(row)]
        for row in rows("paper_bracket", style="bermudan")
    ]
    return table(f"Payoff | d | {_AGAINST_EXACT}", body)


def max_call() -> str:
    body = []
    for row in rows("max_call"):
        low, high = published.MAX_CALL[row["volatility"]][row["d"]]
        ours = [estimate(row, 3), interval(row, 3), f"{width(row):.3%}"]
        ratio = (high - low) / (row["high"] - row["low"])
        cost = [seconds(row), f"{row['peak_gb']:.1f}"]
        theirs = [f"[{low:.3f}, {high:.3f}]", f"{ratio:.1f}"]
        body.append([row["volatility"], row["d"], *ours, *theirs, *cost])
    header = "Volatility | d | Price | 95% interval | Width | Published | Times narrower"
    return table(f"{header} | Seconds | GB", body)


def puts() -> str:
    body = [[r["spot"], r["volatility"], r["maturity"], *_against_exact(r)] for r in rows("puts")]
    return table(f"Spot | Volatility | T | {_AGAINST_EXACT}", body)


def random_trades() -> str:
    found = rows("random_geometric")
    measures = {
        "Width of the interval": [width(row) for row in found],
        "Error of the price": [abs(row["price"] / row["exact"] - 1) for row in found],
    }
    for greek in ("delta", "vega", "rho", "gamma"):
        measures[f"Error of {greek}"] = [row[f"{greek}_error"] for row in found]
    body = [[name, f"{np.median(x):.3%}", f"{max(x):.3%}"] for name, x in measures.items()]
    times = [row["seconds"] for row in found]
    body.append(["Seconds, gamma included", f"{np.median(times):.0f}", f"{max(times):.0f}"])
    count = f"{sum(map(holds, found))} of {len(found)} intervals hold the exact value."
    return f"{count}\n\n{table('Measure | Median | Worst', body)}"


def nonlinear() -> str:
    def cells(row: Row) -> list[str]:
        if row["outcome"] == "diverged":
            return ["diverged", "", seconds(row)]
        value = f"{row['price']:.5g}" + " (warned)" * (row["outcome"] == "warned")
        return [value, off(row["price"], row["exact"]) if row["exact"] else "", seconds(row)]

    body = []
    for forward in rows("nonlinear", method="forward"):
        backward = one("nonlinear", method="backward", equation=forward["equation"])
        known = f"{forward['exact']:.5g}" if forward["exact"] else "none"
        body.append([f"`{forward['equation']}`", known, *cells(forward), *cells(backward)])
    header = "Equation | Reference | Forward | Error | Seconds | Backward | Error | Seconds"
    return table(header, body)


def _against_reference(name: str, columns: dict[str, str]) -> str:
    body = [
        [
            *(row[key] for key in columns),
            f"{row['exact']:.5f}",
            estimate(row, 5),
            off(row["price"], row["exact"], 3),
            seconds(row),
        ]
        for row in rows(name)
    ]
    return table(" | ".join([*columns.values(), "Reference | Price | Error | Seconds"]), body)


def heston() -> str:
    return _against_reference("heston", {"feller": "Feller condition", "n": "Steps"})


def american() -> str:
    return _against_reference("american", {"model": "Model", "spot": "Spot"})


def two_rates() -> str:
    return _against_reference("two_rates", {"borrowing_rate": "Borrowing rate"})


def swaption() -> str:
    bracket, lsm = (one("swaption", method=method) for method in ("bracket", "lsm"))
    body = [
        [
            "bracket",
            estimate(bracket),
            interval(bracket),
            f"{width(bracket):.3%}",
            seconds(bracket),
        ],
        ["lsm", estimate(lsm), "", "", seconds(lsm)],
    ]
    return table("Method | Price | 95% interval | Width | Seconds", body)
