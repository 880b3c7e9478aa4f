"""The desk's subcommands. Importing this adds them to the command."""

import json
import sys
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from deepbsde_tf.cli import books
from deepbsde_tf.cli.commands import app
from deepbsde_tf.cli.flags import (
    BatchSize,
    Cache,
    Csv,
    Distributed,
    DriverInput,
    Dtype,
    Gamma,
    Greeks,
    Hidden,
    Iterations,
    Json,
    LearningRate,
    Method,
    Out,
    Overwrite,
    Paths,
    Picture,
    Progress,
    Resume,
    SavedRun,
    Seed,
    Stepping,
    Steps,
    Substeps,
    TimeLimit,
    Tolerance,
    Without,
    listed,
    overridden,
)
from deepbsde_tf.cli.jobs import begin, choose_cache, run_files, run_jobs
from deepbsde_tf.core.errors import InputError, within
from deepbsde_tf.core.parameters import key_of
from deepbsde_tf.core.terminal import progress_bar, tell
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.readers.documents.books import is_book
from deepbsde_tf.desk.readers.documents.trades import read_trade
from deepbsde_tf.desk.reports import market_plots
from deepbsde_tf.desk.reports.csv_files import EXPOSURE_COLUMNS, SCENARIO_COLUMNS, CsvFile, by_date
from deepbsde_tf.desk.reports.result_tables import Tables
from deepbsde_tf.desk.reports.risk_views import Exposure, Scenarios
from deepbsde_tf.desk.reports.tables import exposure_table, quoted_term
from deepbsde_tf.desk.reports.understood import understood
from deepbsde_tf.desk.risk import quoting, revaluation
from deepbsde_tf.desk.risk.exposure import exposure as run_exposure
from deepbsde_tf.desk.risk.scenarios import scenarios as run_scenarios
from deepbsde_tf.plots import figures
from deepbsde_tf.plots.frames import Fields
from deepbsde_tf.plots.summary import summary
from deepbsde_tf.solvers.record import Record
from deepbsde_tf.solvers.registry import make_plan
from deepbsde_tf.store.runs import load

app.command()(books.book)


@app.command()
def price(
    context: typer.Context,
    files: Annotated[list[Path], typer.Argument(help="Trade files, TOML or JSON.")],
    as_json: Json = False,
    csv: Csv = None,
    cash_flows: Annotated[
        Path | None, typer.Option(help="Write the expected payments to this table.")
    ] = None,
    out: Out = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    distributed: Distributed = False,
    method: Method = None,
    steps: Steps = None,
    substeps: Substeps = None,
    iterations: Iterations = None,
    batch_size: BatchSize = None,
    hidden: Hidden = None,
    learning_rate: LearningRate = None,
    paths: Paths = None,
    seed: Seed = None,
    dtype: Dtype = None,
    tolerance: Tolerance = None,
    time_limit: TimeLimit = None,
    stepping: Stepping = None,
    driver_input: DriverInput = None,
    without: Without = None,
    gamma: Gamma = None,
    greeks: Greeks = None,
    cache: Cache = True,
    progress: Progress = True,
) -> None:
    """Price trades."""
    run_files(files, read_trade, context.params, out, Tables(csv, cash_flows))


@app.command()
def quote(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="A trade file with a note or a script.")],
    term: Annotated[
        str,
        typer.Option(
            "--solve", help="coupon, coupon_amount, barrier or participation; or a script's term."
        ),
    ],
    target: Annotated[str, typer.Option("--price", help="In money, as 98.")],
    as_json: Json = False,
    iterations: Iterations = None,
    paths: Paths = None,
    seed: Seed = None,
    tolerance: Tolerance = None,
    greeks: Greeks = None,
    cache: Cache = True,
    progress: Progress = True,
) -> None:
    """Find the term at which a note has a given price."""
    begin(context.params)
    with within(f"{file}: "), progress_bar(progress) as bar:
        usual = quoting.TERMS.get(key_of(term))  # a note need not state what is solved for
        job = read_trade(file, unknown=usual and {key_of(term): usual.first_guess})
        assert isinstance(job.problem, ResolvedTrade)
        market, note = job.problem.market, job.problem.option
        found = quoting.quote(
            market, note, term, target, overridden(job.settings, context.params), bar
        )
    found.record.result.warnings[:0] = job.notes
    if as_json:
        print(json.dumps({"file": str(file), **found.to_dict()}))
    else:
        print(summary(str(file), found.record), quoted_term(found), sep="\n")
    for warning in found.record.result.warnings:
        tell("warning", warning)


@app.command()
def check(
    file: Annotated[Path, typer.Argument(help="A trade file, or a book.")],
    picture: Annotated[
        Path | None, typer.Option("--plot", help="Draw the market as fitted, and the redemption.")
    ] = None,
) -> None:
    """Validate a trade or a book, and print it as understood."""
    with within(f"{file}: "):
        whole_book = is_book(file)
        if whole_book and picture is not None:
            raise InputError("--plot: is for one trade; a book's report draws its market")
    if whole_book:
        books.check(file)
    with within(f"{file}: "):
        job = read_trade(file)
        job.problem.refuse_doubts()
        plan, caveats = make_plan(job.problem, job.settings), job.problem.caveats()
    for note in [*job.notes, *caveats]:
        tell("warning", note)
    print(understood(job, plan, sys.stdout.encoding or "utf-8"), end="")
    if picture is not None:
        assert isinstance(job.problem, ResolvedTrade)
        figures.save(market_plots.as_understood(job.problem, file.name), picture)


@app.command()
def revalue(
    context: typer.Context,
    run: SavedRun,
    files: Annotated[list[Path], typer.Argument(help="The trade as it stands now, or a market.")],
    as_json: Json = False,
    csv: Csv = None,
    paths: Paths = None,
    seed: Seed = None,
    tolerance: Tolerance = None,
    time_limit: TimeLimit = None,
    gamma: Gamma = None,
    greeks: Greeks = None,
    cache: Cache = True,
    progress: Progress = True,
) -> None:
    """Price a saved run's contract under new market data, or on a later day."""
    flags, record = context.params, load(run)
    terms = revaluation.contract_problem(record, "revalue").option
    begin(flags)

    def job(file: Path) -> Record:
        read = read_trade(file, terms)
        assert isinstance(read.problem, ResolvedTrade)
        stated = overridden(read.settings, flags).stated()
        settings = {name: stated[name] for name in stated.keys() & set(revaluation.OPEN_SETTINGS)}
        with progress_bar(progress) as bar:
            found = revaluation.revalue(
                record, read.problem.market, read.problem.option, settings, bar
            )
        found.result.warnings[:0] = read.notes
        return found

    run_jobs(files, [partial(job, file) for file in files], as_json, Tables(csv).open())


@app.command()
def scenarios(
    run: SavedRun,
    spot: Annotated[str, typer.Option(help="Relative shifts of all spots, as -0.1,0,0.1.")] = "0",
    volatility: Annotated[str, typer.Option(help="Shifts added to all volatilities.")] = "0",
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object a cell.")] = False,
    csv: Csv = None,
    picture: Picture = None,
    cache: Cache = True,
    progress: Progress = True,
) -> None:
    """Revalue a saved run on a grid of shifts, with the same random numbers."""
    record, table = _before_risk(run, cache, csv, SCENARIO_COLUMNS, picture)
    with progress_bar(progress) as bar:
        rows = Scenarios(map(Fields, run_scenarios(record, listed(spot), listed(volatility), bar)))
    print("\n".join(map(json.dumps, rows)) if as_json else rows)
    for warning in dict.fromkeys(warning for row in rows for warning in row.warnings):
        tell("warning", warning)
    if table:
        table.add(*rows)
    if picture:
        figures.save(rows.plot(), picture)


@app.command()
def exposure(
    run: SavedRun,
    quantile: Annotated[str, typer.Option(help="Of the potential exposure.")] = "0.975",
    hazard_rate: Annotated[str | None, typer.Option(help="Of default, a year; gives CVA.")] = None,
    recovery: Annotated[str, typer.Option(help="The share that default leaves.")] = "0.4",
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    csv: Csv = None,
    picture: Picture = None,
    cache: Cache = True,
) -> None:
    """Expected and potential exposure of a saved run on each date."""
    record, table = _before_risk(run, cache, csv, EXPOSURE_COLUMNS, picture)
    profile = Exposure(run_exposure(record, quantile, hazard_rate, recovery))
    print(json.dumps(profile.to_dict()) if as_json else exposure_table(profile))
    for warning in profile.warnings:
        tell("warning", warning)
    if table:
        table.add(*by_date(profile))
    if picture:
        figures.save(profile.plot(), picture)


def _before_risk(
    run: Path, cache: bool, csv: Path | None, columns: list[str], picture: Path | None
) -> tuple[Record, CsvFile | None]:
    """Refuse what can be refused before any work."""
    if picture:
        figures.image_format(picture)
    choose_cache(cache)
    return load(run), CsvFile(csv, columns) if csv else None
