import subprocess
import sys
from datetime import date

import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from tests.helpers import EXAMPLES, market, put

PUT = bsde.Put(strike=100)
CURVE = {"periods": 8, "forward": 0.03, "volatility": 0.2}
SWAPTION = bsde.PayerSwaption(strike=0.03)


def option(**changes):
    return bsde.Option(**{"payoff": PUT, "maturity": 1.0, **changes})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: market(volatility=20), "volatility: 20 .* percentage.* 0.2"),
        (lambda: market(rate=5), "rate: 5 .* percentage.* 0.05"),
        (lambda: market(assets=3, correlation=-0.9), "negative eigenvalue -0.8"),
        (lambda: market(correlation=[[1, 0.5], [0.4, 1]]), "correlation: must be symmetric"),
        (lambda: market(assets=3, spot=[1, 2]), "spot: has 2 entries, but there are 3"),
        (lambda: market(spot=[1, -2]), r"spot \(entry 2\): must be greater than 0"),
        (lambda: market(spot=[]), "spot: has 0 entries"),
        (lambda: market(spot=float("nan")), "spot: must be a finite"),
        (lambda: market(spot=True), "spot: must be a number"),
        (lambda: market(assets=10**9), "assets: must be less than or equal to 1000"),
        (lambda: market(volatilty=0.2), "did you mean 'volatility'"),
        (lambda: market(borrowing_rate=0.01), "borrowing_rate: must be at least"),
        (lambda: option(exercise="bermudan"), "exercise: .* number of periods"),
        (lambda: option(exercise=[0.5, 2]), "exercise: 2 is not between"),
        (lambda: option(exercise=10**6), "exercise: must be 1 to 2000"),
        (lambda: option(maturity="2030-01-01"), "needs a valuation_date"),
        (lambda: option(maturity="01/02/2030", valuation_date="2029-01-01"), "ambiguous"),
        (lambda: option(maturity="2020-01-01", valuation_date="2029-01-01"), "is before"),
        (lambda: bsde.price(market(assets=2), option()), "needs one asset"),
        (lambda: bsde.price(*put(), method="forward"), "forward cannot price early exercise"),
        (lambda: bsde.price(*put(), method="braket"), "did you mean 'bracket'"),
        (lambda: bsde.price(*put(), method="lsm", tolerance=0.01), "tolerance: for a trade, only"),
        (lambda: bsde.price(*put(), resume=True), "resume: needs out"),
        (lambda: bsde.price(*put(), steps=5000, hidden=[4096] * 16), "need about .* GB"),
        (lambda: bsde.price(*put(borrowing_rate=0.1), method="lsm"), "needs linear pricing"),
        (lambda: bsde.price(market(), option(payoff=SWAPTION)), "needs model"),
        (lambda: bsde.price(bsde.LiborMarket(**CURVE), option()), "takes payer-swaption"),
        (
            lambda: bsde.price(bsde.LiborMarket(**CURVE), option(payoff=SWAPTION, exercise=3)),
            "not a reset date",
        ),
        (lambda: bsde.LiborMarket(**CURVE | {"forward": -0.01}), "needs a shift"),
    ],
)
def test_bad_input_names_the_field_and_the_cause(build, message):
    with pytest.raises(bsde.InputError, match=message):
        build()


def test_calendar_dates_count_actual_days_and_past_ones_are_dropped():
    dated = option(
        valuation_date=date(2024, 1, 1),
        maturity="2025-01-01",
        exercise=[date(2023, 6, 1), date(2024, 3, 14)],
    )
    assert dated.dates.tolist() == [73 / 365, 366 / 365]
    assert "Dropped 1" in ResolvedTrade(market(), dated).caveats()[0]


@pytest.mark.parametrize("steps", [1, 7, 100])
def test_the_grid_holds_the_dates_and_adds_no_rights(steps):
    problem = ResolvedTrade(*put([0.1, 0.37, 0.371]))
    times = problem.grid(steps)
    assert len(times) - 1 == max(steps, 4)
    assert np.all(np.diff(times) > 0)
    assert times[problem.exercisable(times)].tolist() == [0.1, 0.37, 0.371, 1.0]


def test_import_help_and_check_leave_tensorflow_unloaded():
    code = f"""
import sys
from deepbsde_tf import cli, reference
from deepbsde_tf.cli import trades
for words in (["--help"], ["check", {str(EXAMPLES / "desk_basket.toml")!r}]):
    cli.app(words, standalone_mode=False)
assert not {{"tensorflow", "keras"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
