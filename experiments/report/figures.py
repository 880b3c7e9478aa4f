"""The figures of the paper's reproduction."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.report import published
from experiments.report.cells import rows
from experiments.report.paper import bracket_of

_BLUE, _ORANGE = "#1f6fb2", "#d9730d"
_COLOURS = {"wave": _BLUE, "square": _ORANGE}


def _bias(axes: Axes) -> None:
    found = sorted(rows("paper_geometric", d=20, style="bermudan"), key=lambda row: row["n"])
    bracket, steps = bracket_of(found[0]), [row["n"] for row in found]
    axes.plot(steps, [published.TABLE2[n][1] for n in steps], "s:", color="grey", label="the paper")
    axes.plot(steps, [row["price"] for row in found], "o-", color=_ORANGE, label="backward")
    axes.axhline(bracket["exact"], color="black", linewidth=0.8, label="exact value")
    ends = [[bracket["price"] - bracket["low"]], [bracket["high"] - bracket["price"]]]
    label = f"bracket: [{bracket['low']:.5f}, {bracket['high']:.5f}]"
    axes.errorbar([10], [bracket["price"]], ends, fmt="D", color=_BLUE, label=label)
    axes.set(title="Bermudan geometric put on 20 assets", xscale="log")
    axes.set(xlabel="time steps n", ylabel="price")
    axes.set_xticks(steps, map(str, steps))
    axes.minorticks_off()


def _posterior(axes: Axes) -> None:
    for equation, colour in _COLOURS.items():
        for label, marker, wanted in (
            ("along training", "o", {"n": 32}),
            ("across n", "x", {"iterations": 800}),
        ):
            found = rows("posterior", equation=equation, **wanted)
            bound = [row["h"] + row["variance"] for row in found]
            error = [row["y_error"] + row["z_error"] for row in found]
            axes.loglog(bound, error, marker, color=colour, label=f"{equation}, {label}")
    ends = np.array(axes.get_xlim())
    axes.plot(ends, ends, ":", color="black", label="C = 1")
    axes.set(title="The loss bounds the error", xlabel="h + Var[Y_0]", ylabel="true squared error")


def _loss_against(axes: Axes, column: str, **wanted: int) -> None:
    for equation, colour in _COLOURS.items():
        found = rows("loss_bound", equation=equation, **wanted)
        x, variance = ([row[key] for row in found] for key in (column, "variance"))
        axes.plot(x, variance, "o-", color=colour, label=equation)
    axes.set(ylabel="Var[Y_0]")


def _loss_in_h(axes: Axes) -> None:
    axes.set(title="The loss with the exact Z", xlabel="h", xscale="log", yscale="log")
    _loss_against(axes, "h", shift=0)


def _loss_in_z(axes: Axes) -> None:
    axes.set(title="The loss with a shifted Z, n = 64", xlabel="squared error of Z")
    _loss_against(axes, "z_fit", n=64)


def draw(folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    for name, panels in {"bias": [_bias], "theorems": [_posterior, _loss_in_h, _loss_in_z]}.items():
        figure = Figure(figsize=(max(4.2 * len(panels), 6.5), 3.8), layout="constrained")
        for place, panel in enumerate(panels, start=1):
            axes = figure.add_subplot(1, len(panels), place)
            panel(axes)
            axes.legend(fontsize="small")
        figure.savefig(folder / f"{name}.png", dpi=110)
