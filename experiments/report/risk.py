"""Tables of sticky deltas, buckets and a book's risk."""

from experiments.report.cells import off, one, rows, table


def european() -> str:
    body = [
        [
            f"{row['maturity']:g} years at {row['moneyness']:.0%}",
            *(
                f"{row[name]:.4g} ({off(row[name], row[f'black_{name}'], 1)})"
                for name in ("delta", "gamma", "theta")
            ),
            f"{row['frozen']:.4f}",
            f"{row['worst_bucket']:.1%}",
        ]
        for row in rows("risk_european")
    ]
    return table("Put | `delta` | `gamma` | `theta` | `delta_local_volatility` | Buckets", body)


def pillars() -> str:
    shares = [row["own_share"] for row in rows("risk_pillar")]
    return (
        f"Of the vega of a put on a pillar, {min(shares):.0%} to {max(shares):.0%} is in its own "
        f"bucket ({len(shares)} pillars)."
    )


def notes() -> str:
    def cell(row: dict, name: str) -> str:
        error = row.get(f"{name}_error")
        return f"{row[name]:.4g}" + (f" ± {error:.1g}" if error else "")

    labels = {name: name for name in ("delta", "gamma", "theta", "vega")} | {"pnl": "a move's P&L"}
    body = [
        [row["kind"], label, cell(row, name), cell(row, f"bumped_{name}")]
        for row in rows("risk_notes")
        for name, label in labels.items()
    ]
    return table("Note | Greek | Ours | By full revaluation", body)


def script() -> str:
    ratio = one("risk_script")["ratio"]
    return f"The snowball's delta, vega and rho take {ratio:.1f} times as long as its price."


def cost() -> str:
    row = one("risk_cost")
    return (
        f"All of an autocall's first-order risk takes {row['all'] / row['usual']:.2f} times as "
        "long "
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
