"""A trade's results and its risk as text for a terminal."""

from deepbsde_tf.core import pillars
from deepbsde_tf.core.parameters import Plain
from deepbsde_tf.core.terminal import printable
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.markets import Market
from deepbsde_tf.desk.risk.quoting import Quoted
from deepbsde_tf.plots.summary import (
    SHOWN_ASSETS,
    Wording,
    aligned,
    decimals,
    with_error,
    wording_of,
)


@wording_of.register
def _wording(problem: ResolvedTrade) -> Wording:
    return Wording("price", delta_labels(problem.market), bucket_tables)


def delta_labels(market: Market) -> dict[str, str]:
    """Return the labels of the deltas that differ in this market. The first is to hedge with."""
    if "delta" not in market.greeks_that_refit():
        return {"delta": "delta"}
    return {
        "delta": "delta",
        "delta_sticky_moneyness": "delta, sticky moneyness",
        "delta_local_volatility": "delta, frozen local vol",
    }


def bucket_tables(found: Plain) -> list[str]:
    """Lines with the first assets' vega by expiry and strike, and with rho by maturity."""
    lines, terms = [], list(map(term_label, pillars.MATURITIES))
    if rows := found.get("vega_buckets"):
        grids, assets = pillars.from_rows(rows)[0], dict.fromkeys(row["asset"] for row in rows)
        for asset, grid in list(zip(assets, grids, strict=True))[:SHOWN_ASSETS]:
            header = [f"vega of {printable(asset)}", *pillars.strike_labels(rows)]
            body = [
                [t, *(f"{v:.4g}" for v in r)] for t, r in zip(terms, grid, strict=True) if r.any()
            ]
            lines += ["", aligned([header, *body])] * bool(body)
    if rows := found.get("rho_buckets"):
        lines += [
            "",
            aligned([["maturity", *terms], ["rho", *(f"{r['value']:.4g}" for r in rows)]]),
        ]
    return lines


def term_label(years: float) -> str:
    return f"{12 * years:g}M" if years < 1 else f"{years:g}Y"


def quoted_term(quoted: Quoted) -> str:
    style = ".4%" if quoted.term == "coupon" else ".5g"
    low, high = quoted.value_interval
    return f"  {quoted.term:<14}{quoted.value:{style}}, within [{low:{style}}, {high:{style}}]"


def cash_flow_table(rows: list[Plain]) -> str:
    cells = [["date", "probability", "expected amount", "present value"]]
    for row in rows:
        numbers = (f"{row[name]:.4f}" for name in ("expected_amount", "present_value"))
        cells.append([row["date"] or f"{row['time']:.4f}", f"{row['probability']:.2%}", *numbers])
    return aligned(cells)


def scenario_table(rows: list[Plain]) -> str:
    cells = [["spot", "volatility", "price", "95% interval", "change"]]
    for row in rows:
        digits = decimals(row["price"], row["std_error"])
        low, high = ("not known" if end is None else f"{end:.{digits}f}" for end in row["interval"])
        shifts = f"{100 * row['spot_shift']:+g}%", f"{100 * row['volatility_shift']:+g} points"
        change = f"{row['change']:+.{digits}f} +/- {row['change_std_error']:.{digits}f}"
        cells.append([*shifts, f"{row['price']:.{digits}f}", f"[{low}, {high}]", change])
    return aligned(cells)


def exposure_table(profile: Plain) -> str:
    columns = [profile[name] for name in ("times", "expected", "discounted", "potential")]
    cells = [["years", "expected", "discounted", f"potential ({100 * profile['quantile']:g}%)"]]
    cells += [[f"{value:.5g}" for value in row] for row in zip(*columns, strict=True)]
    if profile["cva"] is None:
        return aligned(cells)
    return f"{aligned(cells)}\nCVA {with_error(profile['cva'], profile['cva_std_error'])}"
