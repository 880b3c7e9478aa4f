"""The way from a resolved problem to a record.

1. Finite differences need no paths, and a contract that ends today is settled exactly.
2. Where nobody decides anything, Sobol points give the price, unless training pays.
3. Otherwise the method trains, and estimates on fresh paths. If it diverges, a safer plan follows.
4. A trade gets its Greeks and its discretisation bias.
5. American exercise takes steps 3 and 4 on three schedules, and extrapolates.
"""

import dataclasses
import time

from deepbsde_tf._backend import Array, tf, working
from deepbsde_tf.engine.plan import Plan
from deepbsde_tf.engine.run import Run
from deepbsde_tf.engine.scheme import Scheme
from deepbsde_tf.errors import RunError
from deepbsde_tf.greeks import estimators as greeks
from deepbsde_tf.methods import american, untrained
from deepbsde_tf.methods.discretisation import warn_of_step_bias
from deepbsde_tf.methods.method import Start
from deepbsde_tf.methods.policy import TradeScheme
from deepbsde_tf.methods.policy_pricing import add_statistics, amount_today, settled_today
from deepbsde_tf.methods.record import Record
from deepbsde_tf.methods.registry import METHODS, fallback, other_method
from deepbsde_tf.methods.result import Result
from deepbsde_tf.simulation.resolved import ResolvedTrade
from deepbsde_tf.stages import Problem


def value(problem: Problem, run: Run, start: Start | None = None) -> Record:
    """Carry out the run's plan, from the weights of `start` if there are any."""
    scheme, weights = None, dict[str, Array]()
    if result := METHODS[run.plan.method].without_paths(problem, run):
        assert isinstance(problem, ResolvedTrade)
        greeks.explain_absent(problem, run, result)
    else:
        scheme, result, weights = _on_paths(problem, run, start)
    if run.cut_short and not run.plan.settings.tolerance:
        result.warnings.append(
            f"The time limit of {run.plan.time_limit:g} s cut training or sampling short."
        )
    result.warnings = [*problem.caveats(), *result.warnings]
    record = Record(
        result=result,
        problem=problem,
        plan=run.plan,
        times=_times(problem, run.plan) if scheme is None else scheme.times,
        weights=weights,
        history=run.history,
        seconds=time.perf_counter() - run.started,
    )
    run.cache.give_back()
    return record


def _on_paths(
    problem: Problem, run: Run, start: Start | None
) -> tuple[Scheme | None, Result, dict[str, Array]]:
    if run.cluster.distributed:  # workers share out training, and sweeps are not shared out
        run.plan = dataclasses.replace(run.plan, untrained=False, padded=False)
    try:
        with working():
            problem.check_own_code(run.plan.settings.dtype)
            scheme, result = _solve_or_fall_back(problem, run, start)
            return scheme, result, {} if scheme is None else scheme.weights()
    except tf.errors.ResourceExhaustedError:
        raise RunError("out of memory; use fewer steps or smaller hidden layers") from None
    except tf.errors.OpError as error:
        if not run.cluster.distributed:
            raise
        raise run.cluster.failure(error) from None


def _times(problem: Problem, plan: Plan) -> Array:
    """The grid of a run that has no networks: only today, if the contract is settled."""
    if plan.untrained:
        return METHODS[plan.method].grid(american.schedules(problem)[-1], plan.settings)
    return problem.grid(0)[:1]


def _solve_or_fall_back(
    problem: Problem, run: Run, start: Start | None
) -> tuple[Scheme | None, Result]:
    try:
        return _solve(problem, run, start)
    except RunError as error:
        second_try = fallback(problem, run.plan)
        if second_try is None:
            raise RunError(f"{error}{other_method(problem, run.plan)}") from None
    plan, note = second_try
    run.plan, run.history, run.checkpoint = plan, {}, run.checkpoint.sibling(plan.method)
    scheme, result = _solve(problem, run, start)
    result.warnings.insert(0, note)
    return scheme, result


def _solve(problem: Problem, run: Run, start: Start | None) -> tuple[Scheme | None, Result]:
    problem = METHODS[run.plan.method].restated(problem, run.plan.settings.dtype)
    *coarser, finest = (leg.stepped(run.plan.euler) for leg in american.schedules(problem))
    if not isinstance(finest, ResolvedTrade):
        return METHODS[run.plan.method].solve(finest, run, start)
    may_wait, run.plan = run.plan.untrained, dataclasses.replace(run.plan, untrained=False)
    if settled := settled_today(finest, run.plan.settings.dtype):
        greeks.add_todays_greeks(finest, run, settled)
        return None, settled
    if may_wait and (found := _untrained(finest, run, start)):
        return None, found
    start = start if start and start.weights else None
    legs = [_coarser_leg(leg, run, place, len(coarser)) for place, leg in enumerate(coarser, 1)]
    scheme, result = _with_greeks(finest, run, start)
    warn_of_step_bias(scheme, run, result)
    if legs:
        result = _after_todays_choice(scheme, run, american.extrapolate([*legs, result]))
    return scheme, result


def _untrained(problem: ResolvedTrade, run: Run, start: Start | None) -> Result | None:
    times = METHODS[run.plan.method].grid(problem, run.plan.settings)
    found = untrained.price(problem, times, run, start)
    if found is None:
        return None
    run.plan = dataclasses.replace(run.plan, untrained=True)
    greeks.add_swept_greeks(found.sweep, run, found.result)
    return found.result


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
        add_statistics(result, scheme.problem, scheme.times, {})
        greeks.add_todays_greeks(scheme.problem, run, result)
        american.allow_for_greeks_of(waiting, result)
    return result
