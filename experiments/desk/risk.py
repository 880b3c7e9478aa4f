"""The Greeks on a real chain, a script's Greeks, and a book's risk. Run it on an idle machine.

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
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.kernel.noise import sobol_noise
from deepbsde_tf.desk.kernel.payouts import Payouts
from deepbsde_tf.desk.markets import buckets
from deepbsde_tf.desk.markets.curves import raised
from deepbsde_tf.solvers.stopping.problem import Policy
from deepbsde_tf.training.streams import Stream, key_numbers
from experiments.common.harness import Experiment, Row
from experiments.common.trades import example
from experiments.desk.real_chains import NOTE, chain_market
from experiments.speed.commands import ROOT, deepbsde


def black(market: bsde.LocalVolatility, maturity: float, moneyness: float) -> tuple:
    """The quoted put nearest to these, with Black's Greeks at its volatility."""
    quotes, spot = market.quotes(0), market.spot[0]
    row = np.argmin(9 * abs(quotes.maturities - maturity) + abs(quotes.strikes / spot - moneyness))
    years, strike = quotes.maturities[[row]], quotes.strikes[[row]]
    forward, discount = market.drift(0).forward(years), np.exp(-market.own_interest(0)(years))
    deviation = quotes.volatilities[row] * years**0.5
    above = np.log(forward / strike) / deviation + deviation / 2
    tents = buckets.tents(years) * buckets.tents(strike / spot, pillars.MONEYNESS).T
    put = bsde.Option(bsde.Put(strike=strike[0]), maturity=years[0])
    delta, vega = -norm.cdf(-above) / spot, norm.pdf(above) * years**0.5
    delta, vega = (float((discount * forward * each)[0]) for each in (delta, vega))
    gamma = vega / (spot**2 * quotes.volatilities[row] * years[0])
    value = discount * (strike * norm.cdf(deviation - above) - forward * norm.cdf(-above))
    soon = np.array([1e-6])
    carry = market.own_interest(0)(soon) * value - market.drift(0).growth(soon) * spot * delta
    theta = float(carry[0] / soon[0]) - 0.5 * (quotes.volatilities[row] * spot) ** 2 * gamma
    return put, {"delta": delta, "gamma": float(gamma), "theta": float(theta)}, vega * tents


def european(maturity: float, moneyness: float, quick: bool) -> Row:
    market = chain_market("SPX")
    put, exact, vegas = black(market, maturity, moneyness)
    found = bsde.price(market, put, greeks="delta,gamma,theta,buckets")
    shares = pillars.from_rows(found.vega_buckets)[0][0] / vegas.sum()
    return {
        "frozen": float(found.delta_local_volatility[0]),
        **{name: float(np.ravel(getattr(found, name))[0]) for name in exact},
        **{f"black_{name}": value for name, value in exact.items()},
        "worst_bucket": float(np.abs(shares - vegas / vegas.sum()).max()),
    }


def on_a_pillar(maturity: float, moneyness: float, quick: bool) -> Row:
    market = chain_market("SPX")
    put = bsde.Option(bsde.Put(strike=moneyness * market.spot[0]), maturity=maturity)
    rows = bsde.price(market, put, greeks="buckets").vega_buckets
    (own,) = [row for row in rows if (row.maturity, row.moneyness) == (maturity, moneyness)]
    return {"own_share": own.value / sum(row.value for row in rows)}


def refitted(market: bsde.LocalVolatility, greek: str, place: tuple, size: float) -> bsde.Market:
    """The market of one asset with its quotes or curves bumped, and fitted again."""
    quotes, spot = market.quotes(0), market.spot[0]
    if greek == "delta_sticky_strike":
        return market.replace(spot=spot + size)
    if greek == "delta_sticky_moneyness":
        surface = market.surface.replace(strike=quotes.strikes * (1 + size / spot))
        return market.replace(spot=spot + size, surface=surface)
    if greek == "vega_buckets":  # All strikes of one maturity move.
        shifts = size * buckets.tents(quotes.maturities)[place[1]]
        return market.replace(surface=market.surface.raised(shifts))
    if greek == "dividend_rho":
        return market.replace(dividend=raised(market.dividend[0], size))
    own = market.rate.times if isinstance(market.rate, bsde.Curve) else []
    times = np.union1d(own, np.arange(1, 121) / 12)
    rates = market.own_interest(0)(times) / times + size * buckets.tents(times)[place[0]]
    return market.replace(rate=bsde.Curve(times=times, values=rates))


def note_against_bumps(kind: str, quick: bool) -> Row:
    """Each Greek beside full revaluations under moved quotes, on common paths.

    The last of those moves the spot, the quotes and the day at once, for the Greeks to explain.
    """
    market, calls = chain_market("SPX"), {"autocall": None, "issuer_call": True}
    spot, today = market.spot[0], market.valuation_date
    dates = [today + timedelta(91 * k) for k in range(1, 9)]
    terms = {"start": today, "initial": spot, "maturity": dates[-1], "coupon_dates": dates}
    note = NOTE.replace(valuation_date=today, **terms, **(calls if kind == "callable" else {}))
    run = bsde.price(market, note, greeks="delta,gamma,theta,vega", substeps=24)
    step, days = 0.01 * spot, 3

    def value(move: float = 0, volatility: float = 0, later: int = 0) -> np.ndarray:
        day = today + timedelta(later)
        moved = market.replace(valuation_date=day).shifted(move / spot, volatility)
        trade = ResolvedTrade(moved, note.replace(valuation_date=day))
        times = trade.grid(1)
        fine = trade.with_substeps(times, 24 * 8)
        payouts = Payouts(trade, fine, "float32", sobol_noise(trade, fine), policy_on(times))
        draws = [payouts.noise.draw(key_numbers(1, Stream.PRICE, k)) for k in range(16)]
        found = payouts.of_draws(draws, 2**12 if quick else 2**17 if kind == "autocall" else 2**15)
        return np.array([values[:, 0].mean(dtype=float) for values in found])

    def policy_on(times: np.ndarray) -> Policy | None:
        """The run's own decisions, on the call dates as they stand on that day."""
        if kind == "autocall":
            return None
        own, places = run._record.scheme.policy(), np.searchsorted(run.times, dates_in_years - 1e-9)

        def stops(x: np.ndarray, margin: float) -> np.ndarray:
            whole = x[np.searchsorted(places, np.arange(len(run.times) - 1), "right") - 1]
            return own.stops(whole, margin)[places[:-1]]

        return Policy(times, stops)

    dates_in_years = run._record.problem.grid(1)
    here, up, down = value(), value(step), value(-step)
    bumped = {
        "delta": (up - down) / (2 * step),
        "gamma": (value(3 * step) - 2 * here + value(-3 * step)) / (3 * step) ** 2,
        "theta": (value(later=days) - here) * 365 / days,
        "vega": (value(0, 0.005) - value(0, -0.005)) / 0.01,
        "pnl": value(-step, 0.005, days) - here,
    }
    row = {name: float(np.ravel(getattr(run, name))[0]) for name in list(bumped)[:4]}
    row |= {f"{name}_error": float(np.ravel(getattr(run, f"{name}_std_error"))[0]) for name in row}
    parts = -step * row["delta"], 0.5 * step**2 * row["gamma"], days / 365 * row["theta"]
    row["pnl"] = sum(parts) + 0.005 * row["vega"]
    for name, draws in bumped.items():
        row |= {f"bumped_{name}": draws.mean(), f"bumped_{name}_error": draws.std(ddof=1) / 4}
    return row


def script_cost(quick: bool) -> Row:
    """The manual's snowball with and without its usual Greeks. The first turn is not timed."""
    trade, times = example("scripts/snowball"), {"none": [], "delta,vega,rho": []}
    for _ in range(3):
        for greeks, seconds in times.items():
            seconds.append(bsde.price(*trade, greeks=greeks).seconds)
    price, both = (min(each[1:]) for each in times.values())
    return {"ratio": (both - price) / price}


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
        for greek in ("delta_sticky_strike", "vega"):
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
    for maturity, moneyness in [(0.25, 0.9), (0.5, 1.0), (1.0, 0.8), (1.0, 1.0), (2.0, 1.1)]:
        experiment.row(
            "risk_pillar", on_a_pillar, alone=False, maturity=maturity, moneyness=moneyness
        )
    for kind in ("autocall", "callable"):
        experiment.row("risk_notes", note_against_bumps, alone=False, kind=kind)
    experiment.row("risk_script", script_cost, alone=False)
    experiment.row("risk_cost", cost, alone=False)
    experiment.row("risk_book", book, alone=False)
    experiment.row("risk_gamma", gamma, alone=False)
