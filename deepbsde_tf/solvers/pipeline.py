"""The way from a resolved problem to a record.

The method trains, and estimates on fresh paths. If it diverges, a safer plan follows. A kind of
problem that needs more, as early exercise or a trade's Greeks do, registers a `Pipeline` of its
own.
"""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Iterator
from typing import Generic, NamedTuple

from deepbsde_tf.core.backend import Array, tf, working
from deepbsde_tf.core.errors import InputError, RunError
from deepbsde_tf.core.problem import P, Problem
from deepbsde_tf.equations.discretised import ResolvedEquation
from deepbsde_tf.equations.domain import ResolvedSde
from deepbsde_tf.solvers.method import Start
from deepbsde_tf.solvers.record import Record
from deepbsde_tf.solvers.registry import METHODS, fallback, make_plan, other_method
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.solvers.small_steps import is_unstable, stable_steps
from deepbsde_tf.solvers.tolerance import excess, with_more_effort
from deepbsde_tf.solvers.true_errors import add_true_errors
from deepbsde_tf.training.plan import Plan
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.scheme import Scheme

_MOST_EFFORT = 3  # Further tries to meet a tolerance.
_LAST_TRY = 0.3  # The share of the time limit after which none begins.
_GAIN = 0.85  # A try that leaves more than this share of the error is the last.


class Solved(NamedTuple):
    """What a pipeline has found."""

    result: Result
    plan: Plan  # With the substeps that were taken in the end.
    times: Array  # Today alone, if nothing was left to simulate.
    scheme: Scheme | None = None


class Pipeline(Generic[P]):
    """The steps around a method."""

    def solve(self, problem: P, run: Run, start: Start | None) -> Solved:
        """Carry out the run's plan once."""
        scheme, result = METHODS[run.plan.method].solve(problem.stepped(run.plan.euler), run, start)
        return Solved(result, run.plan, scheme.times, scheme)

    def fallback(self, problem: P, plan: Plan) -> tuple[Plan, str] | None:
        """Return a plan to try after this one has failed, with a note for the result; or None."""
        return fallback(problem, plan)

    def cause_of_failure(self, problem: P, run: Run) -> str | None:
        """Say why a run failed, or return None. An equation may be too stiff for its steps."""
        dtype, explicit = run.plan.settings.dtype, METHODS[run.plan.method].steps_the_driver
        if not is_unstable(problem, dtype, run.plan.steps, explicit):
            return None
        return (
            f"the run diverged, as {run.plan.steps} steps are too long for this stiff equation; "
            f"state steps={stable_steps(problem, dtype, explicit)} or more. An exact_step cures a "
            "stiff drift, and the method residual a stiff driver"
        )


@functools.singledispatch
def pipeline_for(problem: Problem) -> Pipeline:
    """Return the pipeline of a kind of problem."""
    return Pipeline()


def value(problem: Problem, run: Run, start: Start | None = None) -> Record:
    """Carry out the run's plan, from the weights of `start` if there are any."""
    with _in_tensorflow(run) if run.plan.trains else contextlib.nullcontext():
        problem.check_own_code(run.plan.settings.dtype)
        run, solved = _solve_or_fall_back(problem, run, start)
        if run.plan.settings.tolerance and not METHODS[run.plan.method].takes_tolerance:
            run, solved = _to_tolerance(problem, run, solved)
        result, plan, times, scheme = solved
        if isinstance(problem, ResolvedSde):
            result.y0 = result.price if result.y0 is None else result.y0
        if isinstance(problem, ResolvedEquation) and scheme is not None:
            add_true_errors(problem, scheme, run, result)
    if isinstance(problem, ResolvedEquation):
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


def _solve_or_fall_back(problem: Problem, run: Run, start: Start | None) -> tuple[Run, Solved]:
    """Solve. If that fails, retry once with the fallback plan. Return the run that succeeded."""
    try:
        return run, _solve(problem, run, start)
    except RunError as error:
        second_try = pipeline_for(problem).fallback(problem, run.plan)
        if second_try is None:
            if cause := pipeline_for(problem).cause_of_failure(problem, run):
                raise RunError(cause) from None
            raise RunError(f"{error}{other_method(problem, run.plan)}") from None
    plan, note = second_try
    checkpoint = run.checkpoint.sibling(plan.method)
    run = dataclasses.replace(run, plan=plan, history={}, checkpoint=checkpoint)
    try:
        solved = _solve(problem, run, start)
    except RunError as error:
        raise RunError(pipeline_for(problem).cause_of_failure(problem, run) or error) from None
    solved.result.warnings.insert(0, note)
    return run, solved


def _to_tolerance(problem: Problem, run: Run, solved: Solved) -> tuple[Run, Solved]:
    """Solve again with more effort, for as long as the error is too large and still falls."""
    stated, ratio = run.plan.settings, excess(solved.result, run.plan.settings)
    while ratio > 1 and run.effort < _MOST_EFFORT and run.elapsed() < run.deadline(_LAST_TRY):
        settings = with_more_effort(run.plan, stated, solved.result)
        harder = dataclasses.replace(
            run,
            history={},
            effort=run.effort + 1,
            checkpoint=run.checkpoint.sibling(f"effort{run.effort + 1}"),
        )
        try:
            chosen = settings.replace(method=stated.method or run.plan.method)
            harder.plan = make_plan(problem, chosen, run.cluster.distributed)
            found = _solve(problem, harder, None)
        except (InputError, RunError):  # That much is beyond a limit, or diverges.
            break
        last, now = ratio, excess(found.result, stated)
        if now < last:
            plan = dataclasses.replace(found.plan, settings=stated)
            run, solved, ratio = harder, found._replace(plan=plan), now
        if now > _GAIN * last:
            break
    solved.result.tolerance_reached = ratio <= 1
    if ratio > 1:
        solved.result.warnings.append(
            f"The tolerance of {stated.tolerance:g} was not reached: the interval is "
            f"{ratio:.2g} times as wide."
        )
    return run, solved


def _solve(problem: Problem, run: Run, start: Start | None) -> Solved:
    problem = METHODS[run.plan.method].restated(problem, run.plan.settings.dtype)
    return pipeline_for(problem).solve(problem, run, start)
