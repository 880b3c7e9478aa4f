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

_TRADES = {
    "curves": "Bermudan put, curves and dividends",
    "smile": "Bermudan put, local volatility",
    "heston put": "Heston put",
    "heavy heston": "Heston call, infinite variance",
}


def headline() -> str:
    put, call = (
        one("paper_bracket", payoff="geometric", d=20, style="bermudan"),
        one("max_call", d=100),
    )
    note, equation = (
        one("convertible", d=30, correlation=0.6),
        one("nonlinear", equation="HJBLQ", method="guided"),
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


def exact() -> str:
    """Every trade with an exact value, under the script that prices it."""
    names = {
        "bracket": {"heavy": "Bermudan {payoff}, total variance 8"},
        "contracts": {"one_asset": "{contract}"},
        "issued_notes": {"notes_exact": "{case}"},
        "scripts": {"scripts_exact": "{case}"},
        "models": {
            "heston": "Heston call, Feller condition {feller}",
            "real_market": "{trade}",
            "two_rates": "Bermudan call, borrowing at {borrowing_rate:.0%}",
        },
    }
    body = []
    for script, files in names.items():
        found = [(name.format(**row), row) for file, name in files.items() for row in rows(file)]
        for place, (name, row) in enumerate(found):
            shown = _TRADES.get(name, name[0].upper() + name[1:])
            body.append(["" if place else f"`{script}`", shown, *against_exact(row)])
    return table(f"Script | Trade | {AGAINST_EXACT}", body)


def desk() -> str:
    return table(f"Trade | {BOUNDS}", ([row["trade"], *bounds(row)] for row in rows("desk")))


def coverage() -> str:
    kinds = {"geometric options": rows("coverage")}
    for row in rows("coverage_kinds"):
        kinds.setdefault(row["kind"].replace("_", " "), []).append(row)
    body = []
    for kind, found in kinds.items():
        median = np.median([width(row) for row in found if row["price"] > 0])
        body.append([kind, len(found), sum(map(holds, found)), f"{median:.2%}"])
    within, count = (
        sum(row[f"{greek}_{key}"] for row in rows("coverage") for greek in ("delta", "vega", "rho"))
        for key in ("within", "count")
    )
    return (
        f"{table('Kind | Trades | Intervals that hold | Median width', body)}\n\nOf the geometric "
        f"options' {count:,} deltas, vegas and rhos, {within:,} are within three standard errors."
    )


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
