"""The `deepbsde` command: parse, call the library, print."""

import io
import json
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from deepbsde_tf import _backend
from deepbsde_tf._version import __version__
from deepbsde_tf.engine.settings import Settings
from deepbsde_tf.engine.workers import strategy_from_environment
from deepbsde_tf.errors import InputError, RunError, within
from deepbsde_tf.inputs.equation_files import read_equation
from deepbsde_tf.inputs.trades import Job, read_trade
from deepbsde_tf.methods.record import Record
from deepbsde_tf.methods.registry import check_name, make_plan
from deepbsde_tf.outputs import figures, plots
from deepbsde_tf.outputs.csv_files import (
    BOOK_COLUMNS,
    EXPOSURE_COLUMNS,
    SCENARIO_COLUMNS,
    CsvFile,
    book_row,
    by_date,
)
from deepbsde_tf.outputs.export import export as write_model
from deepbsde_tf.outputs.report import exposure_table, summary
from deepbsde_tf.outputs.risk_views import Exposure, Fields, Scenarios
from deepbsde_tf.outputs.terminal import progress_bar, tell
from deepbsde_tf.outputs.understood import understood
from deepbsde_tf.reuse.compile_cache import use_compile_cache
from deepbsde_tf.risk import revaluation
from deepbsde_tf.risk.exposure import exposure as run_exposure
from deepbsde_tf.risk.scenarios import scenarios as run_scenarios
from deepbsde_tf.session import Session
from deepbsde_tf.simulation.resolved import ResolvedTrade
from deepbsde_tf.store.runs import load

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _setting(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Solver (each overrides the file)")


Method = Annotated[str | None, _setting("bracket, backward, forward or lsm.")]
Steps = Annotated[int | None, _setting("Time steps; exercise dates are always among them.")]
Iterations = Annotated[int | None, _setting("Training iterations.")]
BatchSize = Annotated[int | None, _setting("Paths in each training iteration.")]
Hidden = Annotated[str | None, _setting("Widths of the hidden layers, as 32,32.")]
LearningRate = Annotated[float | None, _setting("The peak learning rate.")]
Paths = Annotated[int | None, _setting("Fresh paths to price on.")]
Seed = Annotated[int | None, _setting("The same seed gives the same result.")]
Dtype = Annotated[str | None, _setting("float32 or float64.")]
Tolerance = Annotated[float | None, _setting("Relative width of the interval to reach.")]
TimeLimit = Annotated[float | None, _setting("Seconds after which to report what there is.")]
Stepping = Annotated[str | None, _setting("euler, or exact where the model can.")]
DriverInput = Annotated[str | None, _setting("The Y that backward feeds f: hedged or paper.")]
Gamma = Annotated[bool | None, _setting("Estimate the gamma matrix too.")]
Greeks = Annotated[str | None, _setting("all, none, or a list such as delta,vega,theta.")]
Substeps = Annotated[int | None, _setting("Small steps of the model in each time step.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object for each file.")]
Out = Annotated[Path | None, typer.Option(help="Folder in which to checkpoint and save the run.")]
Resume = Annotated[bool, typer.Option("--resume", help="Go on with the run in --out.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier output.")]
Distributed = Annotated[bool, typer.Option("--distributed", help="Use the workers of TF_CONFIG.")]
Csv = Annotated[Path | None, typer.Option(help="Write the results to this table too.")]
Picture = Annotated[Path | None, typer.Option("--plot", help="Draw them into this image file.")]
Cache = Annotated[bool, typer.Option(help="Keep compiled code between runs.")]
Progress = Annotated[bool, typer.Option(help="Show a bar, if there is a terminal.")]
SavedRun = Annotated[Path, typer.Argument(help="A folder written by --out.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_print_version)] = False,
) -> None:
    """Price high-dimensional early-exercise options and solve BSDEs."""


@app.command()
def price(
    context: typer.Context,
    files: Annotated[list[Path], typer.Argument(help="Trade files, TOML or JSON.")],
    as_json: Json = False,
    csv: Csv = None,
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
    gamma: Gamma = None,
    greeks: Greeks = None,
    cache: Cache = True,
    progress: Progress = True,
) -> None:
    """Price trades."""
    _run_files(files, read_trade, context.params, out, csv)


@app.command()
def solve(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="An equation file, in DeepBSDE's JSON layout.")],
    as_json: Json = False,
    out: Out = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    distributed: Distributed = False,
    method: Annotated[str | None, _setting("forward (the default) or backward.")] = None,
    steps: Steps = None,
    iterations: Iterations = None,
    batch_size: BatchSize = None,
    hidden: Hidden = None,
    learning_rate: LearningRate = None,
    paths: Paths = None,
    seed: Seed = None,
    dtype: Dtype = None,
    time_limit: TimeLimit = None,
    stepping: Stepping = None,
    network: Annotated[str | None, _setting("guided (the default) or paper.")] = None,
    driver_input: DriverInput = None,
    cache: Cache = True,
    progress: Progress = True,
) -> None:
    """Solve a nonlinear equation."""
    _run_files([file], read_equation, context.params, out, None)


@app.command()
def check(file: Annotated[Path, typer.Argument(help="A trade file.")]) -> None:
    """Validate a trade, and print it as understood."""
    with within(f"{file}: "):
        job = read_trade(file)
        plan = make_plan(job.problem, job.settings)
    for note in [*job.notes, *job.problem.caveats()]:
        tell("warning", note)
    print(understood(job, plan, sys.stdout.encoding or "utf-8"), end="")


@app.command()
def export(
    run: SavedRun,
    folder: Annotated[Path, typer.Argument(help="Where to write the SavedModel.")],
    overwrite: Overwrite = False,
) -> None:
    """Write a SavedModel from a saved run."""
    write_model(load(run), folder, overwrite)
    print(folder)


@app.command()
def plot(
    run: SavedRun,
    out: Annotated[Path | None, typer.Option(help="Image file; RUN/plot.png if not given.")] = None,
) -> None:
    """Draw a saved run."""
    path = out or run / "plot.png"
    figures.image_format(path)
    figures.save(plots.plot(load(run)), path)
    print(path)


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
    _begin(flags)

    def job(file: Path) -> Record:
        read = read_trade(file, terms)
        assert isinstance(read.problem, ResolvedTrade)
        stated = _overridden(read.settings, flags).stated()
        settings = {name: stated[name] for name in stated.keys() & set(revaluation.OPEN_SETTINGS)}
        with progress_bar(progress) as bar:
            found = revaluation.revalue(
                record, read.problem.market, read.problem.option, settings, bar
            )
        found.result.warnings[:0] = read.notes
        return found

    _run_book(files, [partial(job, file) for file in files], as_json, csv)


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
        rows = Scenarios(
            map(Fields, run_scenarios(record, _listed(spot), _listed(volatility), bar))
        )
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
    if cache:
        use_compile_cache()
    return load(run), CsvFile(csv, columns) if csv else None


def _listed(text: str) -> list[str]:
    return text.strip("[]").replace(",", " ").split()


def _overridden(settings: Settings, flags: dict[str, Any]) -> Settings:
    given = {name: flags[name] for name in Settings.model_fields if flags.get(name) is not None}
    if "hidden" in given:
        given["hidden"] = _listed(given["hidden"])
    if "learning_rate" in given:
        given["learning_rate_boundaries"] = None
    return Settings(**{**settings.stated(), **given})


def _run_folders(files: list[Path], out: Path | None) -> list[Path | None]:
    """`out` itself for one file; for several, a subfolder named after each."""
    if out is None or len(files) == 1:
        return [out] * len(files)
    stems = [file.stem.casefold() for file in files]
    return [
        out / (file.stem if stems.count(stem) == 1 else f"{file.stem}.{place}")
        for place, (file, stem) in enumerate(zip(files, stems, strict=True), start=1)
    ]


def _begin(flags: dict[str, Any]) -> None:
    check_name(_overridden(Settings(), flags).method)  # a bad flag is one error, not one a file
    if flags["cache"]:
        use_compile_cache()


def _run_files(
    files: list[Path],
    read: Callable[[Path], Job],
    flags: dict[str, Any],
    out: Path | None,
    csv: Path | None,
) -> None:
    _begin(flags)
    session = Session(strategy_from_environment() if flags["distributed"] else None)

    def job(file: Path, folder: Path | None) -> Record:
        try:
            found = read(file)
            settings = _overridden(found.settings, flags)
        except InputError:
            session.withdraw()
            raise
        with progress_bar(flags["progress"] and found.verbose and session.is_chief) as bar:
            return session.solve(
                found.problem,
                settings,
                out=folder,
                resume=flags["resume"],
                overwrite=flags["overwrite"],
                notes=found.notes,
                progress=bar,
            )

    jobs = [partial(job, *pair) for pair in zip(files, _run_folders(files, out), strict=True)]
    _run_book(files, jobs, flags["as_json"], csv, session.is_chief)


def _run_book(
    files: list[Path],
    jobs: Sequence[Callable[[], Record]],
    as_json: bool,
    csv: Path | None,
    reports: bool = True,
) -> None:
    """One job for each file. Whatever goes wrong with one, the others and their results survive."""
    table = CsvFile(csv, BOOK_COLUMNS) if csv and reports else None
    status, unwritten = 0, None
    for file, job in zip(files, jobs, strict=True):
        record, failure = None, ""
        try:
            record = job()
        except (InputError, RunError) as error:
            status, failure = max(status, 2 if isinstance(error, InputError) else 1), str(error)
            tell("error", f"{file}: {failure}")
        if reports:
            _print_result(file, record, failure, as_json, len(files) > 1)
        try:
            if table:
                table.add(book_row(str(file), record, failure))
            unwritten = None
        except InputError as error:  # it may be open in a spreadsheet; the next trade tries again
            unwritten = error
    if table and unwritten:
        tell("error", f"{unwritten}{table.rescue()}")
    raise typer.Exit(2 if unwritten else status)


def _print_result(
    file: Path, record: Record | None, failure: str, as_json: bool, book: bool
) -> None:
    if record is None:
        if as_json and book:
            print(json.dumps({"file": str(file), "error": failure}), flush=True)
        return
    text = (
        json.dumps({"file": str(file), **record.to_dict()})
        if as_json
        else summary(str(file), record)
    )
    print(text, flush=True)
    for warning in record.result.warnings:
        tell("warning", f"{file}: {warning}" if book else warning)


def main() -> None:
    # Keras would spend a third of its start-up on these, for features that no command uses.
    _backend.unwanted_imports[:] = ["scipy.signal", "matplotlib", "pandas", "IPython"]
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not exist in the locale's alphabet
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="deepbsde")
    except (InputError, RunError, OSError) as error:
        tell("error", error)
        sys.exit(1 if isinstance(error, RunError) else 2)
