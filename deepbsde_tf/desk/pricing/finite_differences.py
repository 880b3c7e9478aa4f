"""A plain call or put on one asset, with any exercise, by finite differences."""

import numpy as np

from deepbsde_tf.core import pillars
from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError, RunError
from deepbsde_tf.core.extrapolation import richardson
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.desk.contracts import Option
from deepbsde_tf.desk.contracts.payoffs import OnUnderlying
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.markets.backward_equation import BackwardEquation, Exercise, OneAsset
from deepbsde_tf.desk.markets.market import AGEING, BEND, STICKY_STRIKE
from deepbsde_tf.solvers.bracket.bracket_method import Bracket
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.solvers.stopping.interval import judge_width
from deepbsde_tf.solvers.stopping.problem import StoppingProblem
from deepbsde_tf.training.evaluation import Z95
from deepbsde_tf.training.plan import Route
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.settings import STICKY_DELTAS, Settings

_USUAL, _FINEST = 8, 64  # `fineness` of the last grid; a tolerance may take it further
_SHIFT = 1e-4  # of the volatility or the rate
_REFIT_STEP = 1e-3  # Of the spot.
_THETA_STEP = 1e-6  # years
_ROUNDING = 1e-9  # of the spot


def obstacle(problem: Problem) -> str | None:
    """What keeps the method from a problem, if anything."""
    if not isinstance(problem, ResolvedTrade) or not isinstance(problem.option, Option):
        return "it is not an option"
    option = problem.option
    reasons = {
        "it runs code of your own": problem.own_code,
        "it has a barrier, an average or several rights": (
            option.barrier or option.average or option.rights > 1
        ),
        "its market jumps": problem.market.jump_noise(),
        "its right must be used": option.min_rights,
        "it is on more than one asset": problem.assets > 1,
    }
    reason = next((reason for reason, applies in reasons.items() if applies), None)
    if reason is None and not (problem.linear and problem.market.one_asset()):
        return "its market is not Black-Scholes or local volatility in one currency and at one rate"
    return reason


class _Vanilla:
    def __init__(self, problem: ResolvedTrade) -> None:
        option, self.market = problem.option, problem.market
        assert isinstance(option, Option)
        assert isinstance(option.payoff, OnUnderlying)
        # A basket of one asset may have a weight, even a negative one.
        weight = option.payoff.underlying_of(np.ones(1))
        self.size, self.strike = abs(weight), option.payoff.strike / weight
        self.side = option.payoff.sign * int(np.sign(weight))
        self.exercise = Exercise(option.dates, option.lockout if option.is_american() else np.inf)
        self.problem, self.asset = problem, self._asset()

    def _asset(self, **bumps: Array) -> OneAsset:
        market = self.market.bumped(self.market.x0[None], bumps)[0] if bumps else self.market
        asset = market.one_asset()
        assert asset is not None
        return asset

    def _about_the_spot(self, fineness: int, asset: OneAsset) -> tuple[Array, Array]:
        """Three prices of the asset, and the option's value at each."""
        equation = BackwardEquation(asset, self.exercise, fineness, self.asset)
        values = equation.values(np.array([self.strike]), np.array([self.side]))[:, 0]
        near = slice(equation.today - 1, equation.today + 2)
        return asset.drift.spot * equation.grid.k[near], self.size * values[near]

    def price_delta_gamma(self, fineness: int, asset: OneAsset | None = None) -> Array:
        spots, values = self._about_the_spot(fineness, asset or self.asset)
        (below, above), slopes = np.diff(spots), np.diff(values) / np.diff(spots)
        delta = (above * slopes[0] + below * slopes[1]) / (below + above)
        return np.array([values[1], delta, 2 * (slopes[1] - slopes[0]) / (below + above)])

    def derivatives(self, name: str) -> tuple[Array, Array]:
        """With their errors. Buckets are many, and take one-sided differences on two grids."""
        shape, bucketed = self.problem.risk_shapes()[name], name in pillars.NAMES
        places = self.problem.bucket_places(name) if bucketed else np.ones(shape, bool)
        size = _SHIFT * (self.asset.drift.spot if name in STICKY_DELTAS else 0.1 if bucketed else 1)
        finenesses = [_USUAL // k for k in (8, 4, 2)[: 3 - bucketed]]

        def values(bump: Array) -> Array:
            asset = self._asset(**{name: bump})
            return np.array([self._about_the_spot(each, asset)[1][1] for each in finenesses])

        slopes, middle = np.zeros((len(finenesses), *shape)), values(np.zeros(shape))
        for place in map(tuple, np.argwhere(places)):
            bump = np.zeros(shape)
            bump[place] = size
            change = values(bump) - middle if bucketed else (values(bump) - values(-bump)) / 2
            slopes[:, *place] = change / size
        return _limit(list(slopes))

    def gamma_with_quotes_held(self, frozen: tuple[Array, Array]) -> tuple[Array, Array]:
        """Add to a `frozen` gamma and its error what the fit's response to the spot changes.

        That is 2 V_Sp p_S + p_S V_pp p_S + V_p p_SS, from fits that have followed the spot.
        """
        step = _REFIT_STEP * self.asset.drift.spot

        def correction(fineness: int) -> Array:
            moves = [np.array([side * step]) for side in (1, 0, -1)]
            assets = (self._asset(**{STICKY_STRIKE: m, BEND: 0.5 * m**2}) for m in moves)
            up, here, down = (self.price_delta_gamma(fineness, asset) for asset in assets)
            return np.array([[(up[1] - down[1]) / step + (up - 2 * here + down)[0] / step**2]])

        value, error = _limit([correction(_USUAL // k) for k in (8, 4, 2)])
        return frozen[0] + value, frozen[1] + error

    def theta(self, price: float, delta: float, gamma: float) -> float:
        """r V - (r - q) S delta - sigma^2 S^2 gamma / 2, by the equation itself."""
        asset, spot, soon = self.asset, self.asset.drift.spot, np.array([_THETA_STEP])
        variance = asset.variance(0.0, _THETA_STEP, np.log([spot]))
        change = asset.interest(soon) * price - asset.drift.growth(soon) * spot * delta
        return float((change - 0.5 * variance * spot**2 * gamma)[0] / _THETA_STEP)

    def payments(self, dates: Array) -> tuple[Array, float]:
        equation = BackwardEquation(self.asset, self.exercise, _USUAL // 2)
        columns, life = equation.payments(self.strike, self.side, dates)
        return columns * np.array([[1], [self.size], [self.size]]), life


def _limit(grids: list[Array]) -> tuple[Array, Array]:
    """The value for steps of zero, and its error: the last change, or what the change
    before it foretold. The exercise boundary keeps the order somewhat below two.
    """
    changes = np.abs(np.diff(grids[-3:], axis=0))
    return richardson(grids[-2], grids[-1], order=2), np.maximum(changes[-1], changes[0] / 4)


class FiniteDifferences(Bracket):
    """The price needs no networks. If a solution is asked about other states, the bracket's are
    trained for that.
    """

    name = "finite-differences"

    def check(self, problem: Problem, settings: Settings) -> None:
        if reason := obstacle(problem):
            raise InputError(
                f"method: {self.name} is for a plain call or put on one asset, and {reason}; "
                "leave method out"
            )
        super().check(problem, settings.replace(tolerance=None))

    def route(self, problem: StoppingProblem, settings: Settings) -> Route:
        return Route.GRID

    def without_paths(self, problem: StoppingProblem, run: Run) -> Result:
        assert isinstance(problem, ResolvedTrade)
        vanilla, settings = _Vanilla(problem), run.plan.settings
        grids = [vanilla.price_delta_gamma(_USUAL // k) for k in (4, 2, 1)]
        fineness, (found, errors) = _USUAL, _limit(grids)

        def is_narrow() -> bool:
            return bool(2 * Z95 * errors[0] <= (settings.tolerance or np.inf) * abs(found[0]))

        while settings.tolerance and not is_narrow() and fineness < _FINEST:
            fineness *= 2
            grids.append(vanilla.price_delta_gamma(fineness))
            found, errors = _limit(grids)
        if not np.isfinite(found).all():
            raise RunError("the finite differences are not finite; use the method bracket")
        price, error = max(float(found[0]), 0.0), float(errors[0])
        margin = Z95 * error + _ROUNDING * vanilla.asset.drift.spot
        result = Result(
            price=price, std_error=error, interval=(max(price - margin, 0.0), price + margin)
        )
        if settings.tolerance:
            judge_width(result, run)
        _add_statistics(result, vanilla, problem.schedules()[-1])
        _add_greeks(result, vanilla, grids, settings.wanted_greeks())
        return result

    def payments(self, problem: StoppingProblem, result: Result) -> tuple[Array, Array] | None:
        assert isinstance(problem, ResolvedTrade)
        dates = np.asarray(result.exercise_dates)
        columns = _Vanilla(problem).payments(dates)[0]
        columns[1:] *= result.price / max(columns[2].sum(), 1e-300)  # this pass is of first order
        return dates, columns


def _add_statistics(result: Result, vanilla: _Vanilla, schedule: Problem) -> None:
    """Exercise at any time is shown on the dates of the `schedule`, each since the one before."""
    assert isinstance(schedule, ResolvedTrade)
    (chances, _, _), result.expected_life = vanilla.payments(schedule.dates)
    result.exercise_dates = result.end_dates = schedule.dates
    result.exercise_probability = chances
    result.end_probability = np.append(chances[:-1], max(1 - chances[:-1].sum(), 0.0))


def _add_greeks(
    result: Result, vanilla: _Vanilla, grids: list[Array], names: tuple[str, ...]
) -> None:
    waits, (found, errors) = result.expected_life != 0, _limit(grids)
    greeks = {"delta": (found[1:2], errors[1:2]), "gamma": (found[2:, None], errors[2:, None])}
    greeks["theta"] = _limit([np.array(waits * vanilla.theta(*each)) for each in grids])
    refits = vanilla.market.greeks_that_refit()
    if "theta" in refits and "theta" in names:
        slopes, allowances = vanilla.derivatives(AGEING)
        greeks["theta"] = greeks["theta"][0] + slopes[0], greeks["theta"][1] + allowances[0]
    if "gamma" in refits and "gamma" in names:
        greeks["gamma"] = vanilla.gamma_with_quotes_held(greeks["gamma"])
    for name in vanilla.problem.risk_shapes().keys() & set(names) - {"theta"}:
        slopes, allowances = vanilla.derivatives(name)
        sticky = name in STICKY_DELTAS
        greeks[name] = slopes + sticky * found[1], allowances + sticky * errors[1]
    result.set_greeks({name: greeks[name] for name in names if name in greeks})
