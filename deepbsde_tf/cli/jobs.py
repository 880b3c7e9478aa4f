"""One job for each file, of which a bad one loses none of the others."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from deepbsde_tf.cli.flags import overridden
from deepbsde_tf.core.errors import InputError, NotSavedError, RunError
from deepbsde_tf.core.parameters import Keys
from deepbsde_tf.core.reuse import compile_cache
from deepbsde_tf.core.terminal import progress_bar, tell
from deepbsde_tf.plots.summary import summary
from deepbsde_tf.solvers.record import Record
from deepbsde_tf.solvers.registry import check_name
from deepbsde_tf.store.jobs import Job
from deepbsde_tf.store.session import Session
from deepbsde_tf.training.settings import Settings
from deepbsde_tf.training.workers import strategy_from_environment

if TYPE_CHECKING:
    from deepbsde_tf.desk.reports.result_tables import Tables


def _run_folders(files: list[Path], out: Path | None) -> list[Path | None]:
    """`out` itself for one file; for several, a subfolder named after each."""
    if out is None or len(files) == 1:
        return [out] * len(files)
    stems = [file.stem.casefold() for file in files]
    return [
        out / (file.stem if stems.count(stem) == 1 else f"{file.stem}.{place}")
        for place, (file, stem) in enumerate(zip(files, stems, strict=True), start=1)
    ]


def begin(flags: Keys) -> None:
    check_name(overridden(Settings(), flags).method)  # a bad flag is one error, not one a file
    choose_cache(flags["cache"])


def choose_cache(wanted: bool) -> None:
    if wanted:
        compile_cache.use_compile_cache()
    else:
        compile_cache.turn_off()


def run_files(
    files: list[Path],
    read: Callable[[Path], Job],
    flags: Keys,
    out: Path | None,
    tables: Tables | None = None,
) -> None:
    """Solve the problem of each file, and print its result."""
    begin(flags)
    session = Session(strategy_from_environment() if flags["distributed"] else None)
    tables = tables if session.is_chief else None
    if tables:
        tables.open()

    def job(file: Path, folder: Path | None) -> Record:
        try:
            found = read(file)
            settings = overridden(found.settings, flags)
        except InputError:
            session.withdraw()
            raise
        with progress_bar(flags["progress"] and found.verbose and session.is_chief) as bar:
            record = session.solve(
                found.problem,
                settings,
                out=folder,
                resume=flags["resume"],
                overwrite=flags["overwrite"],
                notes=found.notes,
                progress=bar,
            )
        if tables:
            tables.add_cash_flows(file, record)
        return record

    jobs = [partial(job, *pair) for pair in zip(files, _run_folders(files, out), strict=True)]
    run_jobs(files, jobs, flags["as_json"], tables, session.is_chief)


def run_jobs(
    files: list[Path],
    jobs: Sequence[Callable[[], Record]],
    as_json: bool,
    tables: Tables | None,
    reports: bool = True,
) -> None:
    """One job for each file. Whatever goes wrong with one, the others and their results survive."""
    status = 0
    for file, job in zip(files, jobs, strict=True):
        record, failure = None, ""
        try:
            record = job()
        except (InputError, RunError) as error:
            status, failure = max(status, 2 if isinstance(error, InputError) else 1), str(error)
            record = error.solution if isinstance(error, NotSavedError) else None
        if reports:
            _print_result(file, record, failure, as_json, len(files) > 1)
        if failure:
            tell("error", f"{file}: {failure}")
        if tables:
            tables.add_result(file, record, failure)
    if tables and (unwritten := tables.unwritten()):
        tell("error", unwritten)
        status = 2
    raise typer.Exit(status)


def _print_result(
    file: Path, record: Record | None, failure: str, as_json: bool, several: bool
) -> None:
    if record is None:
        if as_json and several:
            print(json.dumps({"file": str(file), "error": failure}), flush=True)
        return
    text = (
        json.dumps({"file": str(file), **record.to_dict()})
        if as_json
        else summary(str(file), record)
    )
    print(text, flush=True)
    for warning in record.result.warnings:
        tell("warning", f"{file}: {warning}" if several else warning)
