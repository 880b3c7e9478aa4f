"""Sticky deltas, buckets and dividend risk, against Black's formula and against fitting again."""

import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf.core import pillars
from experiments.desk.risk import black, refitted
from tests.helpers import FAST, market

QUOTES = [
    (years, strike, 0.2 - 0.15 * np.log(strike / 100) + 0.1 * np.log(strike / 100) ** 2)
    for years in (0.25, 0.5, 1, 1.5, 2)
    for strike in range(60, 141, 10)
]
SMILE = bsde.LocalVolatility(spot=100, rate=0.03, dividend=0.01, surface=QUOTES)
EVERY = "delta,vega,rho,dividend,buckets"


@pytest.mark.parametrize("method", ["bracket", "finite-differences"])
def test_a_europeans_risk_is_blacks_at_its_own_quote(method):
    put, greeks, vegas = black(SMILE, 1.5, 0.9)
    delta = greeks["delta"]
    found = bsde.price(SMILE, put, greeks=EVERY, method=method, paths=2**17)
    assert found.delta_sticky_strike[0] == pytest.approx(delta, rel=0.01)
    assert found.delta_local_volatility[0] < 1.1 * delta < found.delta_sticky_moneyness[0] * 1.2
    assert found.dividend_rho[0] == pytest.approx(-150 * delta, rel=0.01)
    by_bucket = pillars.from_rows(found.vega_buckets)[0][0]
    assert by_bucket.sum(axis=1) == pytest.approx(vegas.sum(axis=1), abs=0.01 * vegas.sum())
    # A smooth surface shares a strike's vega with its neighbours, and keeps its centre.
    assert by_bucket.sum(axis=0).argmax() == vegas.sum(axis=0).argmax()
    assert by_bucket.sum(axis=0) @ pillars.MONEYNESS / vegas.sum() == pytest.approx(0.9, abs=0.01)
    assert by_bucket.sum() == pytest.approx(found.vega[0], rel=2e-3)
    rhos = [row.value for row in found.rho_buckets]
    assert rhos == pytest.approx(found.rho * np.array([0, 0, 0, 0.5, 0.5, 0, 0, 0]), abs=0.2)


AUTOCALL = bsde.Note(
    maturity=1.5, initial=100, coupon=0.08, coupon_dates=3, autocall=1, barrier=0.7
)
DIGITAL = bsde.Script(maturity=1, event=[{"do": "if spot > 90: pay(10)"}])


@pytest.mark.slow
@pytest.mark.parametrize("terms", [AUTOCALL, DIGITAL], ids=["reverse pass", "differences"])
def test_each_greek_is_what_fitting_again_gives(terms):
    same = {"substeps": 8, "paths": 2**19}
    found = bsde.price(SMILE, terms, greeks=EVERY, **same)._record.result
    for name, place, size in [
        ("delta_sticky_strike", (0,), 1.0),
        ("delta_sticky_moneyness", (0,), 1.0),
        ("dividend_rho", (0,), 0.01),
        ("rho_buckets", (3,), 0.01),
        ("vega_buckets", (0, 3), 0.005),  # A maturity's buckets move all of its quotes.
    ]:
        up, down = (
            bsde.price(refitted(SMILE, name, place, s), terms, greeks="none", **same).chunk_means
            for s in (size, -size)
        )
        slopes = (up - down) / (2 * size)
        values, errors = (getattr(found, name + part)[place] for part in ("", "_std_error"))
        errors = np.hypot(errors, slopes.std() / 31**0.5)
        assert values.sum() == pytest.approx(slopes.mean(), abs=4 * errors.max()), name
        assert errors.max() < 0.25 * np.abs(values).max(), name
    assert found.vega_buckets.sum() == pytest.approx(found.vega[0], rel=1e-3)


def test_without_a_smile_vega_has_no_strike_and_buckets_are_stored(tmp_path):
    shares = market(
        names=["A", "B"],
        correlation=0,
        volatility=[0.2, bsde.Curve(times=[1, 3], values=[0.3, 0.25])],
    )
    call = bsde.Option(bsde.MaxCall(strike=100), maturity=2.25)
    bsde.price(shares, call, greeks=EVERY, paths=2**13, out=tmp_path)
    found = bsde.load(tmp_path)
    assert found.delta_sticky_strike.tolist() == found.delta.tolist()
    rows = {
        (r.asset, r.maturity, r.moneyness): r.value
        for r in found.vega_buckets
        if abs(r.value) > 0.5
    }
    shares_of = {2: 0.75, 3: 0.25}
    exact = {
        (a, t, None): v * s
        for a, v in zip("AB", found.vega, strict=True)
        for t, s in shares_of.items()
    }
    assert rows == pytest.approx(exact, rel=0.03)


def test_heston_has_no_quotes_to_hold_or_to_bucket():
    keys = {"variance": 0.04, "mean_reversion": 1, "long_variance": 0.04, "vol_of_variance": 0.3}
    heston = bsde.Heston(spot=100, rate=0.02, spot_variance_correlation=-0.5, **keys)
    found = bsde.price(
        heston, bsde.Option(bsde.Put(strike=100), maturity=1), greeks=EVERY, paths=4096
    )
    assert (found.delta_sticky_strike, found.vega_buckets) == (None, None)
    assert "no vega_buckets" in " ".join(found.warnings)
    assert found.rho_buckets[3].value == pytest.approx(found.rho, rel=1e-3)
    assert found.dividend_rho == pytest.approx(-100 * found.delta_sticky_moneyness, rel=1e-3)


@pytest.mark.slow
def test_early_exercise_has_them_too():
    put = bsde.Option(bsde.Put(strike=110), maturity=1, exercise=4)
    found = bsde.price(SMILE, put, greeks=EVERY, **FAST)._record.result
    exact = bsde.price(SMILE, put, greeks=EVERY, method="finite-differences")._record.result
    for name in ("delta_sticky_strike", "dividend_rho", "rho_buckets", "vega_buckets"):
        errors = np.hypot(*(getattr(each, f"{name}_std_error") for each in (found, exact)))
        misses = np.abs(getattr(found, name) - getattr(exact, name))
        assert np.all(misses <= 5 * errors + 0.005 * np.abs(getattr(exact, name)).max()), name
