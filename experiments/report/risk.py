"""Tables of sticky deltas, buckets and a book's risk."""

from experiments.report.cells import off, one, rows, table


def european() -> str:
    body = [
        [
            f"{row['maturity']:g} years at {row['moneyness']:.0%}",
            *(f"{row[name]:.4f}" for name in ("delta", "sticky", "black")),
            off(row["sticky"], row["black"], 1),
            f"{row['all_buckets']:+.1%}",
            *(f"{row[name]:.1%}" for name in ("worst_expiry", "worst_bucket")),
        ]
        for row in rows("risk_european")
    ]
    header = "Put | `delta` | Sticky strike | Black's | Off by | All vega | By expiry | By strike"
    return table(header, body)


def autocall() -> str:
    body = [
        [
            row["greek"],
            f"{row['value']:.5g} ± {row['error']:.2g}",
            f"{row['bumped']:.5g} ± {row['bumped_error']:.2g}",
        ]
        for row in rows("risk_autocall")
    ]
    return table("Greek | Ours | By bumping the quotes and fitting again", body)


def cost() -> str:
    row = one("risk_cost")
    return (
        f"All of that note's first-order risk takes {row['all'] / row['usual']:.2f} times as long "
        "as its delta and vega."
    )


def book() -> str:
    row = one("risk_gamma") | one("risk_book")
    body = [
        *(
            [f"Largest error of an asset's `{name}`, as a share of its gross", f"{row[name]:.1%}"]
            for name in ("delta_sticky_strike", "vega", "gamma")
        ),
        ["Unexplained, of the gross P&L: in total", f"{row['unexplained']:.1%}"],
        ["The same, added up trade by trade", f"{row['by_trade']:.1%}"],
        [
            "The time of 250 days of value at risk, in first days",
            f"{row['var_seconds'] / row['first_seconds']:.1f}",
        ],
    ]
    return table("On the example book | Measured", body)
