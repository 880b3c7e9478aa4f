"""Tables of notes, barriers, averages and several rights."""

from experiments.report import published
from experiments.report.cells import (
    AGAINST_EXACT,
    BOUNDS,
    against_exact,
    bounds,
    one,
    rows,
    table,
)

_NAMES = {
    "asian": "Asian put, spot {}",
    "up-and-out": "Up-and-out max-call, d = {}",
    "rights": "Max-call, d = 5, {} rights",
    "fractional": "Fractional Brownian motion, H = {}",
}


def one_asset() -> str:
    body = [[row["contract"], *against_exact(row)] for row in rows("one_asset")]
    note = one("one_asset", contract="autocall")
    greeks = (
        f"delta is {note['delta']:.4f} (exact 0.2889), and its vega {note['vega']:.2f} (-42.39)"
    )
    return f"{table(f'Contract | {AGAINST_EXACT}', body)}\n\nThe autocall's {greeks}."


def convertible() -> str:
    body = []
    for row in rows("convertible"):
        low, high = published.CONVERTIBLE[row["d"], row["correlation"]]
        theirs = f"[{low:.3f}, {high:.3f}]"
        body.append([row["d"], row["correlation"], *bounds(row, 3), theirs])
    return table(f"d | Correlation | {BOUNDS} | Published", body)


def others() -> str:
    body = [
        [
            _NAMES[row["contract"]].format(row["size"]),
            *bounds(row),
            f"{row['exact']:.4f}" if row["exact"] else "",
            published.OTHER_CONTRACTS.get((row["contract"], row["size"]), ""),
        ]
        for row in rows("contracts")
    ]
    return table(f"Contract | {BOUNDS} | Exact | Published", body)
