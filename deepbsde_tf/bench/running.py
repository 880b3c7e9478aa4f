"""Carrying out a study's runs, here or on an executor, and saving each as it ends."""

import contextlib
import dataclasses
from functools import partial
from pathlib import Path
from typing import NamedTuple

from deepbsde_tf.bench.design import Cell, afresh
from deepbsde_tf.core.atomic import check_writable
from deepbsde_tf.core.backend import working
from deepbsde_tf.core.errors import InputError, NotSavedError
from deepbsde_tf.core.executors import Workers, outcomes
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.core.terminal import Progress, no_progress
from deepbsde_tf.equations.domain import ResolvedSde
from deepbsde_tf.solvers.record import Record
from deepbsde_tf.store.runs import RunFolder
from deepbsde_tf.store.session import Session
from deepbsde_tf.training.plan import Plan
from deepbsde_tf.training.settings import Settings


class Task(NamedTuple):
    problem: Problem
    settings: Settings
    folder: Path | None
    overwrite: bool


def carry_out(task: Task, progress: Progress = no_progress) -> Record | InputError:
    """Make one run. A refusal is returned, so that it is not taken for a run that diverged."""
    resume = task.folder is not None and not task.overwrite
    try:
        return Session().solve(
            task.problem,
            afresh(task.settings),
            out=task.folder,
            resume=resume,
            overwrite=task.overwrite,
            progress=progress,
        )
    except NotSavedError as error:
        record: Record = error.solution
        record.result.warnings.append(f"{error}.")
        return record
    except InputError as error:
        return error


def run_all(
    problem: Problem,
    cells: list[Cell],
    out: Path | None,
    overwrite: bool,
    workers: Workers | None,
    progress: Progress,
) -> list[list[Record | str]]:
    """Return each run's record, or why it has none: [cell][seed]."""
    found: dict[tuple[int, int], Record | str] = {}
    tasks: dict[tuple[int, int], Task] = {}
    if isinstance(problem, ResolvedSde):
        with working():
            problem.check_own_code(cells[0].plans[0].settings.dtype)
    if out is not None:
        check_writable(out / "study")
    # A slip in a user's scheme or network shows as its run begins, so those runs come first.
    for place, cell in sorted(enumerate(cells), key=lambda c: not c[1].plans[0].architecture.own):
        for k, plan in enumerate(cell.plans):
            folder = None if out is None else cell.folder(out.resolve(), plan)
            if folder is not None and not overwrite and (saved := _saved(problem, plan, folder)):
                found[place, k] = saved
            else:
                tasks[place, k] = Task(_to_send(problem, workers), plan.settings, folder, overwrite)
    resumed, total = len(found), len(found) + len(tasks)

    def within_run(activity: str, done: int, count: int) -> None:
        progress(f"run {len(found) + 1} of {total}", done, count)

    function = carry_out if workers else partial(carry_out, progress=within_run)
    for key, outcome in outcomes(function, tasks.items(), workers):
        if isinstance(outcome, InputError) and (out is not None or len(found) == resumed):
            raise outcome
        found[key] = str(outcome) if isinstance(outcome, InputError) else outcome
        progress(f"{len(found)} of {total} runs", len(found), total)
    return [[found[place, k] for k in range(len(cell.plans))] for place, cell in enumerate(cells)]


def _saved(problem: Problem, plan: Plan, folder: Path) -> Record | None:
    """Return the run in the folder if it has finished. One of another request is refused."""
    if not folder.exists():
        return None
    try:
        with contextlib.closing(RunFolder(folder, problem, plan)) as run:
            return run.open(resume=True, overwrite=False, write=False)
    except InputError as error:
        cause = str(error).removeprefix("resume: ")
        raise InputError(f"out: {cause}; choose another folder, or overwrite this one") from None


def _to_send(problem: Problem, workers: Workers | None) -> Problem:
    """Leave out what has been traced here, which each worker finds out for itself."""
    if workers is None or not isinstance(problem, ResolvedSde):
        return problem
    return dataclasses.replace(problem, _known={})
