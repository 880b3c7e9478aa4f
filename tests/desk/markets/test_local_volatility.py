import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf import reference
from deepbsde_tf.core.backend import tf
from experiments.baselines import oracles
from tests.helpers import FAST, market


@pytest.fixture(scope="module")
def smile():
    return oracles.heston_smile()


def test_the_fit_meets_the_quotes_and_stays_sound_far_beyond_them(smile):
    assert max(abs(quote["fitted"] - quote["volatility"]) for quote in smile.fit()) < 0.001
    assert smile.caveats() == []
    prices = tf.constant(np.geomspace(1e-3, 1e6, 500)[:, None])
    for time in (0.0, 0.7, 10.0):
        sigma = (smile.local_volatility(time, prices) / prices).numpy()
        assert 0.01 < sigma.min() < sigma.max() < 2


def test_a_quote_that_allows_an_arbitrage_is_named(smile):
    volatilities = np.array(smile.surface.volatility)
    volatilities[22] += 0.05
    bent = smile.replace(surface=smile.surface.replace(volatility=volatilities))
    assert "arbitrage" in bent.caveats()[0]
    assert "maturity 1, strike 100" in bent.caveats()[0]


def test_a_quote_under_a_misspelt_name_is_not_dropped_in_silence():
    rows = [
        (t, k, 0.25, name) for name in ("Steel", "Steel B") for t in (0.5, 1) for k in (70, 100)
    ]
    rows.append((1, 140, 0.25, "Stel"))
    (caveat,) = bsde.LocalVolatility(names=["Steel"], spot=100, rate=0, surface=rows).caveats()
    assert "1 quote(s) under the name 'Stel'" in caveat


@pytest.mark.slow
@pytest.mark.xla
def test_a_bermudan_put_matches_finite_differences(smile, tmp_path):
    put = bsde.Option(bsde.Put(strike=100), maturity=1, exercise="3M")
    solution = bsde.price(
        smile,
        put,
        out=tmp_path / "run",
        greeks="none",
        steps=4,
        substeps=13,
        **FAST | {"paths": 2**16},
    )
    assert solution.price == pytest.approx(oracles.local_bermudan(smile, put), rel=0.004)
    assert abs(solution.step_bias) < 0.003 * solution.price + 4 * solution.step_bias_std_error
    assert len(solution.times) == 5
    loaded = bsde.load(tmp_path / "run")
    assert loaded.value(0.5, 90.0) == solution.value(0.5, 90.0)
    loaded.export(tmp_path / "model")


@pytest.mark.slow
def test_a_flat_surface_is_black_scholes_with_its_greeks():
    rows = [(t, k, 0.25) for t in (0.5, 1) for k in (70, 100, 140)]
    local = bsde.LocalVolatility(spot=[100, 105], rate=0.02, correlation=0.5, surface=rows)
    option = bsde.Option(bsde.GeometricPut(strike=100), maturity=1)
    found = bsde.price(local, option, method="lsm", steps=2, substeps=2, paths=2**18)
    exact = reference.geometric(market(spot=[100, 105], volatility=0.25, correlation=0.5), option)
    assert found.price == pytest.approx(exact.value, abs=4 * found.std_error)
    for greek in ("delta", "vega", "rho"):
        assert getattr(found, greek) == pytest.approx(getattr(exact, greek), rel=0.02)


def steep_skew():
    """As steep as an index's: 11% above the money, and over 40% a quarter below it."""
    rows = []
    for maturity in (1 / 12, 0.25, 0.5):
        k = np.linspace(-1.2, 0.25, 40) * maturity**0.5
        total = 0.15**2 * maturity
        phi = 1.1 * total**-0.5
        variance = 0.5 * (1 - 0.8 * phi * k + np.hypot(phi * k - 0.8, 0.6)) * total
        rows += zip([maturity] * 40, 100 * np.exp(k), np.sqrt(variance / maturity), strict=True)
    return bsde.LocalVolatility(spot=100, rate=0, surface=rows)


@pytest.mark.slow
@pytest.mark.xla
def test_paths_reprice_what_was_fitted_and_the_interval_covers_their_steps():
    model = steep_skew()
    quote = min(model.fit(), key=lambda q: (abs(q["maturity"] - 0.25), abs(q["strike"] - 88)))
    put = bsde.Option(bsde.Put(strike=quote["strike"]), maturity=0.25)
    found = bsde.price(model, put, greeks="none", iterations=100, paths=2**17)
    low, middle, high = (
        oracles.implied_volatility(model, put, price)
        for price in (found.interval[0], found.price, found.interval[1])
    )
    assert quote["fitted"] == pytest.approx(quote["volatility"], abs=5e-4)
    assert middle == pytest.approx(quote["fitted"], abs=1e-3)
    assert low <= quote["fitted"] <= high
    assert not any("time steps" in warning for warning in found.warnings)


def test_one_mistyped_quote_moves_no_other(smile):
    volatilities = np.array(smile.surface.volatility)
    volatilities[13] *= 10
    slipped = smile.replace(surface=smile.surface.replace(volatility=volatilities))
    fitted = [[quote["fitted"] for quote in each.fit()] for each in (smile, slipped)]
    assert fitted[1] == pytest.approx(fitted[0], abs=5e-4)
    assert "misses 1 of 36 quotes" in slipped.caveats()[1]
