"""Tables of the further classes of problem, of the rival schemes, and of random equations."""

import numpy as np

from experiments.common.harness import Row
from experiments.nonlinear.classes import PROBLEMS
from experiments.report.cells import AGAINST_EXACT, against_exact, off, one, rows, seconds, table
from experiments.research.schemes import EQUATIONS, METHODS, NO_Z


def _equations(*starts: str) -> str:
    body = [
        [
            row["name"],
            f"`{row['method']}`",
            f"{row['exact']:.7g}",
            f"{row['price']:.6g}" + (f" ± {row['std_error']:.1g}" if row["std_error"] else ""),
            off(row["price"], row["exact"], 3),
            seconds(row),
        ]
        for start in starts
        for row in sorted(rows("classes"), key=lambda row: list(PROBLEMS).index(row["name"]))
        if row["name"].startswith(start)
    ]
    return table("Problem | Method | Exact | Ours | Off by | Seconds", body)


def jumps() -> str:
    return _equations("HJB")


def exits() -> str:
    return _equations("Exit", "Control")


def mean_field_and_beyond() -> str:
    starts = "Price", "Systemic", "Black", "Uncertain", "Monge", "Coupled", "Funding"
    return _equations(*starts)


def final_means() -> str:
    short, long = (
        "{least_mean:.4f} to {greatest_mean:.4f}".format(
            **one("classes", name=f"Price impact, T={t}")
        )
        for t in (0.25, 1.5)
    )
    return (
        f"The components of the price impact model's E[X_T] are {short}, for 0.7709; and {long}, "
        "for 0.0125."
    )


def _trades(*words: str) -> str:
    chosen = [row for row in rows("games_and_jumps") if any(w in row["name"] for w in words)]
    body = [[row["name"], *against_exact(row), seconds(row)] for row in chosen]
    return table(f"Trade | {AGAINST_EXACT} | Seconds", body)


def games() -> str:
    return _trades("Game", "Convertible")


def jumping_markets() -> str:
    return _trades("Merton", "jumps", "Bates")


def continuous_clauses() -> str:
    return _trades("Continuous", "barrier")


def _scheme(row: Row) -> list[str]:
    if row["price"] is None:
        return ["fails", "", "", ""]
    errors = ("" if row[k] is None else f"{row[k]:.2g}" for k in ("y_error", "z_error"))
    return [off(row["y0"], row["exact"]), f"{row['price']:.6g} ± {row['std_error']:.1g}", *errors]


def _place(row: Row) -> tuple[int, int, int]:
    methods = [NO_Z, *METHODS]
    return list(EQUATIONS).index(row["equation"]), row["steps"], methods.index(row["method"])


def schemes() -> str:
    body = [
        [
            row["equation"],
            row["method"],
            "" if row["method"] == "picard" else row["steps"],
            *_scheme(row),
            seconds(row),
        ]
        for row in sorted(rows("schemes"), key=_place)
    ]
    columns = "`y0` is off by | `price` | `y_error` | `z_error` | Seconds"
    return table(f"Equation | Method | Steps | {columns}", body)


def random_equations() -> str:
    def summary(name: str, chosen: list[Row]) -> list[object]:
        solved = [row for row in chosen if row["method"] != "refused"]
        misses = np.abs([row["errors_off"] for row in solved])
        counts = len(chosen), len(chosen) - len(solved), np.sum(misses <= 2)
        errors = np.median([row["std_error"] / row["size"] for row in solved])
        return [name, *counts, f"{misses.max():.1f}", f"{errors:.2%}"]

    found = rows("manufactured")
    kinds = sorted({row["terminal"] for row in found})
    body = [summary(kind, rows("manufactured", terminal=kind)) for kind in kinds]
    header = "Terminal value | Equations | Refused | Within two errors | Worst, in errors"
    return table(f"{header} | Median error, over Y's scale", [*body, summary("All", found)])
