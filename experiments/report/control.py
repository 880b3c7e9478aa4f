"""Tables of control problems, and of equations on a region."""

from experiments.report.cells import off, rows, seconds, table


def accuracy() -> str:
    body = [
        [
            row["name"],
            f"{row['exact']:.7g}",
            f"{row['price']:.7g} ± {row['std_error']:.2g}",
            off(row["price"], row["exact"], 3),
            f"{row['control_error']:.1%}",
            seconds(row),
        ]
        for row in rows("control")
    ]
    return table("Problem | Exact cost | `price` | Off by | Error of the control | Seconds", body)


def region() -> str:
    body = [[r["name"], f"{r['error']:.2%}", f"{r['worst']:.2%}"] for r in rows("region")]
    return table("Equation | Root mean square error | Largest error", body)
