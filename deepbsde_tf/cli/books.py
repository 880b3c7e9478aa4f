"""The command `book`."""

import contextlib
import json
import re
import tomllib
from pathlib import Path
from typing import Annotated

import typer

from deepbsde_tf.cli import flags
from deepbsde_tf.cli.jobs import begin
from deepbsde_tf.core.errors import InputError, within
from deepbsde_tf.core.executors import on_dask
from deepbsde_tf.core.terminal import progress_bar, tell
from deepbsde_tf.desk.book.pricing import Request, check_book, price_book
from deepbsde_tf.desk.readers.documents.books import read_book
from deepbsde_tf.desk.reports import book_page
from deepbsde_tf.desk.reports.book_views import (
    BOOK_COLUMNS,
    PricedBook,
    as_understood,
    table_rows,
    write_report,
)
from deepbsde_tf.desk.reports.book_words import incompleteness
from deepbsde_tf.desk.reports.csv_files import CsvFile
from deepbsde_tf.desk.risk.scenarios import pairs_of
from deepbsde_tf.desk.schema.doubts import notes_in


def book(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="A market, and its trades.")],
    out: Annotated[
        Path | None, typer.Option(help="Folder that keeps each day's runs, and goes on from them.")
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print a JSON object for each trade, then the total.")
    ] = False,
    csv: flags.Csv = None,
    report: Annotated[Path | None, typer.Option(help="Write this HTML page too.")] = None,
    spot: Annotated[
        str | None, typer.Option(help="Scenarios: shifts of all spots, as -0.1,0.1.")
    ] = None,
    volatility: Annotated[
        str | None, typer.Option(help="Shifts added to all volatilities.")
    ] = None,
    stress: Annotated[
        str | None, typer.Option(help="A table of named scenarios: its path, or its layout.")
    ] = None,
    var: Annotated[
        str | None, typer.Option(help="A price history for value at risk, likewise.")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(help="The address of a Dask scheduler.")] = None,
    iterations: flags.Iterations = None,
    paths: flags.Paths = None,
    seed: flags.Seed = None,
    dtype: flags.Dtype = None,
    tolerance: flags.Tolerance = None,
    time_limit: flags.TimeLimit = None,
    greeks: flags.Greeks = None,
    cache: flags.Cache = True,
    progress: flags.Progress = True,
) -> None:
    """Price a book of trades, with totals."""
    begin(context.params)
    shifts = [flags.listed(each or "0") for each in (spot, volatility)]
    pairs = pairs_of(*shifts) if spot or volatility else []
    if report:
        book_page.check_free(report)
    table = CsvFile(csv, BOOK_COLUMNS) if csv else None
    with contextlib.ExitStack() as stack:
        workers = None if scheduler is None else stack.enter_context(on_dask(scheduler))
        with within(f"{file}: "):
            stated = read_book(file)
            stated.settings = flags.overridden(stated.settings, context.params)
        bar = stack.enter_context(progress_bar(progress))
        tables = _table("stress", stress), _table("var", var)
        request = Request(out, pairs, report is not None, workers, bar, _tell_failure, *tables)
        priced = price_book(stated, request)
    _print(priced, as_json)
    written = _write(priced, table, report, file.stem)
    errors = [row["error"] for row in priced.to_dict().get("stress", ()) if "error" in row]
    errors += [f"{error}; the day was not saved in full" for error in priced.not_saved[:1]]
    for error in errors:
        tell("error", error)
    raise typer.Exit(0 if priced.complete and written and not errors else 2)


def _table(key: str, text: str | None) -> object:
    """Read a flag that is a path, or a layout as a refusal prints it."""
    layout = re.fullmatch(rf"\s*(?:{key}\s*=\s*)?(\{{.*)", text or "", re.DOTALL)
    try:
        return tomllib.loads(f"layout = {layout[1]}")["layout"] if layout else text
    except (ValueError, RecursionError) as error:
        raise InputError(f'--{key}: is no layout such as {{ table = "x.csv" }}: {error}') from None


def check(file: Path) -> None:
    with within(f"{file}: "):
        stated = read_book(file)
        lines = check_book(stated)
    for warning in [*stated.notes, *notes_in(stated.market.caveats())]:
        tell("warning", warning)
    print(as_understood(lines))
    for line in lines:
        for warning in line["warnings"]:
            tell("warning", f"{line['id']}: {warning}")
        if "error" in line:
            _tell_failure(line["id"], line["error"])
    raise typer.Exit(2 if any("error" in line for line in lines) else 0)


def _tell_failure(trade: str, error: str) -> None:
    tell("error", f"{trade}: {error}")


def _print(priced: PricedBook, as_json: bool) -> None:
    print(
        "\n".join(map(json.dumps, [*priced.lines, priced.to_dict()])) if as_json else priced,
        flush=True,
    )
    for warning in priced.warnings:
        tell("warning", warning)
    for line in priced.lines:
        for warning in line.get("warnings", ()):
            tell("warning", f"{line.id}: {warning}")
    if not priced.complete:
        tell("error", incompleteness(priced.to_dict()))


def _write(priced: PricedBook, table: CsvFile | None, report: Path | None, title: str) -> bool:
    """Whether both were written. One that cannot be does not cost the other."""
    errors = []
    try:
        if table:
            table.add(*table_rows(priced))
    except InputError as error:
        errors.append(f"{error}{table.rescue() if table else ''}")
    try:
        if report:
            write_report(priced, report, title)
    except InputError as error:
        errors.append(str(error))
    for message in errors:
        tell("error", message)
    return not errors
