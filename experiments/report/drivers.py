"""Tables of both bounds under a driver, and of strong and coupled equations."""

from experiments.report.cells import bounds, estimate, holds, off, one, rows, table


def bounded() -> str:
    body = [
        [
            r["problem"],
            *(bounds(r)[:-1] if r["low"] else [estimate(r), "no bounds", ""]),
            r["exact"] or "",
            ("no", "yes")[holds(r)] if r["exact"] and r["low"] else "",
        ]
        for r in rows("driver_bounds")
    ]
    z0 = one("driver_bounds", problem="Bergman's spread")["z0"]
    lines = table("Problem | Price | 95% interval | Width | Exact | Holds", body)
    return f"{lines}\n\nZ_0 of Bergman's spread is {z0:.4f} (exact 0.5533)."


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
