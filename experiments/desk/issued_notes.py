"""Notes as they are issued, against exact values."""

from datetime import date

import deepbsde_tf as bsde
from experiments.common.harness import QUICK, Experiment, Row, estimates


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


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    for case in list(EXACT)[:1] if experiment.quick else EXACT:
        experiment.row("notes_exact", exact, case=case)
    if not experiment.quick:
        experiment.row("fair_coupon", fair_coupon)
        experiment.row("fair_coupon_price", one_price)
