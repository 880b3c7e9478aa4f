"""American exercise, extrapolated from two Bermudan schedules."""

import dataclasses

import numpy as np

from deepbsde_tf.engine.plan import AMERICAN_PERIODS
from deepbsde_tf.methods.result import Result
from deepbsde_tf.options import Option


def schedules(option: Option) -> list[Option]:
    """The option with each schedule of `AMERICAN_PERIODS`, from today or the lock-out's end."""
    dates = (np.linspace(option.lockout, option.maturity, n + 1) for n in AMERICAN_PERIODS)
    return [Option(**{**dict(option), "exercise": times}) for times in dates]


def extrapolate(coarse: Result, fine: Result) -> Result:
    """2 P(2N) - P(N), as a Bermudan price falls short by c / N; the runs are independent."""
    result = dataclasses.replace(fine, upper=None, upper_std_error=None)
    result.interval = (fine.interval[0], None)
    exercised_today = fine.exercise_dates[0] == 0 and fine.exercise_probability[0] == 1  # type: ignore[index]
    if not exercised_today:
        # More dates are never worth less; noise must not take the estimate below the bound.
        result.price = fine.price + max(fine.price - coarse.price, 0.0)
        result.std_error = float(np.hypot(2 * fine.std_error, coarse.std_error))
    result.warnings = [
        "American exercise is extrapolated from Bermudan schedules of "
        f"{AMERICAN_PERIODS[0]} and {AMERICAN_PERIODS[1]} periods. The price is an estimate with "
        "no upper bound; the lower bound, Greeks and policy are those of the finer schedule.",
        *fine.warnings,
    ]
    return result
