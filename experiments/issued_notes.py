"""Notes as they are issued: against exact values, and one of each kind that issuers sell."""

from datetime import date

import numpy as np

import deepbsde_tf as bsde
from deepbsde_tf._backend import tf
from experiments.harness import QUICK, Experiment, Row, estimates


def _one_asset(volatility, rate, dividend, spot=100, **more):
    return bsde.BlackScholes(spot=spot, volatility=volatility, rate=rate, dividend=dividend, **more)


def _running():
    observed = [date(2026, 12, 3), date(2027, 6, 3), date(2027, 12, 3), date(2028, 6, 5)]
    note = bsde.Note(
        valuation_date=date(2026, 11, 3),
        initial=100,
        maturity=observed[-1],
        coupon_dates=observed,
        payment_dates=[day.replace(day=8) for day in observed],
        coupon_amount=4.6,
        coupon_barrier=0.65,
        autocall=1,
        barrier=0.65,
        issuer_spread=0.007,
    )
    return _one_asset(0.24, 0.04, 0.012, spot=92), note


EXPRESS = {
    "maturity": 5,
    "call_dates": [1, 2, 3, 4],
    "autocall": [1, 0.95, 0.9, 0.85],
    "call_amount": [106.75, 113.5, 120.25, 127],
    "redemption": [[0, 0], [0.65, 0.65], [0.65, 1.3375]],
}
QUANTO = {"rate": 0.02, "fx_volatility": 0.1, "fx_correlation": -0.3}
# The exact values are by convolution in one dimension, good to 2e-5.
EXACT = {
    "Running, paid late, with a credit spread": (_running, 102.77196),
    "Express": (lambda: (_one_asset(0.22, 0.03, 0.035), bsde.Note(**EXPRESS)), 94.49226),
    "Buffered and capped": (
        lambda: (
            _one_asset(0.2, 0.04, 0.015),
            bsde.Note(maturity=2, buffer=0.1, participation=1.5, cap=0.3),
        ),
        98.35655,
    ),
    "Quanto autocall": (
        lambda: (
            _one_asset(0.2, 0.045, 0.03, quanto=[QUANTO]),
            bsde.Note(
                maturity=2,
                coupon_dates=8,
                coupon_amount=2,
                coupon_barrier=0.7,
                autocall=1,
                barrier=0.7,
            ),
        ),
        98.80133,
    ),
    "Continuous barrier": (
        lambda: (
            _one_asset(0.25, 0.03, 0.02),
            bsde.Note(maturity=1, barrier=0.7, barrier_dates="continuous"),
        ),
        92.03222,
    ),
}

TODAY = date(2027, 3, 10)
# Each kind: its number of assets, how many of them are quanto, and its terms.
KINDS = {
    "Callable, contingent monthly coupon": (3, 0, {
        "maturity": "5Y", "coupon_dates": "1M", "payment_lag": 3, "coupon_amount": 0.69,
        "coupon_barrier": 0.7, "issuer_call": True, "lockout": "1Y", "barrier": 0.65,
    }),
    "Autocall, daily barrier": (3, 0, {
        "maturity": "21M", "coupon_dates": "3M", "payment_lag": 3, "coupon_amount": 1.56,
        "coupon_barrier": 0.75, "autocall": 0.93, "barrier": 0.7, "barrier_dates": "1D",
    }),
    "Trigger autocall, one quanto": (3, 1, {
        "maturity": "3Y", "coupon_dates": "3M", "payment_lag": 3, "coupon_amount": 2.3,
        "coupon_barrier": 0.7, "autocall": 1, "barrier": 0.7,
    }),
    "Phoenix, geared buffer": (1, 0, {
        "maturity": "1Y", "coupon_dates": "1M", "payment_lag": 3, "coupon_amount": 1.35,
        "coupon_barrier": 0.9, "memory": True, "autocall": 1, "strike": 0.9,
    }),
    "Half-yearly autocall": (2, 0, {
        "maturity": "2Y", "coupon_dates": "6M", "payment_lag": 2, "coupon_amount": 4.6,
        "coupon_barrier": 0.65, "autocall": 1, "barrier": 0.65,
    }),
    "Callable, coupon watched daily": (3, 0, {
        "maturity": "30M", "coupon_dates": "3M", "coupon": 0.082, "coupon_barrier": 0.6,
        "coupon_condition": "every-day", "issuer_call": True, "lockout": "1Y", "barrier": 0.6,
    }),
    "Jump": (3, 0, {
        "maturity": "5Y", "call_dates": ["1Y", "2Y", "3Y", "4Y"], "autocall": 0.92,
        "call_amount": [109, 118, 127, 136],
        "redemption": [[0, 0], [0.7, 0.7], [0.7, 1], [0.92, 1], [0.92, 1.45]],
    }),
    "Review": (2, 0, {
        "maturity": "4Y", "call_dates": "1Y", "autocall": 1, "call_amount": [112, 124, 136, 148],
        "redemption": [[0, 0], [0.7, 0.7], [0.7, 1.1]],
    }),
    "Accelerated, final average": (1, 0, {
        "maturity": date(2028, 5, 12), "participation": 3, "cap": 0.155,
        "final_dates": [date(2028, 5, day) for day in range(8, 13)],
    }),
    "Buffered, enhanced": (2, 0, {"maturity": "1Y", "participation": 1.45, "buffer": 0.2}),
    "Leveraged quanto basket": (5, 5, {
        "maturity": "16M", "underlying": "basket", "weights": [0.36, 0.27, 0.2, 0.09, 0.08],
        "participation": 3, "cap": 0.41,
    }),
    "Callable convertible, continuous barrier": (3, 2, {
        "maturity": "2Y", "coupon_dates": "3M", "payment_lag": 5, "coupon": 0.075,
        "coupon_day_count": "30/360", "barrier": 0.55, "barrier_dates": "continuous",
        "issuer_call": True,
    }),
    "Express": (1, 0, EXPRESS),
    "Capped bonus": (1, 0, {
        "maturity": "1Y", "barrier": 0.82, "barrier_dates": "continuous", "strike": 1.16,
        "notional": 116,
    }),
}  # fmt: skip


class Lizard(bsde.Contract):
    """A step-down autocall that pays 7% a year, and also redeems early if no close was too low."""

    maturity, memory = 3.0, (1.0,)  # the lowest close of the worst asset
    payment_dates, watch_dates = np.arange(1, 7) / 2, np.arange(1, 253) / 252

    def terms(self, times):
        def on_payment_dates(levels):
            on_date = np.isclose(times[:, None], self.payment_dates[: len(levels)])
            return np.where(on_date.any(axis=1), on_date @ levels, 9.0)

        return {
            "autocall": on_payment_dates([0.9, 0.85, 0.85, 0.8, 0.75, 0.65]),
            "lizard": on_payment_dates([0.85, 0.75]),
        }

    def observe(self, date, x, memory):
        worst = tf.reduce_min(x, axis=1) / 100
        lowest = tf.minimum(memory[:, 0], worst)
        called = tf.cast((worst >= date["autocall"]) | (lowest >= date["lizard"]), x.dtype)
        return bsde.Outcome(lowest[:, None], called * (100 + 7 * date["time"]), called)

    def redemption(self, date, x, memory):
        return tf.reduce_min(x, axis=1)

    def moneyness(self, date, x, memory):
        return 80 - tf.reduce_min(x, axis=1)

    def ranking(self, x):
        return -x


def exact(case: str, quick: bool) -> Row:
    build, value = EXACT[case]
    return {"exact": value, **estimates(bsde.price(*build(), **QUICK if quick else {}))}


def fair_coupon(quick: bool) -> Row:
    quoted = bsde.quote(*_callable(0.08), solve="coupon", price=98)
    low, high = quoted.value_interval
    return {"exact": 0.104535, "value": quoted.value, "low": low, "high": high}


def one_price(quick: bool) -> Row:
    return estimates(bsde.price(*_callable(0.104535)))


def _callable(coupon):
    terms = {"coupon_barrier": 0.7, "issuer_call": True, "barrier": 0.6}
    return _one_asset(0.3, 0.03, 0.02), bsde.Note(
        maturity=3, coupon_dates=12, coupon=coupon, **terms
    )


def _market(assets: int, foreign: int) -> bsde.BlackScholes:
    names = list("ABCDE"[:assets])
    return bsde.BlackScholes(
        names=names,
        spot=100,
        volatility=np.linspace(0.2, 0.26, assets),
        correlation=0.7 if assets > 1 else 0.0,
        rate=0.04,
        dividend=0.015,
        quanto=[QUANTO | {"asset": name} for name in names[:foreign]] or None,
    )


def trade(kind: str) -> tuple[bsde.BlackScholes, bsde.Note]:
    assets, foreign, terms = KINDS[kind]
    dated = {"valuation_date": TODAY, "start": TODAY, "calendar": "NYSE"}
    return _market(assets, foreign), bsde.Note(issuer_spread=0.007, **terms, **dated)


def of_kind(kind: str, quick: bool) -> Row:
    stated = trade(kind) if kind in KINDS else (_market(3, 3), Lizard())
    return estimates(bsde.price(*stated, greeks="none"))


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    for case in list(EXACT)[:1] if experiment.quick else EXACT:
        experiment.row("notes_exact", exact, case=case)
    if not experiment.quick:
        experiment.row("fair_coupon", fair_coupon)
        experiment.row("fair_coupon_price", one_price)
        for kind in [*KINDS, "Lizard, as a `Contract`"]:
            experiment.row("note_kinds", of_kind, kind=kind)
