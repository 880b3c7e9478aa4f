"""American exercise, extrapolated from three Bermudan schedules."""

import dataclasses

import numpy as np

from deepbsde_tf.methods.result import Result
from deepbsde_tf.simulation.resolved import ResolvedTrade
from deepbsde_tf.stages import Problem

PERIODS = (10, 20, 40)
# Doubling the dates cuts a Bermudan price's shortfall by 2^order. The order is 1 where the value
# meets the payoff smoothly, and 1/2 where the payoff jumps at the boundary.
_RATIOS = (2**0.5, 2.0)
_CERTAINTY = 2.0  # standard errors by which the measured order must fall short of 1


def is_american(problem: Problem) -> bool:
    return isinstance(problem, ResolvedTrade) and problem.option.is_american()


def schedules(problem: Problem) -> list[Problem]:
    """The Bermudan problems that stand for an American one, coarse to fine; any other itself."""
    if not is_american(problem):
        return [problem]
    assert isinstance(problem, ResolvedTrade)
    market, option = problem.market, problem.option
    return [ResolvedTrade(market, option.bermudan(market, count)) for count in PERIODS]


def extrapolate(legs: list[Result]) -> Result:
    """P + (P - P') / (2^order - 1) from the last two prices, with the order from all three.

    The error joins the sampling error, what the policies may have lost, and the change that the
    same formula shows between the first two schedules and the last two. The runs are independent.
    """
    coarse, middle, fine = legs
    result = dataclasses.replace(fine, upper=None, upper_std_error=None)
    result.interval, order = (fine.interval[0], None), ""
    assert fine.exercise_dates is not None
    assert fine.exercise_probability is not None
    if not (fine.exercise_dates[0] == 0 and fine.exercise_probability[0] == 1):
        first, second = middle.price - coarse.price, fine.price - middle.price
        errors = [float(np.hypot(leg.std_error, _doubt(leg))) for leg in legs]
        ratio = _RATIOS[1]
        if 2 * second - first > _CERTAINTY * np.linalg.norm(np.multiply(errors, [1, 3, 2])):
            ratio = float(np.clip(first / second, *_RATIOS)) if second > 0 else ratio
        reach = 1 / (ratio - 1)
        # More dates are never worth less; noise must not take the estimate below what they gave.
        floors = [leg.price for leg in legs] + [fine.european]
        result.price = max(fine.price + reach * second, *floors)
        change = (1 + reach) * second - reach * first
        remainder = abs(change) + _order_doubt(ratio) * abs(second)
        sampling = np.hypot((1 + reach) * errors[2], reach * errors[1])
        result.std_error = float(np.hypot(sampling, remainder))
        order = f", with a measured order of {np.log2(ratio):.2g}"
    result.warnings = [
        f"American exercise is extrapolated from Bermudan schedules of {PERIODS[0]}, {PERIODS[1]} "
        f"and {PERIODS[2]} periods{order}. The price is an estimate with no upper bound, and its "
        "error includes the extrapolation. The lower bound, Greeks and policy are those of the "
        "finest schedule.",
        *fine.warnings,
    ]
    return result


def _doubt(leg: Result) -> float:
    """How far a policy may fall short of its schedule's value: taken as half the gap."""
    return 0.0 if leg.upper is None else 0.5 * max(leg.upper - leg.price, 0.0)


def _order_doubt(ratio: float) -> float:
    """A measured order fits three prices exactly, so a quarter of what it adds is held in doubt."""
    return 0.25 * (1 / (ratio - 1) - 1)
