"""The `deepbsde` command: parse, call the library, print."""

import io
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from deepbsde_tf._version import __version__
from deepbsde_tf.engine.settings import Settings
from deepbsde_tf.engine.workers import strategy_from_environment
from deepbsde_tf.errors import InputError, RunError, within
from deepbsde_tf.inputs.equation_files import read_equation
from deepbsde_tf.inputs.trades import Job, as_toml, describe_trade, read_trade
from deepbsde_tf.methods.table import check_name, make_plan
from deepbsde_tf.options.problem import OptionProblem
from deepbsde_tf.outputs.export import export as write_model
from deepbsde_tf.outputs.report import ResultsTable, summary
from deepbsde_tf.outputs.terminal import progress_bar, tell
from deepbsde_tf.session import Session
from deepbsde_tf.store.runs import load

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _setting(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Solver (each overrides the file)")


Method = Annotated[str | None, _setting("bracket, backward, forward or lsm.")]
Steps = Annotated[int | None, _setting("Time steps; exercise dates are always among them.")]
Iterations = Annotated[int | None, _setting("Training iterations.")]
BatchSize = Annotated[int | None, _setting("Paths in each training iteration.")]
Hidden = Annotated[str | None, _setting("Widths of the hidden layers, as 32,32.")]
LearningRate = Annotated[float | None, _setting("Adam's peak learning rate.")]
Paths = Annotated[int | None, _setting("Fresh paths to price on.")]
Seed = Annotated[int | None, _setting("The same seed gives the same result.")]
Dtype = Annotated[str | None, _setting("float32 or float64.")]
Tolerance = Annotated[float | None, _setting("Relative width of the interval to reach.")]
TimeLimit = Annotated[float | None, _setting("Seconds after which to report what there is.")]
Stepping = Annotated[str | None, _setting("euler or exact, for Black-Scholes.")]
Gamma = Annotated[bool | None, _setting("Estimate the gamma matrix too.")]
Greeks = Annotated[str | None, _setting("all, none, or a list such as delta,vega,theta.")]
Substeps = Annotated[int | None, _setting("Small steps of the model in each time step.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object for each file.")]
Out = Annotated[Path | None, typer.Option(help="Folder in which to checkpoint and save the run.")]
Resume = Annotated[bool, typer.Option("--resume", help="Go on with the run in --out.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier output.")]
Distributed = Annotated[bool, typer.Option("--distributed", help="Use the workers of TF_CONFIG.")]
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
    csv: Annotated[Path | None, typer.Option(help="Write a row for each trade here.")] = None,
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
    gamma: Gamma = None,
    greeks: Greeks = None,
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
    assert isinstance(job.problem, OptionProblem)
    solver = {"method": plan.method, **job.settings.stated()}
    print(as_toml({**describe_trade(job.problem), "solver": solver}), end="")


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
    from deepbsde_tf.io import plots  # matplotlib is slow to import

    plots.plot(load(run), out or run / "plot.png")
    print(out or run / "plot.png")


def _overridden(settings: Settings, flags: dict[str, Any]) -> Settings:
    given = {name: flags[name] for name in Settings.model_fields if flags.get(name) is not None}
    if "hidden" in given:
        given["hidden"] = given["hidden"].strip("[]").replace(",", " ").split()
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


def _run_files(
    files: list[Path],
    read: Callable[[Path], Job],
    flags: dict[str, Any],
    out: Path | None,
    csv: Path | None,
) -> None:
    check_name(
        _overridden(Settings(), flags).method
    )  # a bad flag is one error, not one for each file
    session = Session(strategy_from_environment() if flags["distributed"] else None)
    table = ResultsTable(csv) if csv and session.is_chief else None
    status = 0
    for file, folder in zip(files, _run_folders(files, out), strict=True):
        try:
            try:
                job = read(file)
                settings = _overridden(job.settings, flags)
            except InputError:
                session.withdraw()
                raise
            with progress_bar(job.verbose and session.is_chief) as progress:
                solution = session.solve(
                    job.problem,
                    settings,
                    out=folder,
                    resume=flags["resume"],
                    overwrite=flags["overwrite"],
                    notes=job.notes,
                    progress=progress,
                )
        except (InputError, RunError) as error:
            status = max(status, 2 if isinstance(error, InputError) else 1)
            tell("error", f"{file}: {error}")
            if flags["as_json"] and len(files) > 1 and session.is_chief:
                print(json.dumps({"file": str(file), "error": str(error)}), flush=True)
            if table:
                table.add(str(file), None, str(error))
            continue
        if session.is_chief:
            record = json.dumps({"file": str(file), **solution.to_dict()})
            print(record if flags["as_json"] else summary(str(file), solution), flush=True)
            for warning in solution.result.warnings:
                tell("warning", f"{file}: {warning}" if len(files) > 1 else warning)
        if table:
            table.add(str(file), solution)
    raise typer.Exit(status)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not exist in the locale's alphabet
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="deepbsde")
    except (InputError, RunError, OSError) as error:
        tell("error", error)
        sys.exit(1 if isinstance(error, RunError) else 2)
