"""The bracket's defaults, its run, and its warnings about the interval."""

import math

import numpy as np

from deepbsde_tf.core import timeline
from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import Keys
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.equations.discretised import ResolvedEquation
from deepbsde_tf.equations.features import GAME
from deepbsde_tf.solvers.bracket import convex_driver, convex_result
from deepbsde_tf.solvers.bracket.bracket_scheme import BracketScheme
from deepbsde_tf.solvers.bracket.budget import Budget
from deepbsde_tf.solvers.bracket.nested_simulation import NestedSimulation
from deepbsde_tf.solvers.bracket.reflected_equation import (
    ReflectedEquation,
    as_stopping_problem,
    cover_the_steps,
)
from deepbsde_tf.solvers.method import COARSER, Start
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.solvers.small_steps import limit_of
from deepbsde_tf.solvers.stopping import discretisation
from deepbsde_tf.solvers.stopping.feature_choice import with_features_chosen
from deepbsde_tf.solvers.stopping.interval import (
    add_exercise_statistics,
    judge_width,
    meets_tolerance,
    priced,
)
from deepbsde_tf.solvers.stopping.policy import PolicyMethod
from deepbsde_tf.solvers.stopping.problem import StoppingProblem
from deepbsde_tf.training.evaluation import Estimate, Evaluator
from deepbsde_tf.training.plan import Route
from deepbsde_tf.training.run import SAMPLING_ENDS, Run
from deepbsde_tf.training.scheme import Scheme
from deepbsde_tf.training.settings import Settings
from deepbsde_tf.training.streams import Stream
from deepbsde_tf.training.trainer import Trainer

_MANY_STEPS = 24  # above this, each subnetwork is smaller and sees fewer paths
_MANY_SUBSTEPS = 100  # above this, training is shorter
_FEWEST_MODEL_STEPS = 48  # of a note, unless the market asks for fewer
_STANDARD_STEPS = (12, 16, 24, 32, 48, 64, 96, 128)
_TRAINING_SETTINGS = {"iterations", "batch_size", "hidden", "learning_rate"}  # each asks for it
_FEWEST_JOINED_STEPS, _MOST_JOINED_PERIODS = 6, 64
_RETRIES = 4  # further samples, when one misses a tolerance that its pilot foresaw


class Bracket(PolicyMethod):
    """Primal-dual bounds. The dual is that of Rogers (2002) and of Haugh and Kogan (2004), with
    Schoenmakers' (2012) for several rights; docs/references.md has the full citations.
    """

    name = "bracket"
    covers_region = True
    takes = frozenset({GAME})
    scheme = BracketScheme
    gives_values = takes_tolerance = True

    def restated(self, problem: Problem, dtype: str) -> Problem:
        return (
            as_stopping_problem(problem, dtype)
            if isinstance(problem, ResolvedEquation)
            else problem
        )

    def check(self, problem: Problem, settings: Settings) -> None:
        super().check(problem, settings)
        if not isinstance(problem, StoppingProblem) or problem.linear:
            return
        is_plain = problem.rights == 1 and not (
            problem.claim.issuer_decides or problem.claim.is_game
        )
        if len(problem.observed) or not (is_plain or isinstance(problem, ReflectedEquation)):
            raise InputError(
                "borrowing_rate: is for options with one right, the holder's, and no barrier, "
                "average or coupon; leave it out"
            )

    def grid(self, problem: StoppingProblem, settings: Settings) -> Array:
        """Under a driver, the steps between two dates can be joined in fours."""
        periods = len(problem.fixed_times) - 1
        # The extrapolation of an American takes out the driver's bias too.
        if (
            problem.linear
            or settings.steps
            or periods > _MOST_JOINED_PERIODS
            or problem.for_american
        ):
            return super().grid(problem, settings)
        coarse = problem.grid(periods * math.ceil(_FEWEST_JOINED_STEPS / periods))
        return timeline.split(coarse, np.full(len(coarse) - 1, convex_driver.COARSEST))

    def default_steps(self, problem: StoppingProblem) -> int:
        """Where there is a policy to learn, a schedule that shares code gets a standard number."""
        steps = super().default_steps(problem)
        if not (_shares_code(problem) and problem.has_choice):
            return steps
        periods = max(steps, len(problem.fixed_times) - 1)
        return next((count for count in _STANDARD_STEPS if count >= periods), periods)

    def default_model_steps(self, problem: StoppingProblem) -> int:
        """A note is mostly its notional, so fewer than an option's may do. The bias decides."""
        steps = problem.default_model_steps()
        if not _shares_code(problem) or problem.claim.monitors_continuously:
            return steps
        return max(steps // COARSER, min(steps, _FEWEST_MODEL_STEPS))

    def defaults(self, problem: StoppingProblem, settings: Settings, steps: int) -> Keys:
        many = steps > _MANY_STEPS
        # Substeps make an iteration expensive, and then inner draws narrow the interval for less.
        expensive = problem.draws_on(problem.grid(steps), 0) > _MANY_SUBSTEPS + steps
        return {
            "iterations": 500
            if (problem.has_choice or not problem.linear) and not expensive
            else 300,
            "batch_size": 256 if many else 512,
            "hidden": (24 if many else 32,) * 2,
            "learning_rate": (0.05,),
        }

    def route(self, problem: StoppingProblem, settings: Settings) -> Route:
        trains = problem.has_choice or problem.for_american
        if problem.fits_kernel and not (trains or settings.stated().keys() & _TRAINING_SETTINGS):
            return Route.SOBOL
        return super().route(problem, settings)

    def train(self, problem: StoppingProblem, run: Run) -> Scheme:
        scheme = _prepared(problem, self.grid(problem, run.plan.settings), run, None)
        trainer = Trainer.of(scheme, run, run.plan.batch_size)
        trainer.trace(run)
        trainer.fit(run, 0, 2 * run.plan.iterations, math.inf, 1.0)  # as much as a second effort
        return scheme

    def solve(
        self, problem: StoppingProblem, run: Run, start: Start | None = None
    ) -> tuple[Scheme, Result]:
        scheme = _prepared(problem, self.grid(problem, run.plan.settings), run, start)
        evaluate, covers_bias = _evaluator(scheme, run), discretisation.is_covered(problem, run)
        if start is None:  # else there may be no training at all
            Trainer.of(scheme, run, run.plan.batch_size).trace(run)
        if covers_bias:
            discretisation.trace(scheme, run)
        run.trace_risk(scheme)
        run.compile_ahead()
        budget, settings = Budget(scheme, evaluate, run, start), run.plan.settings
        (forecast, paths), bias = budget.train(), None
        if covers_bias:
            cost = scheme.substep_factor
            scheme, bias = discretisation.refined(
                scheme, run, forecast.price, forecast.width(paths), start
            )
            evaluate = _evaluator(scheme, run)
            paths *= 1 if budget.tolerance else cost / scheme.substep_factor
            forecast, paths = budget.beside(bias) or (forecast, paths)
        inner_draws, found = forecast.inner_draws, dict[str, Estimate]()
        chunks = math.ceil((settings.paths or paths) / scheme.chunk_paths)
        for attempt in range(1 + _RETRIES):
            first, deadline = attempt * 2**40, run.deadline(SAMPLING_ENDS)
            more = evaluate(run, Stream.PRICE, chunks, inner_draws, first=first, deadline=deadline)
            found = {k: found[k].joined(part) if found else part for k, part in more.items()}
            extrapolates = "grids" in found and not (settings.steps or problem.for_american)
            covered = convex_result.with_driver_bias(bias, found) if extrapolates else bias
            result, left = priced(scheme.problem, scheme.dtype, found, covered)
            if (
                not budget.tolerance
                or meets_tolerance(result, run)
                or run.cut_short
                or settings.paths
            ):
                break
            if attempt:  # A near miss needs only as many paths again.
                chunks, inner_draws = 2 * chunks, 2 * inner_draws + 1
        add_exercise_statistics(result, scheme, left)
        result.european = float(found["held"].mean)
        if not problem.linear:
            _qualify(scheme, run, found, result, extrapolates)
        if result.lower is not None:
            judge_width(result, run, takes_tolerance=not problem.for_american)
        return scheme, result

    def conclude(self, scheme: Scheme, result: Result) -> None:
        if isinstance(scheme.problem, ReflectedEquation):
            cover_the_steps(scheme, result)


def _shares_code(problem: StoppingProblem) -> bool:
    return problem.claim.shares_code and problem.fits_kernel


def _evaluator(scheme: BracketScheme, run: Run) -> Evaluator:
    evaluate = scheme.program("nested", lambda: NestedSimulation(scheme, run.cluster)).evaluate
    evaluate.trace(scheme, "nested", run, 1)
    return evaluate


def _prepared(
    problem: StoppingProblem, times: Array, run: Run, start: Start | None
) -> BracketScheme:
    """A scheme with its first weights: new ones, or for each date the run's nearest in time."""
    if start is None:
        scheme = run.scheme(BracketScheme, with_features_chosen(problem, run.plan), times)
        scheme.initialise()
        return scheme
    problem = problem.with_feature_choices(start.weights)
    scheme = run.scheme(BracketScheme, problem, times)
    nearest = np.abs(times[1:, None] - start.times[1:]).argmin(axis=1)
    weights = {k: v[nearest] for k, v in start.weights.items() if k not in problem.feature_choices}
    if {name: tuple(v.shape) for name, v in scheme.state().items()} == {
        name: values.shape for name, values in weights.items()
    }:
        scheme.restore(weights)
    else:  # the networks now have other inputs, as when like assets have become unlike
        scheme.initialise()
    return scheme


def _qualify(
    scheme: BracketScheme, run: Run, found: dict[str, Estimate], result: Result, extrapolated: bool
) -> None:
    """What a driver adds to a result, and takes from it."""
    convex_result.add_z0(scheme, found["extrapolated z0" if extrapolated else "z0"], result)
    convex_result.withdraw_false_bounds(scheme, found, result)
    if extrapolated or scheme.problem.for_american:
        return
    size, lacking = "", "the standard error and the interval do"
    if "grids" in found:
        change = limit_of(found)
        size, lacking = f" of about {-change.value:+.2g}", "the interval does"
        result.std_error = math.hypot(result.std_error, change.value, change.error)
    result.warnings.append(
        f"The driver is read once in each of {scheme.steps} steps, which adds a bias{size} that "
        f"{lacking} not cover; raise steps to shrink it."
    )
