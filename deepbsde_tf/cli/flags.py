"""The flags that subcommands share, and the settings that they make."""

from pathlib import Path
from typing import Annotated, Any

import typer

from deepbsde_tf.core.parameters import Keys
from deepbsde_tf.training.settings import Settings


def setting(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Solver (each overrides the file)")


Method = Annotated[str | None, setting("bracket, backward, forward or lsm.")]
Steps = Annotated[int | None, setting("Time steps; exercise dates are always among them.")]
Iterations = Annotated[int | None, setting("Training iterations.")]
BatchSize = Annotated[int | None, setting("Paths in each training iteration.")]
Hidden = Annotated[str | None, setting("Widths of the hidden layers, as 32,32.")]
LearningRate = Annotated[float | None, setting("The peak learning rate.")]
Paths = Annotated[int | None, setting("Fresh paths to price on.")]
Seed = Annotated[int | None, setting("The same seed gives the same result.")]
Dtype = Annotated[str | None, setting("float32 or float64.")]
Tolerance = Annotated[float | None, setting("Relative width of the interval to reach.")]
TimeLimit = Annotated[float | None, setting("Seconds after which to report what there is.")]
Stepping = Annotated[str | None, setting("euler, or exact where the model can.")]
DriverInput = Annotated[str | None, setting("The Y that backward feeds f: hedged or paper.")]
Without = Annotated[str | None, setting("Additions to the paper's methods to leave out, or all.")]
Gamma = Annotated[bool | None, setting("Estimate the gamma matrix too.")]
Greeks = Annotated[str | None, setting("all, none, or a list such as delta,vega,theta.")]
Substeps = Annotated[int | None, setting("Substeps of the model in each time step.")]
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


def listed(text: str) -> list[str]:
    return text.strip("[]").replace(",", " ").split()


def overridden(settings: Settings, flags: Keys) -> Settings:
    given = {name: flags[name] for name in Settings.model_fields if flags.get(name) is not None}
    if "hidden" in given:
        given["hidden"] = listed(given["hidden"])
    if "learning_rate" in given:
        given["learning_rate_boundaries"] = None
    return Settings(**{**settings.stated(), **given})
