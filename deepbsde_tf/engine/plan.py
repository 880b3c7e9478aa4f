"""From settings to a plan: defaults chosen by size alone, and refusals before any allocation."""

from dataclasses import dataclass

import numpy as np
import psutil

from deepbsde_tf.engine.settings import Method, Settings
from deepbsde_tf.equations.problem import Problem
from deepbsde_tf.errors import InputError
from deepbsde_tf.limits import MAX_STEPS
from deepbsde_tf.options.problem import OptionProblem

AMERICAN_PERIODS = (20, 40)
_TIME_LIMIT_WITH_TOLERANCE = 600.0
_CHUNK_NUMBERS = 2**25


@dataclass(frozen=True)
class Plan:
    """Settings with their defaults filled in. `paths` stays None where a pilot run decides."""

    settings: Settings
    method: Method
    steps: int
    iterations: int
    batch_size: int
    hidden: tuple[int, ...]
    learning_rate: tuple[float, ...]
    time_limit: float
    euler: bool
    log_inputs: bool = False  # of the paper's networks; a saved run may lack the key


def make_plan(problem: Problem, settings: Settings) -> Plan:
    """Fill in the defaults, or raise `InputError` if the method cannot do what is asked."""
    option = problem if isinstance(problem, OptionProblem) else None
    method = settings.method or ("bracket" if problem.linear else "backward")
    _check_method(problem, method, settings)
    papers = method in ("backward", "forward")
    size = len(problem.x0)
    if option is None:
        steps = 40
    else:
        steps = option.market.default_steps(option.maturity)
        if papers:
            steps = max(steps, 100)
        elif option.option.exercise == "american":
            steps = max(steps, AMERICAN_PERIODS[-1])
    steps = len(problem.grid(settings.steps or steps)) - 1
    if steps > MAX_STEPS:
        raise InputError(f"steps: the trade needs {steps}, above the limit of {MAX_STEPS}")
    if papers:
        iterations, batch_size, hidden = 2000, 256, (size + 10,) * 2
        rate = 0.02 * min(1.0, 30 / (settings.hidden or hidden)[0]) ** 1.25  # wide is noisier
    else:
        many, rate = steps > 24, 0.02
        iterations, batch_size, hidden = 1500, 256 if many else 512, (24 if many else 32,) * 2
        if option is not None and len(option.dates) == 1 and option.option.exercise != "american":
            iterations = 600
    plan = Plan(
        settings=settings,
        method=method,
        steps=steps,
        iterations=iterations if settings.iterations is None else settings.iterations,
        batch_size=settings.batch_size or batch_size,
        hidden=settings.hidden or hidden,
        learning_rate=settings.learning_rate or (rate,),
        time_limit=settings.time_limit
        or (_TIME_LIMIT_WITH_TOLERANCE if settings.tolerance else np.inf),
        euler=settings.stepping == "euler" if settings.stepping else papers,
        log_inputs=papers and option is not None and option.log_linear,
    )
    _check_memory(plan, size)
    return plan


def _check_method(problem: Problem, method: Method, settings: Settings) -> None:
    option = problem.option if isinstance(problem, OptionProblem) else None
    if method in ("bracket", "lsm") and not problem.linear:
        subject = "a general equation" if option is None else "a market with a borrowing_rate"
        raise InputError(f"method: {method} needs linear pricing; for {subject} use backward")
    if settings.tolerance and method != "bracket":
        raise InputError(f"tolerance: only bracket has an interval to narrow, not {method}")
    if settings.gamma and method not in ("bracket", "lsm"):
        raise InputError(f"gamma: needs method bracket or lsm, not {method}")
    if option is None:
        if settings.stepping == "exact":
            raise InputError("stepping: a general equation has Euler steps only")
        return
    american = option.exercise == "american"
    if method == "forward" and (american or len(option.dates) > 1):
        raise InputError(
            "method: forward cannot price early exercise: it runs Y forward from today, so it "
            "never knows the value of waiting; use bracket or backward"
        )
    if american and method == "backward":
        raise InputError(
            "method: backward's upward bias would spoil the extrapolation to american exercise; "
            "use bracket, or give exercise a number of periods"
        )
    if american and settings.tolerance:
        raise InputError("tolerance: an american price is an estimate with no interval to narrow")


def training_chunk(plan: Plan, size: int) -> int:
    """The most paths that one compiled training step takes at once.

    Chunks only bound the memory: a variance loss needs an extra pass over them, and cache-sized
    ones measured slower than one large product.
    """
    return max(_CHUNK_NUMBERS // (max(plan.steps, 1) * max(size, *plan.hidden)), 64)


def _check_memory(plan: Plan, size: int) -> None:
    widths = np.array([size, *plan.hidden, size], dtype=float)
    weights = 8 * widths[:-1] @ widths[1:]  # with gradients, Adam's moments and copies
    activations = 10 * widths.sum() * min(plan.batch_size, training_chunk(plan, size))
    needed = np.dtype(plan.settings.dtype).itemsize * plan.steps * (weights + activations)
    available = psutil.virtual_memory().total
    if needed > 0.8 * available:
        raise InputError(
            f"steps: {plan.steps} steps of {size} states with hidden layers {list(plan.hidden)} "
            f"need about {needed / 2**30:.0f} GB, and this machine has {available / 2**30:.0f}; "
            "use fewer steps or smaller hidden layers"
        )
