"""Tables of both bounds under a driver, and of strong and coupled equations."""

from experiments.common.harness import Row
from experiments.report.cells import (
    AGAINST_EXACT,
    against_exact,
    bounds,
    estimate,
    off,
    rows,
    table,
)


def bounded() -> str:
    def cells(row: Row) -> list[object]:
        if not row["low"]:
            return [row["exact"] or "", f"{estimate(row)}, with no bounds", ""]
        return against_exact(row) if row["exact"] else ["", *bounds(row)[:-1]]

    body = [[row["problem"], *cells(row)] for row in rows("driver_bounds")]
    return table(f"Problem | {AGAINST_EXACT}", body)


def strong() -> str:
    body = [
        [
            r["problem"],
            f"{r['exact']:.5f}",
            f"{r['price']:.5f} ± {r['std_error']:.1g}",
            off(r["price"], r["exact"], 3),
            f"{r['u_error']:.2%}",
            f"{r['z_error']:.2%}",
        ]
        for r in rows("strong_drivers")
    ]
    return table("Equation | Exact | Y_0 | Error | Error of u | Error of Z", body)
