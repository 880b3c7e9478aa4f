"""One trade's work, which needs nothing but what it is sent, and so can run anywhere."""

from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from deepbsde_tf._version import __version__, source_digest
from deepbsde_tf.core.errors import InputError, RunError
from deepbsde_tf.core.parameters import Plain
from deepbsde_tf.core.reuse.compile_cache import use_compile_cache
from deepbsde_tf.core.timeline import SAME_TIME
from deepbsde_tf.desk.contracts.fixings import Closes
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.markets import Market
from deepbsde_tf.desk.risk import scenarios
from deepbsde_tf.desk.risk.cash_flows import cash_flows
from deepbsde_tf.desk.risk.explain import Between, explained
from deepbsde_tf.desk.risk.paid import cash_since
from deepbsde_tf.desk.risk.repricing import repricing
from deepbsde_tf.desk.risk.revaluation import (
    OPEN_SETTINGS,
    carried_on,
    contract_problem,
    from_run,
    start_from,
)
from deepbsde_tf.desk.schema.stated import Dated
from deepbsde_tf.solvers.record import Record
from deepbsde_tf.solvers.registry import make_plan
from deepbsde_tf.store.session import Session
from deepbsde_tf.training.settings import Settings

NEAR_DAYS, _NEAR_MOVE = 7, 0.05
_CASH_FLOW_EFFORT = 0.05  # a month's sum needs fewer paths than one trade's table
_DAY_WORK = 4e6  # of one day of a history; see `path_cost`


class Since(NamedTuple):
    """The time since the book's last day."""

    today: date
    years: float
    splits: dict[str, float]  # The shares that one has become, for each asset that has split.


@dataclass(frozen=True)
class Task:
    problem: ResolvedTrade
    settings: Settings
    finished: Record | None  # today's, if only something beside its price is missing
    earlier: Record | None  # of the last day that has one
    since: Since | None = None  # if its profit is to be explained
    # By the key under which their cells are wanted. The first of each is the market as it is.
    scenarios: dict[str, list[Market]] = field(default_factory=dict)
    days: list[Market] = field(default_factory=list)  # of a history, after the market as it is
    with_cash_flows: bool = False
    assets: list[str] = field(default_factory=list)  # Their names in the book.
    keeps_code: bool = False  # in the compile cache of wherever it runs
    release: str = field(default_factory=lambda: _release())  # of the code that asks


class Done(NamedTuple):
    record: Record
    extras: Plain  # `events`, and whatever else the task asks for


def _release() -> str:
    return f"{__version__} (source {source_digest()[:12]})"


def carry_out(task: Task) -> Done:
    if task.release != _release():
        raise RunError(
            f"a worker has deepbsde_tf {_release()}, and this is {task.release}; install the same"
        )
    if task.keeps_code:
        use_compile_cache()
    record = task.finished or _priced(task)
    extras: Plain = {"events": _events(record)}
    if task.finished is None:
        extras["error_parts"] = record.result.plain_error_parts()
    if task.since and task.earlier:
        extras["profit"] = _profit(task, task.earlier, record, task.since)
    for key, markets in task.scenarios.items():
        extras[key] = scenarios.on_markets(record, markets)[1:]
    if task.days:
        with repricing(record, _DAY_WORK, observes_today=True) as price:
            base = price(task.days[0])
            extras["var"] = [(price(market) - base).tolist() for market in task.days[1:]]
    if task.with_cash_flows:
        try:
            extras["cash_flows"] = cash_flows(record, _CASH_FLOW_EFFORT)
        except InputError:  # this method gives none, and the totals say so
            extras["cash_flows"] = None
    return Done(record, extras)


def _profit(task: Task, earlier: Record, record: Record, since: Since) -> Plain:
    """Return an earlier unit's cash and causes, and the units that it has become."""
    before, now, notes, cash = contract_problem(earlier, "book"), task.problem, list[str](), 0.0
    splits = np.array([since.splits.get(name, 1.0) for name in task.assets])
    # After a split, a listed option has a smaller strike, and there are as many more of it.
    strikes = [getattr(getattr(t.option, "payoff", None), "strike", 0) for t in (before, now)]
    units = float(splits[0]) if strikes[1] and np.isclose(strikes[0], splits[0] * strikes[1]) else 1
    if before.asset_labels == now.asset_labels:
        past = (getattr(now.option, name, None) for name in ("fixings", "splits"))
        closes = Closes(next(past), next(past), now.market, {})
        cash = cash_since(earlier, since.years, now, closes, notes, splits)
    causes = explained(earlier, record, Between(since.today, since.years, cash, splits, units))
    return {"cash": cash, "causes": causes, "units": units, "notes": notes}


def _priced(task: Task) -> Record:
    """The last day's run gives weights and steps. The terms and their state are today's alone."""
    problem, settings, earlier, notes = task.problem, task.settings, task.earlier, []
    if earlier is not None and not earlier.is_settled and _trains_alike(task, earlier):
        try:
            _, elapsed = carried_on(
                contract_problem(earlier, "book"), problem.market, problem.option
            )
        except InputError as error:
            cause = str(error).partition("; revalue takes")[0]
            notes.append(f"It is priced as stated, without the last day's run ({cause}).")
        else:
            start = start_from(earlier, elapsed)
            return from_run(earlier, problem, settings, start and start._replace(bias=None))
    return Session().solve(problem, settings, notes=notes)


def _trains_alike(task: Task, earlier: Record) -> bool:
    now, before = (
        {name: value for name, value in plan.settings if name not in OPEN_SETTINGS}
        | {"method": plan.method}
        for plan in (make_plan(task.problem, task.settings), earlier.plan)
    )
    return now == before


def _events(record: Record) -> Plain:
    """What a desk should look at: the end, a date that is near, a barrier that is near."""
    problem, result = contract_problem(record, "book"), record.result
    if record.is_settled or result.expected_life == 0 or problem.contract.has_ended:
        return {"ended": True}
    events: Plain = {}
    time = float(problem.key_dates[problem.key_dates > SAME_TIME][0])
    days, day = round(365 * time), None
    if isinstance(problem.option, Dated) and (today := problem.option.valuation_date):
        known = problem.option.days_by_time().items()
        day = next((d for t, d in known if abs(t - time) <= SAME_TIME), today + timedelta(days))
        days = (day - today).days
    if days <= NEAR_DAYS:
        events["near_observation"] = {"days": days, "date": day and day.isoformat()}
    move = problem.move_to_barrier(record.plan.settings.dtype)
    if move is not None and move <= _NEAR_MOVE:
        events["near_barrier"] = {"move": move}
    return events
