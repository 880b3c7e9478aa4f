"""What every `BsdeScheme` goes through as a method: training, fresh paths and a result."""

from abc import abstractmethod
from functools import partial
from typing import ClassVar

import numpy as np

from deepbsde_tf.core.backend import Array, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.equations.discretised import ResolvedEquation
from deepbsde_tf.equations.features import COUPLING, JUMPS
from deepbsde_tf.solvers.compiled_scheme import CompiledScheme
from deepbsde_tf.solvers.deep_bsde.base import DeepBsde
from deepbsde_tf.solvers.diagnostics import Diagnostics
from deepbsde_tf.solvers.estimation import Learned, estimate_on_grid
from deepbsde_tf.solvers.method import Method, Start
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.solvers.small_steps import one_or_many
from deepbsde_tf.solvers.stages import Round, train_in_rounds
from deepbsde_tf.training.evaluation import Z95, Estimate, sampling_warnings
from deepbsde_tf.training.plan import Plan
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.scheme import Scheme
from deepbsde_tf.training.settings import Settings


class SchemeMethod(Method[Problem]):
    """A method whose mathematics is a `BsdeScheme`."""

    scheme: ClassVar[type[CompiledScheme]]
    is_open = True

    @abstractmethod
    def check(self, problem: Problem, settings: Settings) -> None:
        if not isinstance(problem, ResolvedEquation):
            return
        if JUMPS in problem.features:
            longest = np.diff(self.grid(problem, settings)).max()
            if longest * problem.on_one_step(settings.dtype).fastest_jumps > 1:
                raise InputError(
                    "steps: a step may have one jump; use more than jump_rate * maturity"
                )
            if "value-network" in settings.without:
                raise InputError("without: jumps need the value-network; leave it in")
        if len(problem.exercise_dates) and problem.coefficients(settings.dtype).value_dim > 1:
            raise InputError("obstacle: needs a Y of one component")
        if settings.stepping == "exact" and not problem.has_exact_step:
            raise InputError("stepping: this equation has no exact_step, so its steps are Euler's")

    def scheme_for(self, problem: Problem) -> type[CompiledScheme]:
        return self.scheme

    def rounds(self, problem: Problem, times: Array, run: Run) -> list[Round]:
        """Return the rounds of training, of which the last is on the final grid `times`."""
        return [Round(times, run.plan.iterations)]

    def may_stop_early(self, plan: Plan) -> bool:
        """Tell whether training ends with the first round after which more would not help."""
        return False

    def on_grid(self, scheme: CompiledScheme, run: Run) -> Estimate | None:
        """Estimate Y_0 on the run's grid. None asks for the limit of small steps in its place."""
        return estimate_on_grid(scheme, run)

    def solve(
        self, problem: Problem, run: Run, start: Start | None = None
    ) -> tuple[Scheme, Result]:
        times = self.grid(problem, run.plan.settings)
        scheme = run.scheme(self.scheme_for(problem), problem, times)
        rounds = self.rounds(problem, times, run)
        if isinstance(problem, ResolvedEquation):
            result = self._of_equation(scheme, rounds, run)
        else:
            train_in_rounds(scheme, rounds, run)
            on_grid = self.on_grid(scheme, run)
            assert on_grid is not None
            is_linear = problem.linear
            result = (
                _plain(scheme, on_grid) if is_linear else Diagnostics(scheme, run).of_trade(on_grid)
            )
        if scheme.outline.never_negative:
            result.price = max(result.price, 0.0)
        if self.gives_greeks and not problem.linear and COUPLING not in problem.features:
            result.delta = _gradient_today(scheme)
        if scheme.bsde.exercises_early:
            _label_bound(scheme, result)
        return scheme, result

    def _of_equation(self, scheme: CompiledScheme, rounds: list[Round], run: Run) -> Result:
        diagnostics, learned = Diagnostics(scheme, run), _learned(scheme)
        if not scheme.architecture.own:  # A user's parts may not be ready before training.
            diagnostics.compile_ahead(learned)
        is_good = partial(diagnostics.is_trained, learned)
        train_in_rounds(scheme, rounds, run, is_good if self.may_stop_early(run.plan) else None)
        result = diagnostics.of_equation(learned, self.on_grid(scheme, run))
        own, result.spread = scheme.scheme.own_y0(), diagnostics.spread
        result.y0 = result.price if own is None else one_or_many(np.asarray(own, float))
        if isinstance(scheme.scheme, DeepBsde):
            scheme.scheme.centre_value(scheme.sample_paths())
        return result


def _learned(scheme: CompiledScheme) -> Learned:
    own, traced_once = scheme.scheme, scheme.bsde.traced_once
    y = traced_once("y within", lambda *at: own.solution_within(*at)[0]) if own.learns_y else None
    z, y0 = traced_once("z within", scheme.z_within), getattr(type(own), "y0_on", None)
    return Learned(z, own.learned_waiting, y, y0 and partial(y0, own))


def _plain(scheme: CompiledScheme, y0: Estimate) -> Result:
    """Without a driver the mean does not depend on Z, so sampling is its only error on the grid."""
    floor = 0.0 if scheme.outline.never_negative else -np.inf
    price, error = max(float(y0.mean[0]), floor), float(y0.error[0])
    result = Result(
        price=price,
        std_error=error,
        interval=(max(price - Z95 * error, floor), price + Z95 * error),
        variance=float(y0.variance[0]),
        paths=y0.count,
        warnings=sampling_warnings(y0, 0),
    )
    result.chunk_means = y0.chunk_means.ravel()
    return result


def _label_bound(scheme: CompiledScheme, result: Result) -> None:
    """Say on which side of the value a price with early exercise lies."""
    foresees, (low, high) = scheme.scheme.foresees_exercise, result.interval
    error = result.std_error if result.error_on_grid is None else result.error_on_grid
    if not scheme.problem.has_linear_driver:
        if foresees:
            result.warnings.append(
                "Early exercise biases the backward price high, but under a nonlinear driver it "
                "is not a proven bound. The bracket method gives both sides."
            )
    elif foresees:
        result.upper, result.upper_std_error = result.price, error
        result.interval = None, high
        result.warnings.append(
            "With early exercise the backward price is an upper bound, biased high by a term "
            "that shrinks like the square root of the step. The bracket method gives both sides."
        )
    else:
        result.lower, result.lower_std_error = result.price, error
        result.interval = low, None


def _gradient_today(scheme: CompiledScheme) -> np.ndarray:
    """Return grad u(0, x0) from Z_0: [state], or [value, state] if Y is a vector."""
    problem = scheme.traced()
    z0 = scheme.z_within(tf.constant(0), problem.starts[0], problem.x0[None])
    gradient = problem.gradient(problem.starts[0], problem.x0[None], z0).numpy()[0].astype(float)
    return np.asarray(gradient[0] if problem.value_dim == 1 else gradient)
