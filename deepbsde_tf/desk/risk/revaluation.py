"""The same contract under other market data, or on a later day, from a run's weights."""

import dataclasses
import math
from typing import Any

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError, check_keys
from deepbsde_tf.core.parameters import Keys, name_key
from deepbsde_tf.core.terminal import Progress, no_progress
from deepbsde_tf.desk.contracts.contract import TermSheet
from deepbsde_tf.desk.contracts.trade import ResolvedTrade, check_kinds
from deepbsde_tf.desk.markets import Market
from deepbsde_tf.desk.schema.doubts import Doubt, doubts_in, refuse
from deepbsde_tf.desk.schema.stated import Dated
from deepbsde_tf.solvers.method import Start
from deepbsde_tf.solvers.pipeline import value
from deepbsde_tf.solvers.record import Record
from deepbsde_tf.solvers.registry import make_plan
from deepbsde_tf.training.checkpoint import Checkpoint
from deepbsde_tf.training.cluster import Cluster
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.settings import SamplingKeywords, Settings

# What a revaluation may set. The rest shapes the networks, and so is the run's.
OPEN_SETTINGS = tuple(SamplingKeywords.__annotations__)
_SLIP = 4 / 365  # years by which a date may move, as when even periods follow a shorter maturity


def contract_problem(record: Record, task: str) -> ResolvedTrade:
    if not isinstance(record.problem, ResolvedTrade):
        raise InputError(f"{task}: is for options and notes, and this run solved an equation")
    return record.problem


def revalue(
    record: Record,
    market: Market,
    option: TermSheet | None = None,
    settings: Keys | None = None,
    progress: Progress = no_progress,
    scenario_width: float | None = None,
) -> Record:
    """A new record; the given one stays as it is. A scenario brings the width that it aims at."""
    check_keys(settings or {}, OPEN_SETTINGS)
    earlier = contract_problem(record, "revalue")
    option = earlier.option if option is None else option
    check_kinds(market, option)
    market, option, notes = _on_one_day(market, option)
    problem, elapsed = carried_on(earlier, market, option)
    if scenario_width is None:  # The run's own terms were accepted when it was priced.
        doubts = [doubt for doubt in problem.doubts() if doubt not in earlier.doubts()]
        refuse([*doubts, *doubts_in(_stale_times(earlier.market, market, elapsed), market)])
    stated = Settings(
        **{"method": record.plan.method} | record.plan.settings.stated() | (settings or {})
    )
    start = start_from(record, elapsed)
    if start and scenario_width is not None:
        start = start._replace(width=scenario_width, is_scenario=True)
    found = from_run(record, problem, stated, start, progress)
    found.result.warnings[:0] = notes
    return found


def from_run(
    record: Record,
    problem: ResolvedTrade,
    settings: Settings,
    start: Start | None,
    progress: Progress = no_progress,
) -> Record:
    """Price `problem` as it stands, from a `start`, on time steps as short as the run's."""
    earlier, plan = contract_problem(record, "revalue"), make_plan(problem, settings)
    model_steps, usual = plan.model_steps, record.method.default_model_steps(earlier)
    is_scenario = start is not None and start.is_scenario
    # Scenarios share their paths, though the default steps may depend on the market's numbers.
    paired = is_scenario and record.plan.model_steps == usual
    if (record.plan.model_steps > usual or paired) and not settings.substeps:
        model_steps = math.ceil(
            record.plan.model_steps * problem.maturity / earlier.maturity - 1e-6
        )
    plan = dataclasses.replace(plan, hidden=record.plan.hidden, model_steps=model_steps)
    # A scenario does not check the bias, and an earlier release may have taken other steps.
    same_steps = plan.model_steps == record.plan.model_steps
    unchecked = is_scenario and not same_steps
    if start and (unchecked or settings.substeps != record.plan.settings.substeps):
        start = start._replace(bias=None)
    return value(problem, Run(plan, Cluster(), Checkpoint(None), progress), start)


def start_from(record: Record, elapsed: float = 0.0) -> Start | None:
    """What a run hands on, `elapsed` years later; None if it has no interval to keep up with."""
    result, (low, high) = record.result, record.result.interval
    if record.is_settled or low is None or high is None:
        return None
    bias = None if result.step_bias is None else (result.step_bias, result.step_bias_std_error or 0)
    return Start(record.weights, record.times - elapsed, high - low, abs(result.price), bias)


def _on_one_day(market: Market, option: TermSheet) -> tuple[Market, TermSheet, list[str]]:
    """Both as of the later of their valuation dates, with a note if one was moved."""
    if not isinstance(market, Dated) or not isinstance(option, Dated):
        return market, option, []
    days = market.valuation_date, option.valuation_date
    if days[0] is None or days[1] is None or days[0] == days[1]:
        return market, option, []
    if days[0] < days[1]:
        note = f"The market was moved from {days[0]} to the contract's valuation date, {days[1]}."
        return market.replace(valuation_date=days[1]), option, [note]
    note = f"The contract was moved from {days[1]} to the market's valuation date, {days[0]}."
    return market, option.replace(valuation_date=days[0]), [note]


def _stale_times(earlier: Market, market: Market, elapsed: float) -> list[str]:
    times = market.dividend_times()
    if not (elapsed and len(times) and np.array_equal(times, earlier.dividend_times())):
        return []
    cause = (
        f"{elapsed:.3g} years have passed, but they lie as far ahead as in the run; give them "
        "dates "
        "and the market a valuation_date, or count their times from the new day"
    )
    return [Doubt("dividends", cause, is_confirmable=True)]


def carried_on(
    earlier: ResolvedTrade, market: Market, option: TermSheet
) -> tuple[ResolvedTrade, float]:
    """The new problem and the years since the old, or the first difference as an error."""
    _same("model", type(market).__name__, type(earlier.market).__name__)
    _same("assets", np.size(market.x0), earlier.size)
    names = [market.asset_names(), earlier.market.asset_names()]
    if names[0] is not None and names[1] is not None:
        _same("names", *([name_key(name) for name in each or ()] for each in names))
    _same("contract", type(option).__name__, type(earlier.option).__name__)
    left, before_left = option.years_left(market), earlier.option.years_left(earlier.market)
    elapsed = before_left - left
    if elapsed < -1e-9:
        _same("maturity", left, before_left)
    elapsed = elapsed if elapsed > 1e-9 else 0.0
    spots = earlier.x0[: earlier.assets]
    problem = ResolvedTrade(
        market, option.aligned(market).carried_on(earlier.option, spots, elapsed)
    )
    before = earlier.option.carried_on(earlier.option, spots, 0.0).lasting_terms()
    now = problem.option.lasting_terms()
    for name in sorted(before, key=lambda name: name != "payoff"):
        _same(name, now.get(name), before[name])
    ended = problem.contract.has_ended or earlier.contract.has_ended  # and so has no dates left
    for name in () if ended else option.dates_to_compare:
        dates = (np.asarray(getattr(each.contract, name), float) for each in (problem, earlier))
        _same_dates(name.replace("_", " "), next(dates), next(dates) - elapsed)
    return problem, elapsed


def _same(name: str, now: Any, before: Any) -> None:
    if now != before:
        raise InputError(
            f"{name}: is {now!r:.80} here, and was {before!r:.80} in the run; revalue takes the "
            "same contract and model, so use price for another"
        )


def _same_dates(name: str, now: Array, before: Array) -> None:
    """Every date that is not about today must be in both schedules."""
    for dates, others, where in ((now, before, "is new"), (before, now, "of the run is missing")):
        ahead = dates[dates > _SLIP]
        padded = np.concatenate([[-np.inf], np.sort(others), [np.inf]])
        place = np.searchsorted(padded, ahead)
        strays = ahead[np.minimum(padded[place] - ahead, ahead - padded[place - 1]) > _SLIP]
        if len(strays):
            raise InputError(
                f"{name}: the one at {strays[0]:.4g} years {where}; revalue takes the same "
                "contract, so list its dates, or use price for another"
            )
