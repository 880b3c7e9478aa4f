"""The command, with the subcommands that need no desk."""

from pathlib import Path
from typing import Annotated

import typer

from deepbsde_tf._version import __version__
from deepbsde_tf.cli.equation_files import read_equation
from deepbsde_tf.cli.flags import (
    BatchSize,
    Cache,
    Distributed,
    DriverInput,
    Dtype,
    Hidden,
    Iterations,
    Json,
    LearningRate,
    Out,
    Overwrite,
    Paths,
    Progress,
    Resume,
    SavedRun,
    Seed,
    Stepping,
    Steps,
    TimeLimit,
    Tolerance,
    Without,
    overridden,
    setting,
)
from deepbsde_tf.cli.jobs import run_files
from deepbsde_tf.cli.study import study
from deepbsde_tf.plots import figures
from deepbsde_tf.plots import run as plots
from deepbsde_tf.solvers.deep_bsde.methods import stops_early
from deepbsde_tf.solvers.guided.guided_method import needs_paper_networks
from deepbsde_tf.store.export import export as write_model
from deepbsde_tf.store.jobs import Job
from deepbsde_tf.store.runs import load

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_print_version)] = False,
) -> None:
    """Solve BSDEs, and price high-dimensional early-exercise options."""


@app.command()
def solve(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="An equation file, in DeepBSDE's JSON layout.")],
    as_json: Json = False,
    out: Out = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    distributed: Distributed = False,
    method: Annotated[
        str | None, setting("guided (the default), or any other method, as backward or dbdp.")
    ] = None,
    steps: Steps = None,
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
    network: Annotated[str | None, setting("paper: one Keras model for each date.")] = None,
    driver_input: DriverInput = None,
    without: Without = None,
    cache: Cache = True,
    progress: Progress = True,
) -> None:
    """Solve a nonlinear equation."""

    def read(path: Path) -> Job:
        job = read_equation(path)
        stated = overridden(job.settings, context.params)
        # The layout is that of the forward method, which takes what guided cannot.
        if needs_paper_networks(stated) and not stops_early(job.problem):
            job.settings = job.settings.replace(method="forward")
        return job

    run_files([file], read, context.params, out)


app.command()(study)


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
