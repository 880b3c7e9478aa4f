"""Notes against ORE at equal standard error. Run it on an idle machine.

Our commands find a cache that only a note with another schedule has warmed.
"""

import shutil
import tempfile
import time
from pathlib import Path

import numpy as np

import deepbsde_tf as bsde
from experiments.common.harness import Experiment, Row
from experiments.common.trades import Trade
from experiments.desk.term_sheets import reverse_convertible
from experiments.race import ore_peer
from experiments.speed import commands
from experiments.speed.commands import ROOT, deepbsde, trade_file

ORE_PATHS = {"autocall": 2**18, "callable": 2**16}
# Reference values of the autocall, computed apart from the package.
DELTAS, VEGAS = [0.141, 0.198, 0.245], [-25.7, -34.7, -42.0]


def autocall(maturity: float = 3, dates: int = 12) -> Trade:
    market = bsde.BlackScholes(spot=100, volatility=[0.25, 0.3, 0.35], correlation=0.5, rate=0.03)
    terms = {"coupon": 0.1, "coupon_barrier": 0.7, "memory": True, "autocall": 1, "barrier": 0.6}
    return market, bsde.Note(maturity=maturity, coupon_dates=dates, **terms)


def _timed(function, *arguments, **keywords) -> float:
    started = time.perf_counter()
    function(*arguments, **keywords)
    return time.perf_counter() - started


def _ore_error(folder: Path, case: ore_peer.Case, paths: int, runs: int) -> float:
    prices = [
        ore_peer.price(ore_peer.write(folder / f"seed{seed}", case, paths, seed))
        for seed in range(1, runs + 1)
    ]
    return float(np.std(prices, ddof=1))


def _heats(theirs: Path, cache: Path, *words: object, heats: int = 3) -> tuple[Row, dict]:
    """Median seconds of whole processes that take turns, each of ours on a copy of the cache."""
    times = []
    for heat in range(heats):
        peer = commands.python(ore_peer.__file__, theirs)
        ours = deepbsde(*words, cache=shutil.copytree(cache, theirs / f"cache{heat}"))
        times.append((peer.seconds, ours.seconds))
    theirs_took, ours_took = np.median(times, axis=0).tolist()
    (found,) = ours.lines
    row = {"theirs": theirs_took, "ours": ours_took, "their_price": peer.lines[0]}
    return row | {name: found[name] for name in ("price", "std_error")}, found


def _prefixed(prefix: str, row: Row) -> Row:
    return {f"{prefix}_{name}": value for name, value in row.items()}


def on_autocall(quick: bool) -> Row:
    with tempfile.TemporaryDirectory() as name:
        folder, paths = Path(name), ORE_PATHS["autocall"]
        error = _ore_error(folder, ore_peer.AUTOCALL, paths, 24)
        pilots = [bsde.price(*autocall(), greeks="none", paths=2**19, seed=s) for s in range(1, 5)]
        spread = np.mean([each.std_error**2 * each.paths for each in pilots])
        ours = {"paths": 2**15 * round(spread / error**2 / 2**15)}
        plain, risk = (
            ore_peer.write(folder / f"greeks{greeks}", ore_peer.AUTOCALL, paths, greeks=greeks)
            for greeks in (False, True)
        )
        times = [
            (_timed(ore_peer.price, plain), _timed(bsde.price, *autocall(), greeks="none", **ours))
            for _ in range(5)
        ]
        row = {"their_error": error, "paths": ours["paths"]}
        row |= dict(
            zip(("live_theirs", "live_ours"), np.median(times, axis=0).tolist(), strict=True)
        )
        cache, file = folder / "cache", trade_file(folder / "a.toml", autocall())
        flags = [f"--paths={ours['paths']}", "--greeks=delta,vega"]
        deepbsde("price", trade_file(folder / "other.toml", autocall(2, 5)), *flags, cache=cache)
        row |= _prefixed(
            "command", _heats(plain, cache, "price", file, flags[0], "--greeks=none")[0]
        )
        timing, found = _heats(risk, cache, "price", file, *flags)
        misses = np.append(found["delta"], found["vega"]) / np.append(DELTAS, VEGAS) - 1
        return row | _prefixed("greeks", timing) | {"greeks_miss": float(np.abs(misses).max())}


def on_callable(quick: bool) -> Row:
    market, note = reverse_convertible(5, 0.6)
    other = bsde.Note(
        maturity=1.5, coupon=0.07, coupon_dates=6, issuer_call=True, barrier=0.7, barrier_dates=378
    )
    with tempfile.TemporaryDirectory() as name:
        folder, paths = Path(name), ORE_PATHS["callable"]
        cache, flags = folder / "cache", ["--tolerance=0.001", "--greeks=none"]
        deepbsde("price", trade_file(folder / "other.toml", (market, other)), *flags, cache=cache)
        theirs = ore_peer.write(folder / "ore", ore_peer.CALLABLE, paths)
        file = trade_file(folder / "b.toml", (market, note))
        row, found = _heats(theirs, cache, "price", file, *flags, heats=2)
        row["their_error"] = _ore_error(folder, ore_peer.CALLABLE, paths, 4)
        return row | dict(zip(("low", "high"), found["interval"], strict=True))


def on_note(quick: bool, source: Path = ROOT) -> Row:
    """examples/callable_note.toml with Greeks, and its next day, by the package in `source`."""
    with tempfile.TemporaryDirectory() as name:
        saved, where = Path(name, "run"), {"cache": Path(name, "cache"), "source": source}
        examples = shutil.copytree(ROOT / "examples", Path(name, "examples"))
        file, text = examples / "callable_note.toml", (examples / "callable_note.toml").read_text()
        (examples / "other.toml").write_text(text.replace('"3Y"', '"30M"'))
        later = text.replace("2026-12-21", "2026-12-22").replace(
            "[84, 120, 48, 210]", "[83, 121, 48.4, 207]"
        )
        (examples / "later.toml").write_text(
            later + "start = 2026-12-21\ninitial = [84, 120, 48, 210]\n"
        )
        deepbsde("price", examples / "other.toml", "--iterations=10", "--paths=1024", **where)
        runs = {
            "fresh": deepbsde("price", file, "--out", saved, **where),
            "next_day": deepbsde("revalue", saved, examples / "later.toml", **where),
        }
    row = {}
    for label, run in runs.items():
        (line,) = run.lines
        errors = np.abs(np.divide(line["delta_std_error"], line["delta"]))
        figures = {"seconds": run.seconds, "gigabytes": run.gigabytes, "price": line["price"]}
        figures |= {"width": float(np.ptp(line["interval"])) / line["price"]}
        row |= _prefixed(label, figures | {"delta_error": float(errors.max())})
    return row


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    for function in (on_autocall, on_callable, on_note):
        experiment.row(f"race_{function.__name__.removeprefix('on_')}", function, alone=False)
