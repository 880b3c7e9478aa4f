"""Sticky deltas and buckets on a real chain, and a book's risk. Run it on an idle machine.

The chain is that of `experiments.real_chains`, and is found as that says.
"""

import shutil
import tempfile
import time
import tomllib
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w
from scipy.stats import norm

import deepbsde_tf as bsde
from deepbsde_tf.core import pillars
from deepbsde_tf.desk.markets import buckets
from experiments.common.harness import Experiment, Row
from experiments.desk.real_chains import NOTE, chain_market
from experiments.speed.commands import ROOT, deepbsde


def black(market: bsde.LocalVolatility, maturity: float, moneyness: float) -> tuple:
    """The quoted put nearest to these, with Black's delta and vega buckets at its volatility."""
    quotes, spot = market.quotes(0), market.spot[0]
    row = np.argmin(9 * abs(quotes.maturities - maturity) + abs(quotes.strikes / spot - moneyness))
    years, strike = quotes.maturities[[row]], quotes.strikes[[row]]
    forward, discount = market.drift(0).forward(years), np.exp(-market.own_interest(0)(years))
    deviation = quotes.volatilities[row] * years**0.5
    above = np.log(forward / strike) / deviation + deviation / 2
    tents = buckets.tents(years) * buckets.tents(strike / spot, pillars.MONEYNESS).T
    put = bsde.Option(bsde.Put(strike=strike[0]), maturity=years[0])
    delta, vega = -norm.cdf(-above) / spot, norm.pdf(above) * years**0.5
    return put, float((discount * forward * delta)[0]), discount * forward * vega * tents


def european(maturity: float, moneyness: float, quick: bool) -> Row:
    market = chain_market("SPX")
    put, delta, vegas = black(market, maturity, moneyness)
    found = bsde.price(market, put, greeks="delta,buckets")
    misses = pillars.from_rows(found.vega_buckets)[0][0] - vegas
    return {
        "delta": float(found.delta[0]),
        "sticky": float(found.delta_sticky_strike[0]),
        "black": delta,
        "worst_bucket": float(np.abs(misses).max() / vegas.sum()),
        "worst_expiry": float(np.abs(misses.sum(axis=1)).max() / vegas.sum()),
        "all_buckets": float(misses.sum() / vegas.sum()),
    }


def refitted(market: bsde.LocalVolatility, greek: str, place: tuple, size: float) -> bsde.Market:
    """The market of one asset with its quotes or curves bumped, and fitted again."""
    quotes, spot = market.quotes(0), market.spot[0]
    if greek == "delta_sticky_strike":
        return market.replace(spot=spot + size)
    if greek == "delta_sticky_moneyness":
        surface = market.surface.replace(strike=quotes.strikes * (1 + size / spot))
        return market.replace(spot=spot + size, surface=surface)
    if greek == "vega_buckets":
        tent = buckets.tents(quotes.strikes / spot, pillars.MONEYNESS)[place[2]]
        shifts = size * tent * buckets.tents(quotes.maturities)[place[1]]
        return market.replace(surface=market.surface.raised(shifts))
    if greek == "dividend_rho":
        return market.replace(dividend=bsde.markets.curves.raised(market.dividend[0], size))
    own = market.rate.times if isinstance(market.rate, bsde.Curve) else []
    times = np.union1d(own, np.arange(1, 121) / 12)
    rates = market.own_interest(0)(times) / times + size * buckets.tents(times)[place[0]]
    return market.replace(rate=bsde.Curve(times=times, values=rates))


BUMPED = {
    "delta_sticky_strike": ("delta_sticky_strike", (0,), 20.0),
    "delta_sticky_moneyness": ("delta_sticky_moneyness", (0,), 20.0),
    "dividend_rho": ("dividend_rho", (0,), 0.002),
    "rho, 1 year": ("rho_buckets", (3,), 0.002),
    "rho, 2 years": ("rho_buckets", (4,), 0.002),
    "vega, 2 years at 0.7": ("vega_buckets", (0, 4, 1), 0.002),
    "vega, 6 months at 1": ("vega_buckets", (0, 2, 4), 0.002),
}


def autocall(greek: str, quick: bool) -> Row:
    market, (name, place, size) = chain_market("SPX"), BUMPED[greek]
    note, same = NOTE.replace(initial=market.spot), {"substeps": 24}
    found = bsde.price(market, note, greeks="delta,dividend,buckets", **same)._record.result
    prices = [
        bsde.price(refitted(market, name, place, s), note, greeks="none", paths=2**21, **same)
        for s in (size, -size)
    ]
    slopes = (prices[0].chunk_means - prices[1].chunk_means) / (2 * size)
    return {
        "value": float(getattr(found, name)[place]),
        "error": float(getattr(found, f"{name}_std_error")[place]),
        "bumped": float(slopes.mean()),
        "bumped_error": float(slopes.std(ddof=1) / len(slopes) ** 0.5),
    }


def cost(quick: bool) -> Row:
    """The two take turns, and the first turn is not timed."""
    market, wanted = chain_market("SPX"), {"usual": "delta,vega"}
    wanted["all"] = "delta,vega,rho,theta,dividend,buckets"
    times = {name: [] for name in wanted}
    for _ in range(4):
        for name, greeks in wanted.items():
            started = time.perf_counter()
            bsde.price(market, NOTE, greeks=greeks)
            times[name].append(time.perf_counter() - started)
    return {name: float(np.median(each[1:])) for name, each in times.items()}


def _worst_share(lines: list[dict], total: dict, greek: str) -> float:
    """The largest error of an asset's total, as a share of its gross size."""
    shares = []
    for name, error in total[f"{greek}_std_error"].items():
        own = [(x, x["assets"].index(name)) for x in lines if name in x["assets"]]
        sizes = [
            x["quantity"] * (x[greek][k][k] if greek == "gamma" else x[greek][k]) for x, k in own
        ]
        shares.append((error[name] if greek == "gamma" else error) / np.abs(sizes).sum())
    return float(max(shares))


def gamma(quick: bool) -> Row:
    with tempfile.TemporaryDirectory() as cache:
        file = ROOT / "examples" / "book" / "book.toml"
        *lines, total = deepbsde("book", file, "--greeks=gamma", cache=Path(cache)).lines
    return {"gamma": _worst_share(lines, total, "gamma")}


def book(quick: bool) -> Row:
    """Its first day; 250 made-up days; and a day with moves of 2% and of 1 point."""
    with tempfile.TemporaryDirectory() as name:
        examples, random = (
            shutil.copytree(ROOT / "examples", Path(name, "e")),
            np.random.default_rng(1),
        )
        file, cache = examples / "book" / "book.toml", Path(name, "cache")
        words, stated = ["book", file, "--out", Path(name, "runs")], tomllib.loads(file.read_text())
        market, first = stated["market"], deepbsde(*words, cache=cache)
        row = {"first_seconds": first.seconds}
        for greek in ("delta", "delta_sticky_strike", "vega"):
            row[greek] = _worst_share(first.lines[:-1], first.lines[-1], greek)

        moves = 0.016 * random.multivariate_normal(np.zeros(8), market["correlation"], 251)
        days = pd.bdate_range(end=stated["valuation_date"], periods=251, name="date")
        closes = pd.DataFrame(100 * np.exp(moves.cumsum(0)), days, market["names"])
        closes.to_csv(examples / "closes.csv")
        row["var_seconds"] = deepbsde(*words, "--var", examples / "closes.csv", cache=cache).seconds

        stated["valuation_date"] += timedelta(1)
        market["spot"] = (market["spot"] * (1 + random.choice([-0.02, 0.02], 8))).tolist()
        smile = pd.read_csv(file.with_name("smile.csv"))
        smile.assign(volatility=smile.volatility + 0.01).to_csv(
            file.with_name("smile.csv"), index=False
        )
        file.write_text(tomli_w.dumps(stated))
        *lines, total = deepbsde(*words, cache=cache).lines
        gross = sum(abs(line["pnl"]) for line in lines)
        row["unexplained"] = abs(total["explain"]["unexplained"]) / gross
        return row | {"by_trade": sum(abs(x["explain"]["unexplained"]) for x in lines) / gross}


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    for maturity, moneyness in [(0.25, 1.0), (0.5, 0.9), (1.0, 1.0), (1.4, 0.85), (2.3, 1.05)]:
        experiment.row(
            "risk_european", european, alone=False, maturity=maturity, moneyness=moneyness
        )
    for greek in BUMPED:
        experiment.row("risk_autocall", autocall, alone=False, greek=greek)
    experiment.row("risk_cost", cost, alone=False)
    experiment.row("risk_book", book, alone=False)
    experiment.row("risk_gamma", gamma, alone=False)
