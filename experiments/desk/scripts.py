"""Scripts against exact values, a plain simulation, ORE, and the notes that they restate.

The exact values are by convolution on a grid, and good to 1e-4.
"""

import tempfile
import time
from pathlib import Path

import numpy as np

import deepbsde_tf as bsde
from deepbsde_tf.desk.readers.documents.trades import read_trade
from experiments.common.harness import QUICK, Experiment, Row, estimates
from experiments.common.trades import Trade
from experiments.desk import plain_payoffs
from experiments.desk.term_sheets import reverse_convertible
from experiments.race import ore_peer
from experiments.race.__main__ import autocall


def example(name: str) -> Trade:
    problem = read_trade(plain_payoffs.EXAMPLES / f"{name}.toml").problem
    return problem.market, problem.option


def lookback() -> Trade:
    events = [{"dates": 40, "do": "high = max(high, spot)"}, {"do": "pay(high - spot)"}]
    market = bsde.BlackScholes(spot=100, volatility=0.3, rate=0.1)
    return market, bsde.Script(maturity=0.5, state={"high": 100}, event=events)


def range_note() -> Trade:
    events = [
        {"dates": 104, "do": "if 80 <= spot <= 120: pay(12 / 104)"},
        {"dates": [k / 4 for k in range(1, 8)], "do": "issuer_may_end(100)"},
        {"do": "pay(100)"},
    ]
    market = bsde.BlackScholes(spot=100, volatility=0.2, rate=0.03, dividend=0.01)
    return market, bsde.Script(maturity=2, event=events)


EXACT = {
    "Snowball": (lambda: example("snowball"), 96.6762),
    "Accumulator": (lambda: example("accumulator"), -50.9654),
    "Cliquet": (lambda: example("cliquet"), 17.29122),
    "Lookback put": (lookback, 13.23942),
    "Callable range note": (range_note, 100.55524),
}

_COUPON = """
owed += 2.5
if worst >= 0.7:
    pay(owed)
    owed = 0
if worst >= 1:
    pay(100)
    end()
"""
RESTATED = {
    "A": (
        autocall,
        {"owed": 0},
        [{"dates": 12, "do": _COUPON}, {"do": "pay(100 * worst if worst < 0.6 else 100)"}],
    ),
    "B": (
        lambda: reverse_convertible(5, 0.6),
        {"touched": 0},
        [
            {"dates": 252, "do": "if worst <= 0.7: touched = 1"},
            {"dates": 12, "do": "pay(7 / 12)\nif count < 12: issuer_may_end(100)"},
            {"do": "pay(100 * min(worst, 1) if touched else 100)"},
        ],
    ),
}

IN_ORE = {
    "accumulator": ore_peer.Case(
        (0.3,), 0.0, 0.03, 1, 52, 7,
        """
        NUMBER k, live, gain;
        live = 1;
        FOR k IN (1, 52, 1) DO
          IF Share[1](Look[k]) >= 105 THEN live = 0; END;
          gain = Share[1](Look[k]) - 85;
          Value = Value + PAY(live * (gain + min(gain, 0)), Look[k], Look[k], Money);
        END;
        """,
    ),
    "cliquet": ore_peer.Case(
        (0.25,), 0.0, 0.03, 5, 5, 365,
        """
        NUMBER k, last, total;
        last = 100;
        FOR k IN (1, 5, 1) DO
          total = total + min(max(Share[1](Look[k]) / last - 1, 0), 0.08);
          last = Share[1](Look[k]);
        END;
        Value = PAY(100 * max(total, 0.16), Look[5], Look[5], Money);
        """,
    ),
    "shark_fin": ore_peer.Case(
        (0.2,), 0.0, 0.03, 1, 52, 7,
        """
        NUMBER k, extra;
        extra = 1.2 * max(Share[1](Look[52]) - 100, 0);
        FOR k IN (1, 52, 1) DO
          IF Share[1](Look[k]) >= 125 THEN extra = 3; END;
        END;
        Value = PAY(100 + extra, Look[52], Look[52], Money);
        """,
    ),
}  # fmt: skip


def exact(case: str, quick: bool) -> Row:
    trade, value = EXACT[case]
    return {"exact": value} | estimates(
        bsde.price(*trade(), greeks="none", **QUICK if quick else {})
    )


def against_others(name: str, quick: bool) -> Row:
    row = estimates(bsde.price(*example(name), greeks="none", **QUICK if quick else {}))
    row["plain"], row["plain_error"] = plain_payoffs.simulated(name, 2**12 if quick else 2**21)
    if name in IN_ORE and not quick:
        with tempfile.TemporaryDirectory() as folder:
            runs = [
                ore_peer.price(ore_peer.write(Path(folder, str(seed)), IN_ORE[name], 2**16, seed))
                for seed in range(1, 9)
            ]
        row["ore"], row["ore_error"] = float(np.mean(runs)), float(np.std(runs, ddof=1) / 8**0.5)
    return row


def restated(note: str, quick: bool) -> Row:
    """The two take turns, and the first turn, which compiles, is not timed."""
    trade, state, events = RESTATED[note]
    market, terms = trade()
    both = {
        "note": terms,
        "script": bsde.Script(maturity=terms.maturity, state=state, event=events),
    }
    row, times = {}, {kind: [] for kind in both}
    for _ in range(1 if quick else 4):
        for kind, each in both.items():
            started = time.perf_counter()
            found = bsde.price(market, each, greeks="none", **QUICK if quick else {})
            times[kind].append(time.perf_counter() - started)
            row[f"{kind}_low"], row[f"{kind}_high"] = found.interval
    return row | {f"{kind}_seconds": float(np.median(t[-3:])) for kind, t in times.items()}


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    for case in EXACT:
        experiment.row("scripts_exact", exact, case=case)
    for name in plain_payoffs.PAYOFFS:
        experiment.row("scripts_examples", against_others, name=name)
    for note in RESTATED:
        experiment.row("scripts_restated", restated, note=note)
