import numpy as np
import pytest
import QuantLib as ql

import deepbsde_tf as bsde
from deepbsde_tf import reference
from tests import made_up_chain
from tests.helpers import market, put


def solved(model, option, **settings):
    return bsde.price(model, option, method="finite-differences", **settings)


def by_quantlib(spot, volatility, rate, dividend, days, side):
    start, count = ql.Date(4, 1, 2027), ql.Actual365Fixed()
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        *(ql.YieldTermStructureHandle(ql.FlatForward(start, r, count)) for r in (dividend, rate)),
        ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(start, ql.NullCalendar(), volatility, count)
        ),
    )
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(side, 100), ql.AmericanExercise(start, start + days)
    )
    option.setPricingEngine(
        ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme())
    )
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = start
        return option.NPV()


@pytest.mark.parametrize("seed", range(8))
def test_random_americans_agree_with_quantlib_and_so_do_their_greeks(seed):
    random = np.random.default_rng(seed)
    keys = dict(
        zip(
            ("spot", "volatility", "rate", "dividend"),
            random.uniform([85, 0.1, 0.01, 0.01], [115, 0.8, 0.1, 0.1]),
            strict=True,
        )
    )
    days, side = int(random.integers(30, 1500)), (-1) ** seed
    payoff = (bsde.Call if side > 0 else bsde.Put)(strike=100)
    found = solved(
        market(**keys), bsde.Option(payoff, maturity=days / 365, exercise="american"), greeks="all"
    )

    def exact(name="spot", shift=0.0, days=days):
        return by_quantlib(**keys | {name: keys[name] + shift}, days=days, side=side)

    assert found.interval[0] <= exact() <= found.interval[1] < found.interval[0] + 2e-3 * exact()
    for greek, name in {"delta": "spot", "vega": "volatility", "rho": "rate"}.items():
        slope = (exact(name, 1e-3) - exact(name, -1e-3)) / 2e-3
        assert np.ravel(getattr(found, greek))[0] == pytest.approx(slope, rel=3e-3)
    gamma = (exact(shift=0.1) - 2 * exact() + exact(shift=-0.1)) / 0.01
    assert found.gamma[0, 0] == pytest.approx(gamma, rel=5e-3)
    assert found.theta == pytest.approx(
        182.5 * (exact(days=days - 1) - exact(days=days + 1)), rel=5e-3
    )


def test_curves_cash_dividends_and_dates_of_exercise():
    rates = {"times": [0.5, 1, 2], "values": [0.05, 0.04, 0.03]}
    paid = [{"time": time, "amount": 2} for time in (0.3, 1.3)]
    model = market(
        rate=rates, volatility={"times": [0.5, 2], "values": [0.35, 0.25]}, dividends=paid
    )
    option = bsde.Option(bsde.Put(strike=100), maturity=2, exercise="6M")
    assert solved(model, option).price == pytest.approx(12.98873, abs=5e-5)
    model = market(spot=2900, rate=0, dividends=[{"time": 27 / 365, "amount": 40}])
    found = solved(
        model, bsde.Option(bsde.Call(strike=2800), maturity=28 / 365, exercise="american")
    )
    assert (found.price, *found.delta) == pytest.approx((124.3031, 0.7492), abs=5e-4)


def test_the_chance_of_exercise_and_exercise_today():
    european = solved(*put("european"))
    assert european.price == pytest.approx(reference.geometric(*put("european")).value, abs=1e-6)
    assert european.exercise_probability == pytest.approx([0.628], abs=0.01)  # N(-d2)
    deep = solved(*put("american", spot=20), greeks="all")
    assert (deep.price, *deep.delta, deep.theta, deep.expected_life) == pytest.approx(
        (20, -1, 0, 0)
    )
    locked = bsde.Option(bsde.Put(strike=40), maturity=1, exercise="american", lockout=0.5)
    waits = 40 * np.exp(-0.03) - 20
    assert solved(put(spot=20)[0], locked).price == pytest.approx(waits, abs=1e-3)


def test_a_fitted_chain_prices_its_own_american_quotes():
    rows = made_up_chain.rows(american=True)
    keys = {"rate": made_up_chain.RATE, "valuation_date": made_up_chain.TODAY}
    model = bsde.LocalVolatility(spot=100, chain=rows, chain_exercise="american", **keys)
    for row in [
        row for row in rows[-26:] if "P" in row["contractSymbol"][-9:] and row["strike"] <= 100
    ]:
        terms = {"maturity": made_up_chain.EXPIRIES[-1], "valuation_date": made_up_chain.TODAY}
        option = bsde.Option(bsde.Put(strike=row["strike"]), exercise="american", **terms)
        assert row["bid"] <= solved(model, option, greeks="none").price <= row["ask"]
    vega = (solved(model.shifted(0, 0.002), option).price - solved(model, option).price) / 0.002
    assert solved(model, option).vega[0] == pytest.approx(vega, rel=0.02)


@pytest.mark.parametrize(
    ("model", "option", "cause"),
    [
        (market(assets=2), bsde.Option(bsde.MaxCall(strike=1), maturity=1), "more than one asset"),
        (market(), bsde.Note(maturity=1), "not an option"),
        (market(), bsde.Option(bsde.Put(strike=1), maturity=1, average={"dates": 4}), "an average"),
        (market(borrowing_rate=0.05), put()[1], "at one rate"),
    ],
)
def test_anything_else_is_refused_with_its_cause(model, option, cause):
    with pytest.raises(bsde.InputError, match=cause):
        solved(model, option)


@pytest.mark.slow
def test_a_saved_run_trains_networks_when_it_is_asked_about_other_states(tmp_path):
    solved(*put(4), out=tmp_path, iterations=150)
    exact = reference.geometric(
        put()[0], bsde.Option(bsde.Put(strike=40), maturity=0.5, exercise=2)
    )
    assert bsde.load(tmp_path).value(0.5, 36.0) == pytest.approx(exact.value, rel=0.01)
