"""Tables of notes, barriers, averages and several rights."""

from experiments.report import published
from experiments.report.cells import (
    BOUNDS,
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


def fair_coupon() -> str:
    quote, price = one("fair_coupon"), one("fair_coupon_price")
    return (
        f"The coupon at which a three-year callable note is worth 98 is {quote['exact']:.4%}. "
        f"`quote` gives [{quote['low']:.4%}, {quote['high']:.4%}],\nin "
        f"{quote['seconds'] / price['seconds']:.1f} times the time of one price."
    )
