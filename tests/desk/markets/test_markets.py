import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import norm

import deepbsde_tf as bsde
from deepbsde_tf.core.backend import tf
from deepbsde_tf.desk.contracts import PAYOFFS
from deepbsde_tf.desk.markets import normal_tail
from experiments.baselines import oracles
from tests.helpers import FAST, assert_brackets, market

UNLIKE = market(spot=[90, 110], volatility=[0.3, 0.1], dividend=[0.0, 0.05], correlation=-0.5)
CURVE = bsde.LiborMarket(
    forward=np.linspace(-0.002, 0.05, 12), volatility=np.linspace(0.4, 0.2, 12), shift=0.02
)
BONDS = np.cumprod(1 / (1 + 0.25 * CURVE.x0))


def simulate(model, times, paths=100_000):
    """States [time + 1, path, state] and discount factors to today [time + 1, path]."""
    random, loadings = np.random.default_rng(0), model.loadings()
    x, discounts = [tf.constant(np.tile(model.x0, (paths, 1)))], [np.ones((paths, 1))]
    for t, h in zip(tf.constant(times[:-1]), tf.constant(np.diff(times)), strict=True):
        xi = tf.constant(random.normal(size=(paths, loadings.shape[1])))
        discounts.append(discounts[-1] * model.discount(t, h, x[-1]).numpy())
        x.append(model.step(t, h, x[-1], xi))
    return np.stack(x), np.stack(discounts)[..., 0]


def assert_mean(sample, value):
    assert abs(sample.mean() - value) <= 4 * sample.std() / np.sqrt(len(sample)) + 1e-12


def test_black_scholes_has_the_right_forwards_and_covariance():
    x, _ = simulate(UNLIKE, np.array([0, 0.5, 2.0]))
    assert_mean(x[-1, :, 0], 90 * np.exp(0.04))
    assert_mean(x[-1, :, 1], 110 * np.exp(-0.06))
    covariance = 2 * np.array([[0.09, -0.015], [-0.015, 0.01]])
    assert np.cov(np.log(x[-1]).T) == pytest.approx(covariance, rel=0.03)


@pytest.mark.parametrize(
    ("name", "underlying"), [("geometric", 6), ("basket", 6.5), ("max", 9), ("min", 4)]
)
def test_payoffs_on_a_hand_made_state(name, underlying):
    x = tf.constant([[4.0, 9.0]])
    for kind, sign in {"call": 1, "put": -1}.items():
        gain = PAYOFFS[f"{name}-{kind}"](strike=5).intrinsic(None, x)
        assert float(gain[0]) == pytest.approx(sign * (underlying - 5), rel=1e-6)


def test_a_negative_euler_price_leaves_the_geometric_put_finite():
    x = tf.constant([[-4.0, 9.0], [-1.0, -1.0]])
    with tf.GradientTape() as tape:
        tape.watch(x)
        gain = bsde.GeometricPut(strike=5).intrinsic(None, x)
    slope = tape.gradient(gain, x)
    assert gain.numpy() == pytest.approx([5, 5])
    assert np.isfinite(slope).all()


def test_libor_bond_prices_reproduce_the_curve():
    _, discounts = simulate(CURVE, 0.25 * np.arange(13), paths=50_000)
    for sample, bond in zip(discounts[1:], BONDS, strict=True):
        assert_mean(sample, bond)


@pytest.mark.slow
@pytest.mark.xla
def test_a_one_period_swaption_matches_black():
    forward, strike, spread = 0.05 + 0.02, 0.045 + 0.02, 0.2 * np.sqrt(2.75)
    above = np.log(forward / strike) / spread + spread / 2
    black = 0.25 * BONDS[-1] * (forward * norm.cdf(above) - strike * norm.cdf(above - spread))
    option = bsde.Option(bsde.PayerSwaption(strike=0.045), maturity=2.75)
    solution = bsde.price(CURVE, option, **FAST | {"paths": 2**15, "greeks": "delta"})
    assert_brackets(solution, black, width=0.005)
    delta = 0.25 * BONDS[-1] * norm.cdf(above) - black * 0.25 / (1 + 0.25 * 0.05)
    assert solution.delta[-1] == pytest.approx(delta, abs=4 * solution.delta_std_error[-1])


@pytest.mark.slow
def test_a_bermudan_swaption_is_worth_the_dearest_european_or_more(tmp_path):
    option = bsde.Option(bsde.ReceiverSwaption(strike=0.04), maturity=2.5, exercise=5, lockout=1)
    x, discounts = simulate(CURVE, 0.25 * np.arange(11), paths=50_000)
    europeans = []
    for start in (4, 6, 8, 10):
        bonds = np.cumprod(1 / (1 + 0.25 * x[start, :, start:]), axis=1)
        swap = 0.04 * 0.25 * bonds.sum(axis=1) - (1 - bonds[:, -1])
        europeans.append(np.mean(discounts[start] * np.maximum(swap, 0)))
    solution = bsde.price(CURVE, option, out=tmp_path / "run", greeks="none", **FAST)
    assert max(europeans) < solution.interval[0] < solution.interval[1] < 1.3 * max(europeans)
    assert solution.exercise_dates.tolist() == [1, 1.5, 2, 2.5]
    loaded = bsde.load(tmp_path / "run")
    assert np.array_equal(loaded.value(1.0, x[4, :9]), solution.value(1.0, x[4, :9]))
    loaded.export(tmp_path / "model")


@pytest.mark.slow
def test_heston_stays_sound_when_the_feller_condition_fails(tmp_path):
    heston = bsde.Heston(
        spot=100,
        rate=0.03,
        variance=0.04,
        long_variance=0.04,
        mean_reversion=0.5,
        vol_of_variance=1,
        spot_variance_correlation=-0.7,
    )
    option = bsde.Option(bsde.Call(strike=100), maturity=1.0)
    solution = bsde.price(
        heston, option, steps=4, substeps=8, **FAST | {"paths": 2**17, "greeks": "delta"}
    )
    value = oracles.european_heston(heston, option)
    assert solution.price == pytest.approx(value, rel=0.003)
    assert any("time steps add a bias" in warning for warning in solution.warnings)
    bumped = [bsde.Heston(**{**dict(heston), "spot": spot}) for spot in (100.5, 99.5)]
    up, down = (oracles.european_heston(each, option) for each in bumped)
    assert solution.delta[0] == pytest.approx(up - down, rel=0.01)
    solution.save(tmp_path / "run")
    bsde.load(tmp_path / "run").export(tmp_path / "model")


@pytest.mark.parametrize("correlation", [-0.01, 0.4, 1])
def test_one_correlation_for_many_assets_needs_no_matrix(correlation):
    model = market(assets=80, correlation=correlation)
    xi = np.random.default_rng(0).normal(size=(3, 80))
    assert model.root_entries is not None
    for product in (model.correlate, model.on_noises):
        assert product(tf.constant(xi)).numpy() == pytest.approx(xi @ model.loadings(), abs=1e-6)


@pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-9), ("float32", 1e-5)])
def test_the_normal_tail_of_hestons_step_is_scipys(dtype, error):
    x = tf.constant(np.linspace(normal_tail.LOWEST, normal_tail.HIGHEST, 1001), dtype)
    exact = ndtr(-x.numpy().astype(float))
    assert normal_tail.upper_tail(x).numpy() == pytest.approx(exact, rel=error, abs=0)
