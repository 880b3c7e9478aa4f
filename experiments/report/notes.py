"""Tables of notes as they are issued."""

from experiments.report.cells import AGAINST_EXACT, against_exact, bounds, one, rows, table


def exact() -> str:
    body = [[row["case"], *against_exact(row)[:-1]] for row in rows("notes_exact")]
    return table(f"Note | {AGAINST_EXACT.removesuffix(' | Seconds')}", body)


def fair_coupon() -> str:
    quote, price = one("fair_coupon"), one("fair_coupon_price")
    return (
        f"The coupon at which a three-year callable note is worth 98 is {quote['exact']:.4%}. "
        f"`quote` gives [{quote['low']:.4%}, {quote['high']:.4%}],\nin "
        f"{quote['seconds'] / price['seconds']:.1f} times the time of one price."
    )


def kinds() -> str:
    body = [[row["kind"], *bounds(row, 3)[:-1]] for row in rows("note_kinds")]
    return table("Kind | Price | 95% interval | Width", body)
