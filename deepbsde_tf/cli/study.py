"""The subcommand `study`."""

import contextlib
import json
from pathlib import Path
from typing import Annotated

import typer

from deepbsde_tf.cli import flags
from deepbsde_tf.cli.equation_files import read_equation
from deepbsde_tf.cli.jobs import begin
from deepbsde_tf.core.atomic import check_writable, replacing
from deepbsde_tf.core.errors import InputError, within
from deepbsde_tf.core.executors import on_dask
from deepbsde_tf.plots.figures import image_format


def study(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="An equation file, in DeepBSDE's JSON layout.")],
    methods: Annotated[
        str, typer.Option(help="The methods to compare.")
    ] = "backward,forward,guided",
    grids: Annotated[
        str | None, typer.Option("--steps", help="Numbers of steps, as 10,20,40; else the file's.")
    ] = None,
    seeds: Annotated[int, typer.Option(help="How many seeds each method has on each grid.")] = 3,
    reference: Annotated[float | None, typer.Option(help="The true Y_0, if you know it.")] = None,
    out: Annotated[
        Path | None, typer.Option(help="Save each run here. The same command goes on from there.")
    ] = None,
    overwrite: flags.Overwrite = False,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print a JSON object for each row.")
    ] = False,
    csv: flags.Csv = None,
    latex: Annotated[Path | None, typer.Option(help="Write a LaTeX table here.")] = None,
    picture: flags.Picture = None,
    scheduler: Annotated[str | None, typer.Option(help="The address of a Dask scheduler.")] = None,
    iterations: flags.Iterations = None,
    batch_size: flags.BatchSize = None,
    hidden: flags.Hidden = None,
    learning_rate: flags.LearningRate = None,
    paths: flags.Paths = None,
    dtype: flags.Dtype = None,
    tolerance: flags.Tolerance = None,
    time_limit: flags.TimeLimit = None,
    cache: flags.Cache = True,
    progress: flags.Progress = True,
) -> None:
    """Compare methods on one equation, over grids and seeds."""
    from deepbsde_tf.bench.study import Study  # The other subcommands need not wait for it.

    begin(context.params)
    with within(f"{file}: "):
        job = read_equation(file)
    settings = flags.overridden(job.settings, context.params).stated()
    stated = settings.pop("steps", None)
    steps = [stated] if grids is None else flags.listed(grids)
    if picture is not None:
        image_format(picture)
    for path, start in ((csv, "method,component"), (latex, "\\begin{tabular}"), (picture, "")):
        if path is not None:
            _check_free(path, start, overwrite)
    with on_dask(scheduler) if scheduler else contextlib.nullcontext() as workers:
        design = flags.listed(methods), seeds, steps
        found = Study.carried_out(
            job.problem, design, settings, reference, out, overwrite, workers, progress
        )
    print("\n".join(map(json.dumps, found.rows())) if as_json else found, flush=True)
    for path, text in (
        (csv, lambda: found.to_frame().to_csv(index=False)),
        (latex, found.to_latex),
    ):
        if path is not None:
            with replacing(path) as scratch:
                scratch.write_text(text(), encoding="utf-8", newline="")
    if picture is not None:
        found.plot(picture)
    raise typer.Exit(0 if any(row["runs"] for row in found.rows()) else 1)


def _check_free(path: Path, start: str, overwrite: bool) -> None:
    """Refuse a file that is there, unless it begins as a study's output of its kind does."""
    if not path.exists():
        check_writable(path)
    elif not (path.is_file() and (overwrite or path.read_bytes().startswith(start.encode()))):
        raise InputError(f"{path}: exists and is not a study's output; choose another name")
