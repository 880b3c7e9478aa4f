"""From a problem to a record: the method's price, and then its Greeks and its step bias."""

import dataclasses
import time

from deepbsde_tf._backend import tf, working
from deepbsde_tf.engine.run import Run
from deepbsde_tf.engine.scheme import Scheme
from deepbsde_tf.errors import RunError
from deepbsde_tf.greeks import estimators as greeks
from deepbsde_tf.methods import american
from deepbsde_tf.methods.discretisation import add_step_bias
from deepbsde_tf.methods.method import Start
from deepbsde_tf.methods.policy_pricing import settled_today
from deepbsde_tf.methods.record import Record
from deepbsde_tf.methods.registry import METHODS
from deepbsde_tf.methods.result import Result
from deepbsde_tf.simulation.resolved import ResolvedTrade
from deepbsde_tf.stages import Problem


def value(problem: Problem, run: Run, start: Start | None = None) -> Record:
    """Carry out the run's plan, from the weights of `start` if there are any."""
    try:
        with working():
            scheme, result = _solve(problem, run, start)
            weights = {} if scheme is None else scheme.weights()
    except tf.errors.ResourceExhaustedError:
        raise RunError("out of memory; use fewer steps or smaller hidden layers") from None
    except tf.errors.OpError as error:
        if not run.cluster.distributed:
            raise
        raise run.cluster.failure(error) from None
    if run.cut_short and not run.plan.settings.tolerance:
        result.warnings.append(
            f"The time limit of {run.plan.time_limit:g} s cut training or sampling short."
        )
    result.warnings = [*problem.caveats(), *result.warnings]
    record = Record(
        result=result,
        problem=problem,
        plan=run.plan,
        times=problem.grid(0)[:1] if scheme is None else scheme.times,
        weights=weights,
        history=run.history,
        seconds=time.perf_counter() - run.started,
    )
    run.cache.give_back()
    return record


def _solve(problem: Problem, run: Run, start: Start | None) -> tuple[Scheme | None, Result]:
    *coarser, finest = (leg.stepped(run.plan.euler) for leg in american.schedules(problem))
    if isinstance(finest, ResolvedTrade) and (
        settled := settled_today(finest, run.plan.settings.dtype)
    ):
        greeks.add_todays_greeks(finest, run, settled)
        return None, settled
    legs = [_coarser_leg(leg, run, place, len(coarser)) for place, leg in enumerate(coarser, 1)]
    run.trace_risk = lambda scheme: greeks.trace(scheme, run)
    scheme, result = METHODS[run.plan.method].solve(finest, run, start)
    if isinstance(finest, ResolvedTrade):
        greeks.add_greeks(scheme, run, result)
        add_step_bias(scheme, run, result)
    return scheme, american.extrapolate([*legs, result]) if legs else result


def _coarser_leg(problem: Problem, run: Run, place: int, count: int) -> Result:
    """The price alone, on random numbers of its own and within its share of the time."""
    method = METHODS[run.plan.method]
    plan = dataclasses.replace(
        method.plan(problem, run.plan.settings),
        time_limit=run.plan.time_limit * place / (2 * count),
    )
    checkpoint = run.checkpoint.sibling(f"coarse{place}")
    leg = dataclasses.replace(run, plan=plan, leg=place, history={}, checkpoint=checkpoint)
    result = method.solve(problem, leg)[1]
    run.cut_short |= leg.cut_short
    return result
