"""The steps around a method that prices a trade: its Greeks, and the routes with no networks."""

import dataclasses
from typing import cast

from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.greeks import estimators as greeks
from deepbsde_tf.desk.greeks.held_quotes import name_deltas
from deepbsde_tf.desk.pricing import untrained
from deepbsde_tf.desk.pricing.failures import cause_of_failure
from deepbsde_tf.desk.pricing.rare_payoffs import refuse_unseen_value
from deepbsde_tf.solvers.method import Start
from deepbsde_tf.solvers.pipeline import Pipeline, Solved, pipeline_for
from deepbsde_tf.solvers.registry import METHODS
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.solvers.stopping.interval import settled_today
from deepbsde_tf.solvers.stopping.pipeline import StoppingPipeline
from deepbsde_tf.training.plan import Plan, Route
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.scheme import Scheme


class TradePipeline(StoppingPipeline[ResolvedTrade]):
    """Finite differences need no paths. With no early exercise, Sobol points give the price."""

    def solve(self, problem: ResolvedTrade, run: Run, start: Start | None) -> Solved:
        plan = run.plan
        if not METHODS[plan.method].gives_greeks:
            return Pipeline[ResolvedTrade]().solve(problem, run, start)
        if plan.trains or settled_today(problem, plan.settings.dtype):
            solved = super().solve(problem, run, start)
        else:
            solved = _without_networks(problem, run, start)
        is_exact = solved.result.expected_life == 0
        name_deltas(problem, solved.result, is_exact or plan.route is not Route.WALK)
        return solved

    def with_greeks(
        self, problem: ResolvedTrade, run: Run, start: Start | None
    ) -> tuple[Scheme, Result]:
        run.trace_risk = lambda scheme: greeks.trace(scheme, run)
        scheme, result = METHODS[run.plan.method].solve(problem, run, start)
        greeks.add_greeks(scheme, run, result)
        return scheme, result

    def add_todays_greeks(self, problem: ResolvedTrade, run: Run, result: Result) -> None:
        greeks.add_todays_greeks(problem, run, result)

    def check(self, scheme: Scheme, run: Run, result: Result) -> None:
        if scheme.problem.fits_kernel and scheme.problem.contract.may_hide_a_tail:
            refuse_unseen_value(scheme.problem, scheme.grid.fine, run, result)
        super().check(scheme, run, result)

    def fallback(self, problem: ResolvedTrade, plan: Plan) -> tuple[Plan, str] | None:
        """In float32 a price can land exactly on a level, where a script may divide 0 by 0."""
        if plan.settings.dtype == "float64" or problem.contract.failure_finder() is None:
            return None
        finer = dataclasses.replace(plan, settings=plan.settings.replace(dtype="float64"))
        return finer, "The script gave no price in float32, so it was run in float64."

    def cause_of_failure(self, problem: ResolvedTrade, run: Run) -> str | None:
        return cause_of_failure(problem, run)


pipeline_for.register(ResolvedTrade, lambda problem: TradePipeline())


def _without_networks(stated: ResolvedTrade, run: Run, start: Start | None) -> Solved:
    plan, method = run.plan, METHODS[run.plan.method]
    finest = cast(ResolvedTrade, stated.schedules()[-1].stepped(plan.euler))
    times = method.grid(finest, plan.settings)
    if plan.route is Route.GRID:
        result = method.without_paths(stated, run)
        greeks.explain_absent(finest, run, result)
    else:
        result, plan, payouts = untrained.price(finest, times, run, start)
        greeks.add_kernel_greeks(payouts, run, result)
    return Solved(result, plan, times)
