"""Tables of the models beyond flat Black-Scholes, and of the nonlinear equations."""

from experiments.common.harness import Row
from experiments.report.cells import (
    estimate,
    interval,
    off,
    one,
    rows,
    seconds,
    table,
)


def _solved(row: Row) -> list[str]:
    if row["outcome"] == "diverged":
        return ["diverged", "", "", seconds(row)]
    value = f"{row['price']:.5g} ± {row['std_error']:.1g}" + " (warned)" * (
        row["outcome"] == "warned"
    )
    z_error = "" if row["z_error"] is None else f"{row['z_error']:.1%}"
    return [value, off(row["price"], row["exact"]), z_error, seconds(row)]


def nonlinear() -> str:
    body = [[r["equation"], f"{r['exact']:.6g}", *_solved(r)] for r in rows("nonlinear")]
    return table("Equation | Reference | Y_0 | Error | Error of Z | Seconds", body)


def diff_rate() -> str:
    (row,) = rows("nonlinear_bounds")
    return (
        f"Y_0 of `PricingDiffRate` lies between {row['lower']:.3f} and {row['upper']:.3f}, and its "
        "reference here is the middle."
    )


def han() -> str:
    errors = (f"{off(r['price'], r['exact'])} for `{r['equation']}`" for r in rows("nonlinear_han"))
    return f"With the settings of Han's own files, `forward` is off by {' and '.join(errors)}."


def real_smile() -> str:
    puts, (quoted,) = rows("real_smile"), rows("real_smile_trade")
    return (
        f"{len(puts)} puts of 3 months to 2.3 years come within "
        f"{max(abs(row['points']) for row in puts):.3f} points of the fitted volatility.\n"
        f"The one-year put, quoted at 223.5 to 233.8, gets {interval(quoted, 2)}."
    )


def chains() -> str:
    def moved(name: str, change: str) -> str:
        base = one("chain_noise", name=name, change="none")["price"]
        changed = rows("chain_noise", name=name, change=change)
        return f"{max(abs(row['price'] - base) for row in changed):.3f}%"

    body = [
        [
            r["name"],
            f"{r['usable']:,}",
            f"{r['reported']:.1%}",
            f"{r['inside']:.1%}",
            seconds(r),
            *(moved(r["name"], change) for change in ("moved", "dropped")),
        ]
        for r in rows("chain_fit")
    ]
    (put,) = rows("chain_put")
    return (
        f"SPY's put of December 2024 at 500 was quoted at 21.93 to 22.03. With no dividends stated "
        f"it gets {put['price']:.2f}, with all its Greeks in {put['seconds']:.1f} s.\n\n"
    ) + table("Chain | Usable | Reported | Inside | Seconds | Quotes moved | A tenth dropped", body)


def american() -> str:
    body = [
        [r["model"], r["spot"], f"{r['exact']:.5f}", estimate(r, 5), off(r["price"], r["exact"], 3)]
        for r in rows("american")
    ]
    return table("Trade | Spot | Reference | Price | Error", body)


def swaption() -> str:
    bracket, lsm = (one("swaption", method=method) for method in ("bracket", "lsm"))
    return f"`bracket` gives {interval(bracket)}, and `lsm` {estimate(lsm)}."
