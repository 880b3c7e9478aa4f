"""The way from a resolved problem to a record.

1. A contract that ends today is settled exactly.
2. Finite differences need no paths. With no early exercise, Sobol points give the price.
3. Otherwise the method trains, and estimates on fresh paths. If it diverges, a safer plan follows.
4. A trade gets its Greeks and its discretisation bias.
5. American exercise takes steps 3 and 4 on three schedules, and extrapolates.
"""

import contextlib
import dataclasses
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from deepbsde_tf.core.backend import Array, tf, working
from deepbsde_tf.core.errors import RunError
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.greeks import estimators as greeks
from deepbsde_tf.desk.pricing import untrained
from deepbsde_tf.desk.pricing.failures import cause_of_failure
from deepbsde_tf.desk.pricing.rare_payoffs import refuse_unseen_value
from deepbsde_tf.equations.discretised import ResolvedEquation
from deepbsde_tf.solvers.method import Start
from deepbsde_tf.solvers.record import Record
from deepbsde_tf.solvers.registry import METHODS, fallback, other_method
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.solvers.stopping import american
from deepbsde_tf.solvers.stopping.discretisation import warn_of_step_bias
from deepbsde_tf.solvers.stopping.interval import amount_today, settled_today
from deepbsde_tf.solvers.stopping.lives import set_statistics
from deepbsde_tf.solvers.stopping.path_sources import TradeScheme
from deepbsde_tf.training.plan import Plan, Route
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.scheme import Scheme


class _Solved(NamedTuple):
    result: Result
    plan: Plan  # with the substeps that were taken in the end
    times: Array  # today alone, if the contract is settled
    scheme: Scheme | None = None


def value(problem: Problem, run: Run, start: Start | None = None) -> Record:
    """Carry out the run's plan, from the weights of `start` if there are any."""
    with _in_tensorflow(run) if run.plan.trains else contextlib.nullcontext():
        problem.check_own_code(run.plan.settings.dtype)
        run, (result, plan, times, scheme) = _solve_or_fall_back(problem, run, start)
    if isinstance(problem, ResolvedTrade):
        greeks.add_plain_deltas(problem, result)
    elif isinstance(problem, ResolvedEquation):
        _drop_unsettled_delta(problem, plan.settings.dtype, result)
    if run.cut_short and not plan.settings.tolerance:
        result.warnings.append(
            f"The time limit of {plan.time_limit:g} s cut training or sampling short."
        )
    result.warnings = [*problem.caveats(), *result.warnings]
    weights = {} if scheme is None else scheme.weights()
    run.cache.give_back()
    return Record(
        result=result,
        problem=problem,
        plan=plan,
        times=times,
        weights=weights,
        trained=scheme if plan.architecture.own else None,
        history=run.history,
        seconds=time.perf_counter() - run.started,
    )


def _drop_unsettled_delta(problem: ResolvedEquation, dtype: str, result: Result) -> None:
    """Z = sigma^T grad u says nothing of a direction in which the state has no noise."""
    equation = problem.template(problem.grid(1), problem.grid(1), dtype)
    if result.delta is not None and not equation.z_gives_gradient(dtype):
        result.delta = result.delta_std_error = None


@contextlib.contextmanager
def _in_tensorflow(run: Run) -> Iterator[None]:
    try:
        with working(), run.cluster.on_first_device():
            yield
    except tf.errors.ResourceExhaustedError:
        raise RunError("out of memory; use fewer steps or smaller hidden layers") from None
    except tf.errors.OpError as error:
        if not run.cluster.distributed:
            raise
        raise run.cluster.failure(error) from None


def _solve_or_fall_back(problem: Problem, run: Run, start: Start | None) -> tuple[Run, _Solved]:
    """With the run that came through."""
    try:
        return run, _solve(problem, run, start)
    except RunError as error:
        second_try = fallback(problem, run.plan)
        if second_try is None:
            if cause := cause_of_failure(problem, run):
                raise RunError(cause) from None
            raise RunError(f"{error}{other_method(problem, run.plan)}") from None
    plan, note = second_try
    checkpoint = run.checkpoint.sibling(plan.method)
    run = dataclasses.replace(run, plan=plan, history={}, checkpoint=checkpoint)
    solved = _solve(problem, run, start)
    solved.result.warnings.insert(0, note)
    return run, solved


def _solve(problem: Problem, run: Run, start: Start | None) -> _Solved:
    plan, method = run.plan, METHODS[run.plan.method]
    problem = method.restated(problem, plan.settings.dtype)
    *coarser, finest = (leg.stepped(plan.euler) for leg in american.schedules(problem))
    if not (isinstance(finest, ResolvedTrade) and method.gives_greeks):
        scheme, result = method.solve(finest, run, start)
        return _Solved(result, plan, scheme.times, scheme)
    if settled := settled_today(finest, plan.settings.dtype):
        greeks.add_todays_greeks(finest, run, settled)
        return _Solved(settled, plan, np.zeros(1))
    if not plan.trains:
        return _without_networks(problem, finest, run, start)
    start = start if start and start.weights else None
    legs = [_coarser_leg(leg, run, place, len(coarser)) for place, leg in enumerate(coarser, 1)]
    scheme, result = _with_greeks(finest, run, start)
    if finest.fits_kernel and finest.contract.may_hide_a_tail:
        refuse_unseen_value(finest, scheme.grid.fine, run, result)
    warn_of_step_bias(scheme, run, result)
    if legs:
        result = _after_todays_choice(scheme, run, american.extrapolate([*legs, result]))
    method.conclude(scheme, result)
    return _Solved(result, scheme.plan, scheme.times, scheme)


def _without_networks(
    stated: Problem, finest: ResolvedTrade, run: Run, start: Start | None
) -> _Solved:
    plan, method = run.plan, METHODS[run.plan.method]
    times = method.grid(finest, plan.settings)
    if plan.route is Route.GRID:
        result = method.without_paths(stated, run)
        greeks.explain_absent(finest, run, result)
    else:
        result, plan, payouts = untrained.price(finest, times, run, start)
        greeks.add_kernel_greeks(payouts, run, result)
    return _Solved(result, plan, times)


def _with_greeks(problem: Problem, run: Run, start: Start | None) -> tuple[TradeScheme, Result]:
    run.trace_risk = lambda scheme: greeks.trace(scheme, run)
    scheme, result = METHODS[run.plan.method].solve(problem, run, start)
    greeks.add_greeks(scheme, run, result)
    return scheme, result


def _coarser_leg(problem: Problem, run: Run, place: int, count: int) -> Result:
    """On random numbers of its own, within its share of the time. The last has Greeks too."""
    method = METHODS[run.plan.method]
    plan = dataclasses.replace(
        method.plan(problem, run.plan.settings),
        route=run.plan.route,
        time_limit=run.plan.time_limit * place / (2 * count),
    )
    checkpoint = run.checkpoint.sibling(f"coarse{place}")
    leg = dataclasses.replace(run, plan=plan, leg=place, history={}, checkpoint=checkpoint)
    _, result = _with_greeks(problem, leg, None) if place == count else method.solve(problem, leg)
    run.cut_short |= leg.cut_short
    return result


def _after_todays_choice(scheme: TradeScheme, run: Run, waiting: Result) -> Result:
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
        greeks.add_todays_greeks(scheme.problem, run, result)
        american.allow_for_greeks_of(waiting, result)
    return result
