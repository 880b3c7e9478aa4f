"""Tables of notes as they are issued."""

from experiments.report.cells import AGAINST_EXACT, against_exact, one, rows, table


def exact() -> str:
    body = [[row["case"], *against_exact(row)] for row in rows("notes_exact")]
    return table(f"Note | {AGAINST_EXACT}", body)


def fair_coupon() -> str:
    quote, price = one("fair_coupon"), one("fair_coupon_price")
    return (
        f"The coupon at which a three-year callable note is worth 98 is {quote['exact']:.4%}. "
        f"`quote` gives [{quote['low']:.4%}, {quote['high']:.4%}],\nin "
        f"{quote['seconds'] / price['seconds']:.1f} times the time of one price."
    )
