"""The steps around a method that solves a stopping problem.

1. A problem that ends today is settled exactly.
2. Otherwise the method solves it, and the bias of the model's steps is measured.
3. American exercise takes that step on three schedules, and extrapolates.
"""

import dataclasses
from typing import TypeVar, cast

import numpy as np

from deepbsde_tf.solvers.method import Start
from deepbsde_tf.solvers.pipeline import Pipeline, Solved
from deepbsde_tf.solvers.registry import METHODS
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.solvers.stopping import american
from deepbsde_tf.solvers.stopping.discretisation import warn_of_step_bias
from deepbsde_tf.solvers.stopping.interval import amount_today, settled_today
from deepbsde_tf.solvers.stopping.lives import set_statistics
from deepbsde_tf.solvers.stopping.problem import StoppingProblem
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.scheme import Scheme

S = TypeVar("S", bound=StoppingProblem)


class StoppingPipeline(Pipeline[S]):
    """Of the derivatives, it gives the gradient in x0. A subclass may add more."""

    def solve(self, problem: S, run: Run, start: Start | None) -> Solved:
        plan, method = run.plan, METHODS[run.plan.method]
        *coarser, finest = (cast(S, leg.stepped(plan.euler)) for leg in problem.schedules())
        if settled := settled_today(finest, plan.settings.dtype):
            self.add_todays_greeks(finest, run, settled)
            return Solved(settled, plan, np.zeros(1))
        start = start if start and start.weights else None
        legs = [self._coarser_leg(leg, run, k, len(coarser)) for k, leg in enumerate(coarser, 1)]
        scheme, result = self.with_greeks(finest, run, start)
        self.check(scheme, run, result)
        if legs:
            result = self._after_todays_choice(scheme, run, american.extrapolate([*legs, result]))
        method.conclude(scheme, result)
        return Solved(result, scheme.plan, scheme.times, scheme)

    def with_greeks(self, problem: S, run: Run, start: Start | None) -> tuple[Scheme, Result]:
        """Solve one schedule, with the derivatives that are wanted."""
        scheme, result = METHODS[run.plan.method].solve(problem, run, start)
        settings = run.plan.settings
        if "delta" not in settings.wanted_greeks():
            result.delta = result.delta_std_error = None
        elif result.expected_life == 0:
            self.add_todays_greeks(scheme.problem, run, result)
        if settings.gamma or {*(settings.greeks or ())} - {"delta", "all"}:
            result.warnings.append("Of the derivatives, an equation has only delta, from Z.")
        return scheme, result

    def add_todays_greeks(self, problem: S, run: Run, result: Result) -> None:
        """Add the exact derivatives of an amount that is paid at once."""
        if "delta" in run.plan.settings.wanted_greeks():
            dtype = run.plan.settings.dtype
            slope = problem.today(dtype, called=problem.is_called_today(dtype, result.price))[1][0]
            result.set_greeks({"delta": (slope, 0 * slope)})

    def check(self, scheme: Scheme, run: Run, result: Result) -> None:
        """Look for what the sample's error does not show."""
        warn_of_step_bias(scheme, run, result)

    def _coarser_leg(self, problem: S, run: Run, place: int, count: int) -> Result:
        """Solve on random numbers of its own, within its share of the time."""
        method = METHODS[run.plan.method]
        plan = dataclasses.replace(
            method.plan(problem, run.plan.settings),
            route=run.plan.route,
            time_limit=run.plan.time_limit * place / (2 * count),
        )
        checkpoint = run.checkpoint.sibling(f"coarse{place}")
        leg = dataclasses.replace(run, plan=plan, leg=place, history={}, checkpoint=checkpoint)
        # The last one's Greeks show how far the finest schedule's may be off.
        _, result = (self.with_greeks if place == count else method.solve)(problem, leg, None)
        run.cut_short |= leg.cut_short
        return result

    def _after_todays_choice(self, scheme: Scheme, run: Run, waiting: Result) -> Result:
        """An American is exercised today unless waiting is worth more, by more than its error."""
        amount, low = amount_today(scheme.problem, scheme.dtype), waiting.interval[0]
        if amount is None:
            return waiting
        result = dataclasses.replace(waiting)
        if waiting.lower is not None and low is not None:
            result.lower, result.interval = max(waiting.lower, amount), (max(low, amount), None)
        if waiting.price - amount <= waiting.std_error:
            result.price = amount if result.lower is None else result.lower
            set_statistics(result, scheme.problem, scheme.times, {})
            self.add_todays_greeks(scheme.problem, run, result)
            american.allow_for_greeks_of(waiting, result)
        return result
